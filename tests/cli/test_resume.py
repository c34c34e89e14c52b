"""Real processes, really stopped."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from poml.cli import main
from poml.runs.board import Board
from tests.helpers import QUICK_FLAGS

JOB = [
    *QUICK_FLAGS[2:],
    "trainer.steps=60",
    "trainer.eval_every=10",
    "trainer.batch_size=64",
    "folds=2",
    "baselines=false",
]
STORED = Path(__file__).parents[1] / "stored"


def stop_at(pattern, how, *arguments):
    """Starts poml, and signals it as soon as a file appears."""
    # A background job inherits a SIGINT that is ignored.
    start = (
        "import signal, sys; signal.signal(2, signal.default_int_handler); import poml.cli; sys.exit(poml.cli.main())"
    )
    process = subprocess.Popen([sys.executable, "-c", start, *arguments], stderr=subprocess.PIPE, text=True)
    while not any(Path().glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.send_signal(how)
    process.communicate()
    return process.returncode


def outcome(folder):
    result = json.loads(Path(folder, "result.json").read_text())
    del result["seconds"]
    events = [event for path in Path(folder).glob("events.*") for event in LegacyEventFileLoader(str(path)).Load()]
    points = [(value.tag, event.step, value.simple_value) for event in events for value in event.summary.value]
    unlike = ("final/seconds", "_hparams_/experiment")  # only a sweep's jobs have the second
    return result, sorted(point for point in points if point[0] not in unlike)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder of the unbroken run."""
    folder = tmp_path_factory.mktemp("whole")
    assert main(["train", *JOB, "workers=1", "cache_dir=null", f"hydra.run.dir={folder}"]) == 0
    return folder


@pytest.mark.long
def test_a_run_stopped_again_and_again_ends_on_the_unbroken_runs_numbers(cli, whole):
    first = "run/checkpoints/*fold0*value_weight/*18.safetensors"
    assert stop_at(first, signal.SIGKILL, "train", *JOB, "workers=3", "hydra.run.dir=run") == -signal.SIGKILL
    assert "holds an unfinished run" in cli("train", *JOB, "hydra.run.dir=run")[2]
    assert stop_at("run/checkpoints/*fold1*value_weight/*36.safetensors", signal.SIGINT, "resume", "run") == 130
    assert len(list(Path().glob("run/checkpoints/*/*60.safetensors"))) < 2, "Ctrl-C stops fits that run side by side"
    newest = max(Path().glob("run/checkpoints/*fold1*value_weight/*.safetensors"))
    newest.write_bytes(newest.read_bytes()[:1000])
    assert not Path("run/result.json").exists()
    assert cli("resume", "run")[0] == 0
    assert outcome("run") == outcome(whole)
    assert "already finished" in cli("resume", "run")[1]


@pytest.mark.parametrize("name", ["format1", "format2", "format3", "format4", "format5", "format6"])
@pytest.mark.long
def test_a_stopped_sweep_of_an_earlier_format_is_finished_with_its_log_config_and_seed(cli, name):
    """Its first job had checkpoints, and its second had not started."""
    shutil.copytree(STORED / name, ".", dirs_exist_ok=True)
    begun = Path("stopped_sweep/0_seed=0")
    config, hashes = (begun / "config.yaml").read_text(), json.loads((begun / "status.json").read_text())["hashes"]
    code, out, error = cli("resume", "stopped_sweep")
    assert (code, "2 finished, 0 failed" in out, "fitted anew" in error) == (0, True, True)
    assert ((begun / "config.yaml").read_text(), json.loads((begun / "status.json").read_text())["hashes"]) == (
        config,
        hashes,
    )
    first, second = (outcome(f"stopped_sweep/{seed}_seed={seed}")[0] for seed in range(2))
    assert [each["settings"]["seed"] for each in (first, second)] == [0, 1]
    assert [any("fitted anew" in note for note in each["data"]["notes"]) for each in (first, second)] == [True, False]
    assert "mixes releases" not in cli("report", "stopped_sweep")[1]
    shutil.copy(STORED / name / "neural/result.json", begun)
    assert "mixes releases" in cli("report", "stopped_sweep")[1]


class Stop(BaseException):
    pass


