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
from poml.solvers.training import Training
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
# What the release that wrote each stopped sweep ends on. The second job had not started.
RELEASED = {
    "format1": {"0_seed=0": [17.28, 20.9603, 21.431], "1_seed=1": [17.8406, 21.1861, 22.979]},
    "format2": {"0_seed=0": [16.7631, 14.7514, 20.5156], "1_seed=1": [12.1107, 15.2504, 15.4482]},
    "format3": {"0_seed=0": [5.5457, 5.9897, 5.7092], "1_seed=1": [6.1226, 5.9257, 6.2568]},
    "format4": {"0_seed=0": [14.1669, 7.9246, 2.4938], "1_seed=1": [7.6837, 9.5763, -0.2598]},
}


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
    return result, sorted(point for point in points if point[0] != "final/seconds")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder of the unbroken run."""
    folder = tmp_path_factory.mktemp("whole")
    assert main(["train", *JOB, "workers=1", "cache_dir=null", f"hydra.run.dir={folder}"]) == 0
    return folder


def test_a_run_stopped_again_and_again_ends_on_the_unbroken_runs_numbers(cli, whole):
    first = "run/checkpoints/*fold0*value/*20.safetensors"
    assert stop_at(first, signal.SIGKILL, "train", *JOB, "workers=3", "hydra.run.dir=run") == -signal.SIGKILL
    assert "holds an unfinished run" in cli("train", *JOB, "hydra.run.dir=run")[2]
    assert stop_at("run/checkpoints/*fold1*value/*40.safetensors", signal.SIGINT, "resume", "run") == 130
    assert len(list(Path().glob("run/checkpoints/*/*60.safetensors"))) < 4, "Ctrl-C stops fits that run side by side"
    newest = max(Path().glob("run/checkpoints/*fold1*value/*.safetensors"))
    newest.write_bytes(newest.read_bytes()[:1000])
    assert not Path("run/result.json").exists()
    assert cli("resume", "run")[0] == 0
    assert outcome("run") == outcome(whole)
    assert "already finished" in cli("resume", "run")[1]


@pytest.mark.parametrize("name", RELEASED)
def test_a_stopped_sweep_of_an_earlier_format_goes_on_from_its_checkpoints(cli, monkeypatch, name):
    shutil.copytree(STORED / name, ".", dirs_exist_ok=True)
    restored, restore = [], Training._restore
    monkeypatch.setattr(Training, "_restore", lambda *parts: restored.append(restore(*parts)))
    code, out, _ = cli("resume", "stopped_sweep")
    assert (code, "2 finished, 0 failed" in out, len(restored) >= 2) == (0, True, True)
    tolerance = 1e-2 if name == "format2" else 1e-3  # where L-BFGS stops on so small a log turns on rounding
    for job, expected in RELEASED[name].items():
        found = outcome(f"stopped_sweep/{job}")[0]["estimates"]
        assert [found[name]["value"] for name in ("po_dr", "po_mql", "po_mwl")] == pytest.approx(
            expected, rel=tolerance
        )


class Stop(BaseException):
    pass


@pytest.mark.parametrize(
    "parts",
    [
        ["trainer.steps=30"],
        ["optimizer=adamw", "scheduler=one_cycle"],
        ["optimizer=sgd", "scheduler=plateau", "trainer.batch_size=32"],
        ["optimizer=rmsprop", "scheduler=step", "solver.value_loss=own_loss:loss", "network=dropped"],
    ],
    ids=lambda parts: parts[0],
)
def test_any_optimizer_scheduler_loss_and_network_resumes_exactly(cli, monkeypatch, parts):
    Path("own_loss.py").write_text("import poml\ndef loss(*parts):\n    return 2 * poml.losses.po_mql_loss(*parts)\n")
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/dropped.yaml").write_text("_target_: tests.solvers.test_neural.own_network\n")
    job = ["trainer.steps=24", "trainer.eval_every=4", "trainer.warm_up=5", "trainer.frozen_steps=4", *parts]
    job += ["env.episodes=60", "env.steps=10", "folds=2", "baselines=false", "--config-dir", "mine"]
    assert cli("train", "hydra.run.dir=whole", *job)[0] == 0
    record = Board.record

    def stop_late(board, fit, step, scalars):
        if step > 20:
            raise Stop
        record(board, fit, step, scalars)

    with monkeypatch.context() as patch, pytest.raises(Stop):  # noqa: PT012
        patch.setattr(Board, "record", stop_late)
        cli("train", "hydra.run.dir=run", *job)
    assert any(Path().glob("run/checkpoints/*fold1*weight/*"))
    assert cli("resume", "run")[0] == 0
    assert outcome("run") == outcome("whole")


def test_a_full_disk_can_be_resumed_but_not_on_changed_data(cli, monkeypatch, whole):
    assert cli("simulate", *JOB, "out=log.csv")[0] == 0
    job = [*JOB, "workers=1", "data=table", "data.path=log.csv"]
    room, original = iter(range(28)), Path("log.csv").read_text()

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
    kept = sorted(Path().glob("run/checkpoints/*fold0*value/*"))
    assert len(kept) == 2
    assert cli("resume", "run")[0] == 0
    assert outcome("run")[0]["estimates"] == outcome(whole)[0]["estimates"]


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
def test_a_command_that_slurm_starts_again_goes_on_by_itself(cli, monkeypatch, whole, place):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    record, steps = Board.record, []

    def stop_once(board, fit, step, scalars):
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
