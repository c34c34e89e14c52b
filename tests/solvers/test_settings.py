"""A setting does what it says, or is refused."""

import json

import numpy as np
import pytest

import poml
from poml.policies import Constant
from tests.levels import level_log


@pytest.mark.parametrize(
    ("kind", "flag"),
    [
        (poml.Kernel, "relative"),
        (poml.Proxy, "first_action_unconfounded"),
        (poml.LinearSolver, "standardize"),
        (poml.NeuralSolver, "positive_weights"),
        (poml.NeuralSolver, "solve_last_layer"),
    ],
)
def test_off_does_not_mean_on(kind, flag):
    with pytest.raises(poml.PomlError, match=f"{flag} is 'off'"):
        kind(**{flag: "off"})


def test_numpy_numbers_are_numbers():
    def result(whole, real):
        solver = poml.LinearSolver(kernel=poml.Kernel(bandwidth=whole(2)), ridge=real(0.5))
        options = {"gamma": real(0.5), "earlier_actions": whole(1), "proxy": poml.Proxy(skip=whole(1))}
        return poml.evaluate(level_log(episodes=100), Constant(1), solver=solver, **options)

    found = result(np.int64, np.float32)
    assert found.estimates == result(int, float).estimates
    assert json.loads(json.dumps(found.to_dict()))["settings"]["proxy"]["skip"] == 1


@pytest.mark.parametrize(("asked", "taken"), [((None, None), (200, 10)), ((64, 0), (64, 0))])
def test_the_papers_solver_keeps_what_was_asked(asked, taken):
    trainer = poml.PaperSolver(trainer=poml.Trainer(start_batch_size=asked[0], average_last=asked[1])).resolved_trainer
    assert (trainer.start_batch_size, trainer.average_last) == taken