@pytest.mark.parametrize(
    "parts",
    [
        ["trainer.steps=30", "trainer.batch_size=64", "horizon=2", "data.burn_in=1"],
        ["optimizer=lbfgs"],
        ["solver.adversary=exact", "solver.positive_weights=true", "trainer.average_last=5", "network=dropped"],
        ["optimizer=adamw", "scheduler=one_cycle"],
        ["optimizer=sgd", "scheduler=plateau", "trainer.batch_size=32"],
        ["optimizer=rmsprop", "scheduler=step", "solver.value_loss=own_loss:loss", "network=dropped"],
    ],
    ids=lambda parts: parts[0],
)
@pytest.mark.long
def test_any_optimizer_scheduler_loss_and_network_resumes_exactly(cli, monkeypatch, parts):
    Path("own_loss.py").write_text("import poml\ndef loss(*parts):\n    return 2 * poml.losses.po_mql_loss(*parts)\n")
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/dropped.yaml").write_text("_target_: tests.solvers.test_neural.own_network\n")
    job = [
        "trainer.steps=24",
        "trainer.eval_every=4",
        "trainer.warm_up=5",
        "trainer.frozen_steps=4",
        *parts,
    ]
    job += ["env.episodes=60", "env.steps=10", "folds=2", "baselines=false", "--config-dir", "mine"]
    assert cli("train", "hydra.run.dir=whole", *job)[0] == 0
    record = Board.record

    def stop_late(board, fit, step, scalars):
        if step > 20 and fit != "warm_up":
            raise Stop
        record(board, fit, step, scalars)

    with monkeypatch.context() as patch, pytest.raises(Stop):  # noqa: PT012
        patch.setattr(Board, "record", stop_late)
        cli("train", "hydra.run.dir=run", *job)
    assert any(Path().glob("run/checkpoints/*fold0*/*"))
    assert cli("resume", "run")[0] == 0
    assert outcome("run") == outcome("whole")


@pytest.mark.long
def test_a_full_disk_can_be_resumed_but_not_on_changed_data(cli, monkeypatch, whole):
    assert cli("simulate", *JOB, "out=log.csv")[0] == 0
    job = [*JOB, "workers=1", "data=table", "data.path=log.csv"]
    room, original = iter(range(10)), Path("log.csv").read_text()

    def fill(_):
        if next(room, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        code, _, error = cli("train", *job, "hydra.run.dir=run")
    assert code == 1
    assert "No space left on device. Mend that, then go on with `poml resume`" in error
    Path("log.csv").write_text(original.replace("\n0,0,", "\n0,-1,"))
    assert "log.csv has changed" in cli("resume", "run")[2]
    Path("log.csv").write_text(original)
    kept = sorted(Path().glob("run/checkpoints/*fold0*value_weight/*"))
    assert len(kept) == 2
    assert cli("resume", "run")[0] == 0
    assert outcome("run")[0]["estimates"] == outcome(whole)[0]["estimates"]


@pytest.mark.long
def test_a_killed_sweep_redoes_only_unfinished_jobs(cli, whole):
    sweep = ["train", "-m", *JOB, "solver=linear,neural"]
    stop_at("sweep/1_*/checkpoints/*/*.safetensors", signal.SIGKILL, *sweep, "hydra.sweep.dir=sweep")
    finished = Path("sweep/0_solver=linear/result.json").read_bytes()
    assert "1 finished, 0 failed, 1 unfinished" in cli("report", "sweep")[1]
    assert "already holds runs" in cli(*sweep, "hydra.sweep.dir=sweep")[2]
    code, out, _ = cli("resume", "sweep")
    assert (code, Path("sweep/0_solver=linear/result.json").read_bytes()) == (0, finished)
    assert "2 finished, 0 failed" in out
    assert outcome("sweep/1_solver=neural")[0] == outcome(whole)[0]


@pytest.mark.parametrize("place", [["hydra.run.dir=run"], ["-m", "hydra.sweep.dir=run"]], ids=["run", "sweep"])
@pytest.mark.long
def test_a_command_that_slurm_starts_again_goes_on_by_itself(cli, monkeypatch, whole, place):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    record, steps = Board.record, []

    def stop_once(board, fit, step, scalars):
        if fit != "warm_up":
            steps.append(step)
            if len(steps) == 5:
                raise Stop
        record(board, fit, step, scalars)

    monkeypatch.setattr(Board, "record", stop_once)
    with pytest.raises(Stop):
        cli("train", *JOB, *place)
    assert "`poml resume`" in cli("train", *JOB, *place)[2]
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert cli("train", *JOB, *place)[0] == 0
    assert outcome(next(Path("run").rglob("result.json")).parent) == outcome(whole)
