"""Nothing of the user's is lost, and nothing is written for a config that cannot run."""

import json
import shutil
from pathlib import Path

import pytest

import poml
from poml.runs.folder import RUN_FILES, sole_use
from poml.runs.sweep import SWEEP_FILES

SMALL = ["solver=linear", "env.episodes=30", "env.steps=5", "baselines=false", "cache_dir=null"]
MINE = '{"format": 1, "accuracy": 0.9}'


def put(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(MINE)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "sweeping"), [(name, False) for name in RUN_FILES] + [(name, True) for name in SWEEP_FILES]
)
def test_a_users_file_in_the_way_is_named_and_spared(cli, name, sweeping):
    put(name)
    place = ["-m", "hydra.sweep.dir=."] if sweeping else ["hydra.run.dir=."]
    code, _, error = cli("train", *SMALL, *place, "overwrite=true")
    assert (code, f"{name} is in the way" in error, files()) == (1, True, {Path(name): MINE.encode()})


@pytest.mark.long
def test_overwriting_a_sweep_removes_only_its_own_jobs(cli):
    sweep = ["train", "-m", *SMALL, "hydra.sweep.dir=s"]
    assert cli(*sweep, "seed=0,1")[0] == cli("train", *SMALL, "hydra.run.dir=s/other")[0] == 0
    mine = ["s/mine/result.json", "s/mine/status.json", "s/0_seed=0/.notes.tmp", "s/0_seed=0/.lock"]
    mine += ["s/0_seed=0/checkpoints/my.fold1.step2/model.pt", "s/0_seed=0/checkpoints/proximal.fold0.step0.value/a"]
    put(*mine)
    assert "already holds" in cli(*sweep, "seed=2,3")[2]
    with sole_use(Path("s")):
        assert "Another process is at work" in cli(*sweep, "seed=2,3", "overwrite=true")[2]
    assert "1 finished, 0 failed" not in (out := cli(*sweep, "seed=0,3", "overwrite=true")[1])
    assert "2 finished, 0 failed." in out
    assert all(Path(name).read_text() == MINE for name in mine)
    assert {path.parent.name for path in Path().glob("s/*/result.json")} == {"0_seed=0", "1_seed=3", "mine", "other"}


@pytest.mark.long
def test_reports_simulated_logs_and_saved_results_replace_only_their_own(cli):
    assert cli("train", *SMALL, "hydra.run.dir=run")[0] == cli("report", "run")[0] == 0
    for path in [Path("run/report/.poml-written.json"), *Path("run/report").glob("table_*")]:
        path.unlink()  # as in a report of the first release
    assert cli("report", "run")[0] == 0
    put("run/report/report.csv", "mine.csv", "saved/scores.parquet")
    assert cli("simulate", *SMALL, "out=log.csv")[0] == 0
    assert cli("simulate", *SMALL, "out=log.csv", "seed=1", "overwrite=true")[0] == 0
    before = files()
    assert "report.csv is in the way" in cli("report", "run")[2]
    assert "mine.csv is in the way" in cli("simulate", *SMALL, "out=mine.csv", "overwrite=true")[2]
    with pytest.raises(poml.PomlError, match=r"scores\.parquet is in the way"):
        poml.Result.load("run").save("saved", overwrite=True)
    assert files() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trainer.lr=abc"], "trainer.lr is 'abc'"),
        (["-m", "seed=0,1", "network.width=0"], "network.width is 0"),
        (["threads=0"], "threads is 0"),
        (["data=table", "data.path=absent.csv"], "No file at absent.csv"),
        (["data=table", "data.path=.", "data.missing=inpute"], "Did you mean 'impute'?"),
        (["gama=0.9"], "Did you mean 'gamma'?"),
        (["bandwidth=2"], "Did you mean 'kernel.bandwidth'?"),
        (["+trainer.stepz=1"], "Did you mean 'steps'?"),
        (["+env.sigmaa=1"], "Did you mean 'sigma'?"),
        (["kernel=matren"], "Did you mean 'matern'?"),
        (["logs.csv"], "Write each as key=value"),
        (["-m", "hydra/launcher=slurm"], "This machine has no Slurm"),
    ],
)
def test_a_wrong_config_leaves_nothing(cli, monkeypatch, words, message):
    monkeypatch.setenv("PATH", "")
    code, _, error = cli("train", "solver=linear", *words)
    assert (code, error.count("\n"), list(Path().iterdir())) == (1, 1, [])
    assert message in error


