import json
import shlex
import subprocess
import sys
from dataclasses import asdict, replace
from inspect import signature
from pathlib import Path

import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import poml
import poml.cli.launch
from poml.cli import build
from poml.cli.help import COMMANDS, CONFIGS
from poml.cli.inputs import Inputs
from poml.data.readers.columns import TableOptions
from poml.io.grid import digits
from poml.runs.api import SOLVERS
from poml.runs.board import Board
from poml.solvers.training.history import History
from tests.helpers import QUICK_FLAGS
from tests.plain_recipe import RECIPE

SMALL = ["solver=linear", "env.episodes=60", "env.steps=10"]
REQUIRED = {"data=table": "data.path=x", "data=minari": "data.path=x"}
CHOICES = [
    f"{path.parent.name}={path.stem}" for path in sorted(CONFIGS.glob("*/*.yaml")) if path.parent.name != "policy"
]


def composed(*overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("train", list(overrides)), resolve=True)


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_builds(choice):
    inputs = Inputs.of(composed(choice, *REQUIRED.get(choice, "").split()))
    assert (inputs.simulator is None) == (choice in REQUIRED)
    compares = choice.removeprefix("env=") in ("cui", "cui_60", "jagged", "nie_wager", "past_spending", "zivich")
    assert list(inputs.policies) == (["treat", "leave"] if compares else ["target"])


def test_the_command_line_and_python_have_the_same_defaults():
    settings = Inputs.of(composed()).settings
    assert settings.solver == poml.NeuralSolver()
    assert Inputs.of(composed("solver=linear")).settings.solver == poml.LinearSolver()
    assert Inputs.of(composed("solver=deep_features")).settings.solver == poml.DeepFeatureSolver()
    assert Inputs.of(composed("solver=paper")).settings.solver == poml.PaperSolver()
    for name, parameter in signature(poml.evaluate).parameters.items():
        assert (
            name in ("data", "policy", "solver", "encoders", "truth", "tensorboard", "progress", "table_options")
            or getattr(settings, name) == parameter.default
        )
    data = composed("data=table", "data.path=x")["data"]
    assert all(data[name] == ([] if value == () else value) for name, value in asdict(TableOptions()).items())
    paper = Inputs.of(composed("experiment=paper_cartpole")).settings.solver
    assert replace(paper, trainer=RECIPE.trainer) == RECIPE


@pytest.mark.long
def test_curves_are_written_while_training(cli, monkeypatch):
    seen, bridges = [], History.bridges

    def look_first(history):
        """Before each fold's bridges are scored."""
        events = EventAccumulator("run").Reload()
        seen.append({tag: len(events.Scalars(tag)) for tag in events.Tags()["scalars"]})
        return bridges(history)

    def record_and_flush(board, *arguments, record=Board.record):
        record(board, *arguments)
        board.writer.flush()

    monkeypatch.setattr(History, "bridges", look_first)
    monkeypatch.setattr(Board, "record", record_and_flush)
    assert cli("train", "env.episodes=60", "env.steps=10", "baselines=false", "hydra.run.dir=run")[0] == 0
    for counts, prefix, tags in ((seen[0], "fold0/estimat", 7), (seen[-1], "estimat", 8)):
        points = [count for tag, count in counts.items() if tag.startswith(prefix)]
        assert (len(points), min(points) >= 30) == (tags, True)


