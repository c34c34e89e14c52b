import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from poml.cli.help import CONFIGS
from poml.runs.report.tidy import Runs
from poml.runs.sweep import Sweep

SMALL = ["solver=linear", "env.episodes=60", "env.steps=10"]


def estimates(folder):
    return {path.parent.name: json.loads(path.read_text())["estimates"] for path in Path(folder).glob("*/result.json")}


@pytest.mark.parametrize(
    "launcher", [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
@pytest.mark.long
def test_a_launcher_changes_no_result_and_survives_a_failed_job(cli, launcher):
    sweep = ["train", "-m", *SMALL, "baselines=false", "kernel.bandwidth=-1,0.5"]
    code, out, error = cli(*sweep, *launcher, "hydra.sweep.dir=other")
    assert code == cli(*sweep, "hydra.sweep.dir=basic")[0] == 1
    assert "1 finished, 1 failed" in out
    assert "Some jobs will fail. kernel.bandwidth is -1" in error
    assert estimates("other") == estimates("basic")
    assert list(estimates("other")) == ["1_bandwidth=0.5"]
    assert "Traceback" in Path("other/0_bandwidth=-1/traceback.txt").read_text()
    assert json.loads(Path("other/0_bandwidth=-1/status.json").read_text())["state"] == "failed"


def test_the_slurm_config_composes(cli):
    code, out, _ = cli("train", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")
    assert code == 0
    assert "SlurmLauncher" in out


@pytest.mark.long
def test_jobs_share_logs_and_truths_by_what_they_depend_on(cli):
    assert (
        cli(
            "train",
            "-m",
            *SMALL,
            "data.seed=5",
            "seed=0,1",
            "policy.w=1,2",
            "baselines=false",
            "hydra.sweep.dir=s",
        )[0]
        == 0
    )
    assert [len(list(Path("outputs/cache").glob(f"{kind}-*.npz"))) for kind in ("log", "truth")] == [1, 2]
    assert len({each["po_dr"]["value"] for each in estimates("s").values()}) == 4
    assert cli("train", *SMALL, "data.seed=5", "env.sigma=2", "baselines=false")[0] == 0
    assert [len(list(Path("outputs/cache").glob(f"{kind}-*.npz"))) for kind in ("log", "truth")] == [2, 3]


@pytest.mark.long
def test_a_sweeps_report_is_right_and_lists_failed_jobs(cli):
    assert cli("train", "-m", *SMALL, "seed=0,1", "env.sigma=-1,1", "hydra.sweep.dir=s")[0] == 1
    code, out, _ = cli("report", "s")
    errors = np.array([each["po_dr"]["value"] for each in estimates("s").values()]) / 12.4975 - 1
    assert code == 0
    table, page = pd.read_csv("s/report/report.csv"), Path("s/report/report.html").read_text()
    assert table.groupby("state")["run"].nunique().to_dict() == {"failed": 2, "finished": 2}
    logs = f"<td>{np.log(abs(errors.mean())):.2f}</td><td>{np.log(np.mean(errors**2)):.2f}</td>"
    assert re.search(rf"<td>1</td><td>PO-DR</td><td>2</td>(<td>[\d.]+</td>){{3}}{logs}", page)
    assert "Jobs with no result" in out
    assert page.count("env.sigma is -1") == 2
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}, "self-contained"
    figures = {path.stem for path in Path("s/report").glob("*.png")}
    assert figures == {"answer", "relative_bias", "relative_mse"}, "no held-out scores, as the logs differ"


def test_users_labels_stay_text(cli):
    assert cli("simulate", *SMALL, "out=log.csv")[0] == 0
    hostile = ["=1+1", "<script>$\\x$[/b]"]
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/named.yaml").write_text(
        "# @package _global_\n" + json.dumps({"policies": {name: {} for name in hostile}})
    )
    job = ["solver=linear", "data=table", "data.path=log.csv", "experiment=named", "baselines=false"]
    assert cli("train", "-m", *job, "folds=2,3", "hydra.sweep.dir=s", "--config-dir", "mine")[0] == 0
    for folder, figure in (("s", "estimates"), ("s/0_folds=2", "curves")):
        assert hostile[1] in cli("report", folder)[1]
        page = Path(folder, "report/report.html").read_text()
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
        assert set(pd.read_csv(f"{folder}/report/report.csv")["policy"]) == {"'=1+1", hostile[1]}
        assert Path(folder, "report", f"{figure}.png").stat().st_size


@pytest.mark.parametrize("experiment", sorted(path.stem for path in CONFIGS.glob("experiment/*_small.yaml")))
@pytest.mark.long
def test_each_reproduction_has_a_small_preset(cli, experiment):
    assert cli("train", f"experiment={experiment}", "baselines=false", "oracle=false", "hydra.sweep.dir=s")[0] == 0
    rows = Runs.of({"s": Sweep(Path("s"))}).table.query("estimator == 'po_dr'")
    assert len(rows) == json.loads(Path("s/sweep.json").read_text())["jobs"] > 1
    assert (rows["value"] / rows["truth"] - 1).abs().median() < 0.25


@pytest.mark.long
def test_an_error_in_a_users_module_fails_only_its_own_job(cli):
    Path("broken_loss.py").write_text("1 / 0\n")
    losses = "solver.value_loss=broken_loss:loss,poml.losses:po_mql_loss"
    job = ["env.episodes=30", "env.steps=5", "trainer.steps=2", "trainer.warm_up=0", "folds=2", "baselines=false"]
    code, out, error = cli("train", "-m", *job, losses)
    assert (code, "1 finished, 1 failed" in out, "Some jobs will fail" in error) == (1, True, True)
