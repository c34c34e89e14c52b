"""Steps of a horizon that pool their transitions."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import poml
from poml.data.transitions import build_transitions
from poml.estimation.estimand import Estimand
from poml.estimation.shared_steps import ENOUGH_ROWS, pooled_problem, steps_to_pool
from poml.policies import Constant

STEPS = 4


def ward(effects, episodes=400):
    """Action 1 earns `effects[t]` at step t, so always taking it is worth their sum."""
    rng, shape = np.random.default_rng(0), (episodes, STEPS)
    u, w, z, e = rng.normal(size=(4, *shape))
    action, (episode, step) = 1 * (rng.random(shape) < expit(u)), np.indices(shape)
    columns = {"episode": episode, "step": step, "action": action, "reward": action * effects + u + e / 2}
    columns |= {"obs_w": u + w / 2, "proxy_z": u + z / 2}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def estimand_of(table):
    log = poml.read_table(table)
    pi = Constant(1).probabilities(log).reindex(columns=log.actions, fill_value=0).to_numpy()
    return Estimand.of(build_transitions(log, horizon=STEPS), pi, 0.5, 1.0, torch.device("cpu"))


def test_like_steps_pool_nearest_first_and_the_last_lends_to_none():
    estimand = estimand_of(ward([1, 1, 1, 1]))
    assert steps_to_pool(estimand, True) == [[0, 1, 2], [1, 0, 2], [2, 1, 0], [3, 2, 1, 0]]
    alone = [[t] for t in range(STEPS)]
    assert steps_to_pool(estimand, False) == steps_to_pool(estimand_of(ward([1] * 4, ENOUGH_ROWS)), True) == alone


def test_a_lent_transition_is_followed_by_the_borrowers_next_value():
    table = ward([1, 1, 1, 1], 10)
    problem = pooled_problem(estimand_of(table), [2, 0], lambda seen, pi: seen * pi)
    returns = table["reward"] + 0.5 * table["obs_w"].shift(-1)
    np.testing.assert_allclose(problem.reward, pd.concat([returns[table["step"] == step] for step in (2, 0)]))


def test_a_step_unlike_the_others_keeps_to_itself():
    effects = [0, 0, 0, 3]
    result = poml.evaluate(ward(effects), Constant(1), horizon=STEPS, gamma=1, solver="linear", baselines=False)
    assert result[None].diagnostics["pooled_steps"] == [3, 3, 3, 1]
    assert result.estimates["po_mql"].value == pytest.approx(sum(effects), abs=0.5)