def test_a_run_fills_its_folder_and_is_not_overwritten(cli):
    code, out, _ = cli("train", *QUICK_FLAGS, "oracle=true", "hydra.run.dir=run")
    result = result_in("run")
    assert code == 0
    assert digits(*(result["estimates"]["po_dr"][key] for key in ("value", "se"))) in out
    assert set(result["estimates"]) == {
        f"{kind}{name}" for kind in ("po_", "", "oracle_") for name in ("dr", "mql", "mwl")
    } | {"history_dr", "two_stage"}
    assert (result["format"], result["truth"]) == (1, {"value": pytest.approx(12.498, abs=1e-3), "se": 0})
    assert min(result["seconds"]["data"], result["seconds"]["fit"]) > 0
    status = json.loads(Path("run/status.json").read_text())
    assert (status["state"], status["seeds"], len(status["hashes"]["The log"])) == (
        "finished",
        {"training": 0, "data": 0},
        64,
    )
    assert status["versions"]["poml"] == poml.__version__
    assert poml.Result.load("run").to_dict() == result

    assert result["policies"]["target"]["curves"]["stages"] == ["minimax"] * 5
    events = EventAccumulator("run").Reload()
    assert [point.step for point in events.Scalars("estimator_loss/value/held_out")] == [0, 2, 4, 6, 8]
    for name, curve in result["policies"]["target"]["curves"]["estimates"].items():
        assert [point.value for point in events.Scalars(f"estimate/{name}")] == pytest.approx(curve)
        assert curve[-1] == pytest.approx(result["estimates"][name]["value"])
    assert [point.value for point in events.Scalars("estimate/truth")] == pytest.approx([result["truth"]["value"]] * 5)
    assert {"more/gradient_norm/weight", "final/held_out_score"} <= set(events.Tags()["scalars"])
    assert {tag.split("/")[0] for tag in events.Tags()["scalars"] if len(events.Scalars(tag)) == 1} <= {
        "final",
        "warm_up",
    }
    opening = min(tag for kind in ("scalars", "images") for tag in events.Tags()[kind])
    for folder, last in (("run", "po_dr"), ("run/naive", "dr"), ("run/truth", None)):
        line = [point.value for point in EventAccumulator(folder).Reload().Scalars(opening)]
        assert (len(line), line[-1]) == (5, pytest.approx(result["estimates"].get(last, result["truth"])["value"]))
    assert events.Histograms("weights")[0].histogram_value.num == 1800
    assert events.PluginTagToContent("hparams")

    code, _, error = cli("train", *SMALL, "hydra.run.dir=run")
    assert (code, result_in("run")) == (1, result)
    assert "holds a finished run" in error
    assert cli("train", *SMALL, "hydra.run.dir=run", "overwrite=true", "baselines=false")[0] == 0
    assert list(result_in("run")["estimates"]) == ["po_dr", "po_mql", "po_mwl"]


@pytest.mark.long
@pytest.mark.parametrize(
    "env",
    [
        ["env=process1d", "env.steps=5"],
        ["env=noisy_obs", "horizon=3"],
        ["env=bandit_continuous"],
        ["env=time_varying"],
    ],
)
def test_a_simulated_table_gives_the_simulators_estimate(cli, env):
    code, out, _ = cli("simulate", *env, "env.episodes=300", "out=my log (1).csv")
    assert code == 0
    assert cli("simulate", *env, "out=my log (1).csv")[0] == 1
    task = shlex.split(out.split("poml train")[1])[2:] + ["data.categorical=[obs_0]"] * (
        env[0] in ("env=noisy_obs", "env=time_varying")
    )
    assert (
        cli(
            "train",
            "data=table",
            "data.path=my log (1).csv",
            *task,
            *SMALL[:1],
            "baselines=false",
            "hydra.run.dir=table",
        )[0]
        == 0
    )
    assert cli("train", *env, "env.episodes=300", *SMALL[:1], "baselines=false", "hydra.run.dir=direct")[0] == 0
    table, direct = (result_in(name)["estimates"]["po_dr"] for name in ("table", "direct"))
    # A bandit's rows are put in another order, and so into other folds.
    assert table["value"] == pytest.approx(direct["value"], abs=2 * direct["se"] if "bandit" in env[0] else 1e-6)
    assert direct["se"] < 0.25 * abs(direct["value"])
    assert result_in("table")["truth"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["env=nowhere"], "Could not find 'env/nowhere'"),
        (["kernel.bandwith=1"], "no setting 'kernel.bandwith'"),
        (["kernel.bandwidth=-1"], "kernel.bandwidth is -1"),
        (["network.activation=step"], "choose one of silu"),
        (["+trainer.stepz=1"], "unexpected keyword argument 'stepz'"),
        (["env.sigma=wide"], "env.sigma is 'wide'"),
        (["gamma=1"], "no horizon"),
        (["horizon=200"], "longer than the log"),
        (["seed=1,2"], "Ambiguous value"),
        (["data=table"], "data.path is not set"),
        (["data=table", "data.path=absent.csv"], "No file at absent.csv"),
        (["data=table", "data.path=x.csv", "oracle=true"], "needs a simulator"),
    ],
)
def test_a_wrong_config_gets_one_line(cli, arguments, message):
    code, out, error = cli("train", *arguments)
    assert (code, out, error.count("\n")) == (1, "", 1)
    assert message in error


def test_check_accounts_for_every_row_and_trains_nothing(cli):
    rows = [
        (episode, step, "ab"[step % 2], 1, 0, "low", 7)
        for episode in range(6)
        for step in (0, 1, 2, 4)
        if episode == 0 or step < 4
    ]
    pd.DataFrame(rows, columns=["episode", "step", "action", "reward", "terminated", "obs_level", "room"]).to_csv(
        "log.csv", index=False
    )
    code, out, _ = cli("check", "data=table", "data.path=log.csv")
    text = " ".join(out.split())
    assert (code, [path.name for path in Path().iterdir()]) == (0, ["log.csv"])
    for fact in (
        "19 rows in 6 episodes",
        "6 cut off without one",
        "obs_level observation 1 categories",
        "room none",
        "a 13 68.4%",
        "12 used as a transition",
    ):
        assert fact in text
    assert "before a gap in the steps: its next observation is unknown. Rows: 4 " in text
    assert "Rows: 5, 8, 11, 14, 17, 20" in text