@pytest.mark.long
def test_paths_columns_and_labels_as_people_type_them(cli, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    monkeypatch.setenv("FORCE_COLOR", "1")
    table = poml.envs.collect(poml.envs.Process1d(), episodes=30, steps=5).to_frame()
    table["action"] = table["action"].cat.rename_categories(["l'été; $5", "007"])
    table.rename(columns={"obs_0": "Größe (cm)", "reward": "cost, net ~$"}).to_csv("año's ${x}; a,b.csv", index=False)
    job = ["data=table", "data.path=año's ${x}; a,b.csv", "data.observations=[Größe (cm)]", "policy=constant"]
    job += ["data.reward=cost, net ~$", "solver=linear", "baselines=false"]
    assert "takes 007 100.0%" in cli("check", *job, "policy.action=007")[1]
    code, out, error = cli("train", *job, "policies={l'été:{action:l'été; $5}}", "hydra.run.dir=~/it's a run")
    assert (code, "\x1b" in out + error) == (0, False)
    assert poml.Result.load("~/it's a run").ranking == ["l'été"]
    offers = "+offer='$5 or 10% off $50',Noël's"
    job[4] = "data.reward='cost, net ~$'"
    assert cli("train", "-m", *job, offers, "folds=2,3", "hydra.sweep.dir=~/é; $weep's")[0] == 0
    shutil.rmtree(next(Path("home").glob("é*/3_*")))
    assert "4 finished" in cli("resume", "~/é; $weep's")[1]
    code, out, _ = cli("report", "~/é; $weep's")
    assert (code, "$5 or 10% off $50  " in out, "Noël's  " in out) == (0, True, True)


@pytest.mark.long
def test_a_search_follows_its_margin_against_the_default_and_keeps_that_without_a_clear_gain(cli):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "solver.ridge=tag(log,interval(0.001,100))"]
    assert cli("train", "-m", *SMALL, *search, "hydra.sweep.dir=s")[0] == 0
    results = {path.parent: json.loads(path.read_text()) for path in Path("s").glob("*/result.json")}
    standings = {folder: result["diagnostics"]["against_default"] for folder, result in results.items()}
    best = min(standings, key=lambda folder: standings[folder]["margin"])
    objective = standings[best]["default_score"] + standings[best]["margin"]
    assert f"{objective}" in Path("s/optimization_results.yaml").read_text()
    shutil.rmtree(best)
    assert "3 finished" in cli("resume", "s")[1]
    verdict, command = cli("report", "s")[1].splitlines()[1:3]
    assert verdict.startswith("No trial is clearly better")
    assert cli(*command.split()[1:], "hydra.run.dir=again")[0] == 0
    assert poml.Result.load("again")[None].diagnostics["held_out_score"] == standings[best]["default_score"]

    results[best]["policies"]["target"]["diagnostics"]["against_default"]["margin"] = -1  # a clear gain
    (best / "result.json").write_text(json.dumps(results[best]))
    verdict, command = cli("report", "s")[1].splitlines()[1:3]
    assert best.name in verdict
    assert cli(*command.split()[1:], "hydra.run.dir=best")[0] == 0
    assert json.loads(Path("best/result.json").read_text())["estimates"] == results[best]["estimates"]


@pytest.mark.long
def test_a_dose_response_curve_reaches_the_report_and_tensorboard(cli):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    small = ["env=dosing_once", "env.episodes=300", "env.rollouts=100"]
    code, out, _ = cli("simulate", *small, "out=log.csv")
    assert cli("train", "solver=linear", "hydra.run.dir=run", *out.split("poml train")[1].split())[0] == code == 0
    assert "Dose–response curve" in cli("report", "run")[1]
    assert Path("run/report/dose_response.png").stat().st_size
    assert EventAccumulator("run").Reload().Tags()["images"] == ["dose_response"]
