"""With overwrite=true, the earlier run or sweep stays whole until the new one has finished."""

import errno
import json
from pathlib import Path

import pytest

from poml.runs.folder import NEXT
from tests.levels import level_log

TABLE = ["data=table", "data.path=log.csv", "solver=linear", "baselines=false", "overwrite=true"]
RUN = ["learn", *TABLE, "hydra.run.dir=out"]
SWEEP = ["train", "-m", *TABLE, "policy=constant", "hydra.sweep.dir=out"]


def stored():
    paths = [path for path in Path("out").rglob("*") if path.is_file() and path.stat().st_size]
    return {path: path.read_bytes() for path in paths if NEXT not in path.parts}


def seeds():
    return sorted(json.loads(path.read_text())["settings"]["seed"] for path in Path("out").rglob("result.json"))


@pytest.fixture
def poml_on_a_log(cli):
    level_log(episodes=60, steps=5).to_csv("log.csv", index=False)
    return cli


@pytest.mark.parametrize("command", [[*RUN, "seed=0"], [*SWEEP, "seed=0,1"]], ids=["run", "sweep"])
def test_a_refused_command_leaves_what_was_there(poml_on_a_log, command):
    assert poml_on_a_log(*command)[0] == 0
    before = stored()
    code, _, error = poml_on_a_log(*command, "data.reward=rewad")
    assert (code, "rewad" in error, stored()) == (1, True, before)
    assert not Path("out", NEXT).exists()


def test_a_sweep_does_not_replace_the_policy_that_it_evaluates(poml_on_a_log):
    assert poml_on_a_log("learn", "-m", *TABLE, "hydra.sweep.dir=out", "seed=0,1")[0] == 0
    before = stored()
    learned = ["policy=learned", "policy.path=out/0_seed=0", "gamma=0.5,0.6"]
    code, _, error = poml_on_a_log("train", "-m", *TABLE, "hydra.sweep.dir=out", *learned)
    assert (code, "would delete it there" in error, stored()) == (1, True, before)


@pytest.mark.parametrize("stop", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize(
    ("command", "first", "second"), [(RUN, "0", "5"), (SWEEP, "0,1,2", "5,6")], ids=["run", "sweep"]
)
def test_a_run_that_stops_leaves_what_was_there_and_can_be_resumed(
    poml_on_a_log, monkeypatch, command, first, second, stop
):
    def stopped(*_):
        raise stop

    assert poml_on_a_log(*command, f"seed={first}")[0] == 0
    before = stored()
    with monkeypatch.context() as patch:
        patch.setattr("poml.estimation.results.saved_results.write_together", stopped)
        assert poml_on_a_log(*command, f"seed={second}")[0] != 0
    assert stored() == before
    assert poml_on_a_log("resume", "out")[0] == 0
    assert seeds() == json.loads(f"[{second}]")
    assert not Path("out", NEXT).exists()


def test_a_takeover_that_is_cut_short_is_completed(poml_on_a_log, monkeypatch):
    assert poml_on_a_log(*RUN)[0] == 0
    before, move = stored(), Path.replace

    def stops_at_the_config(path, target):
        if path.name == "config.yaml" and path.parent.name == NEXT:
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stops_at_the_config)
        assert poml_on_a_log(*RUN, "seed=5")[0] != 0
    assert poml_on_a_log("resume", "out")[0] == 0
    assert (seeds(), len(stored())) == ([5], len(before))