@pytest.mark.long
def test_own_configs_and_policies_from_outside_the_package(cli):
    Path("mine/env").mkdir(parents=True)
    Path("mine/network").mkdir()
    Path("mine/env/ward.yaml").write_text("_target_: tests.helpers.Ward\nepisodes: 60\nsteps: 10\nrollouts: 100\n")
    Path("mine/network/narrow.yaml").write_text("_target_: torch.nn.Linear\nout_features: 5\n")
    Path("own_rule.py").write_text("def rule(o):\n    return (o[:, 2] > 0) * 2\n")
    policies = "policies={rule:{kind:function,function:'own_rule:rule'},wait:{action:0}}"
    flags = [
        "env=ward",
        "network=narrow",
        "trainer.steps=2",
        "trainer.warm_up=2",
        "baselines=false",
        policies,
        "hydra.run.dir=run",
    ]
    assert cli("train", *flags, "--config-dir", "mine")[0] == 0
    result = poml.Result.load("run", network=lambda inputs: torch.nn.Linear(inputs, 5))
    assert set(result.ranking) == {"rule", "wait"}
    assert 5 in [part.out_features for part in result["rule"].bridges.modules() if isinstance(part, torch.nn.Linear)]


@pytest.mark.long
@pytest.mark.parametrize("experiment", ["paper_cartpole", "paper_linear"])
def test_the_papers_recipes_run(cli, experiment):
    short = ["env.transitions=3000", "env.rollouts=50", "trainer.steps=4", "trainer.eval_every=2", "baselines=false"]
    assert cli("train", f"experiment={experiment}", *short, "hydra.run.dir=run")[0] == 0
    found = poml.Result.load("run")[None]
    if experiment == "paper_cartpole":
        assert found.diagnostics["negative_weights"] == 0
    else:
        assert found.estimates["po_mql"].value == pytest.approx(found.estimates["po_mwl"].value, rel=1e-6)


def test_the_dqns_file_loads_as_the_environments_weights(cli):
    assert cli("dqn", "out=q.safetensors", "steps=5")[0] == 0
    assert (
        cli("simulate", "env=cartpole_mask", "env.weights=q.safetensors", "env.transitions=500", "out=log.parquet")[0]
        == 0
    )
    assert poml.read_table("log.parquet").count > 10, "an untrained policy falls soon"


def test_help_speaks_of_poml_and_imports_nothing_heavy():
    calls = [["--help"], *([command, "--help"] for command in COMMANDS)]
    script = f"import sys, poml.cli; [poml.cli.main(call) for call in {calls}]; "
    script += "print({'torch', 'hydra', 'numpy'} & set(sys.modules))"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert out.endswith("set()\n")
    assert all(f"usage: poml {command}" in out for command in COMMANDS)


@pytest.mark.long
def test_each_bridge_takes_a_network_by_name(cli):
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/thin.yaml").write_text("_target_: poml.MLP\nwidth: 3\n")
    job = [*QUICK_FLAGS, "trainer.steps=1", "folds=2", "baselines=false", "--config-dir", "mine"]
    sweep = ["solver.weight_network=thin,mlp", "solver.weight_network.width=5", "hydra.sweep.dir=s"]
    assert cli("train", "-m", *sweep, *job)[0] == 0
    [bridges] = poml.load_bridges("s/0_weight_network=thin").values()
    widths = [
        {part.width for part in side.modules() if isinstance(part, poml.bases.layers.Layers)}
        for side in (bridges.value, bridges.weight)
    ]
    assert widths == [{16}, {5, 16}]  # the weight bridge reads the value bridge's network too
    assert "solver.weight_network" in cli("report", "s")[1]
    assert "cannot be swept over null" in cli("train", "-m", "solver.weight_network=null,thin", *job)[2]
    assert "thin" in cli("train", "solver.weight_network=thinn", *job)[2]


def test_a_new_solver_without_networks_is_built_from_the_config(monkeypatch):
    class Mine(poml.LinearSolver):
        name = "mine"

    monkeypatch.setitem(SOLVERS, "mine", Mine)
    solver = build.solver_from(composed("solver=linear", "solver.name=mine", "solver.ridge=0.3"))
    assert (type(solver), solver.ridge) == (Mine, 0.3)
