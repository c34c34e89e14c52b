"""Intervals beyond the scores' spread, robustness values, and what the log settles."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import poml
from poml import envs
from poml.data.transitions import build_transitions
from poml.estimation.crossfit import cross_fit
from poml.estimation.estimand import Estimand
from poml.estimation.inference import largest_bias
from poml.policies import Constant
from poml.solvers.monitor import Context
from poml.solvers.sides import WEIGHT

PLAIN = {"solver": "linear", "baselines": False, "workers": 1}
EFFECT = {"treat": Constant(1), "leave": Constant(0)}


def bandit(rows, proxy_noise=0.5, unseen=0.0, seed=0):
    """Action 1 earns 1 more. `unseen` scales a second confounder, which no column shows."""
    rng = np.random.default_rng(seed)
    u, v, w, z, e = rng.normal(size=(5, rows))
    action = 1 * (rng.random(rows) < expit(u + unseen * v))
    columns = {"action": action, "reward": action + u + unseen * v + e, "obs_w": u + w / 2}
    return pd.DataFrame(columns | {"proxy_z": u + proxy_noise * z, "cov_noise": rng.normal(size=rows)})


def test_a_weaker_proxy_widens_the_interval_beyond_the_scores_and_up_to_the_possible_range():
    strong, weak = (poml.evaluate(bandit(3000, noise), Constant(1), **PLAIN) for noise in (0.5, 100))
    found = [each.estimates["po_dr"] for each in (strong, weak)]
    assert found[0].bridge_se < 0.7 * found[0].se < found[1].bridge_se
    assert all(each.ci[0] < 1 < each.ci[1] for each in found)
    few = poml.evaluate(bandit(12, 100).assign(reward=[0, 1] * 6), Constant(1), folds=2, **PLAIN)
    assert few.estimates["po_dr"].ci == (0, 1)


def test_a_click_that_has_not_met_a_rare_action_is_allowed_for():
    rng, rows = np.random.default_rng(0), 4000
    u, action = rng.normal(size=rows), 1 * (rng.random(rows) < 0.01)
    clicks = 1.0 * ((rng.random(rows) < 0.005) & (action == 0))
    log = poml.from_arrays(observations=u + rng.normal(size=rows), proxies=u, actions=action, rewards=clicks)
    # No click in 30 trials allows a rate near 3/30.
    assert poml.evaluate(log, Constant(1), **PLAIN).estimates["po_dr"].ci[1] > 2 / action.sum()


def test_bounds_hold_the_truth_under_a_confounder_that_no_column_shows():
    result = poml.evaluate(bandit(20_000, unseen=0.7), EFFECT, leftover=0.2, **PLAIN)
    effect = result.difference("treat", "leave")
    assert result.bounds(0, "treat", "leave") == effect.ci
    assert (effect.ci[0] > 1.1, result.warnings) == (True, []), "wrong, and no check can see it"
    # The confounder explains 0.49 / 1.74 of the residuals and about 0.11 of the weights; their geometric mean is 0.18.
    low, high = result.bounds(0.2, "treat", "leave")
    assert 0 < low < 1 < high
    assert result.to_dict()["differences"][0]["bounds"] == [low, high]
    scale = sum(result[name].diagnostics["confounding_scale"] for name in EFFECT)
    assert largest_bias(scale, effect.robustness) == pytest.approx(effect.value)


def test_the_result_names_the_columns_that_the_fit_leaned_on():
    result = poml.evaluate(bandit(3000), Constant(1), **PLAIN)
    shares = result[None].diagnostics["reliance"]
    assert min(shares["observation"]["obs_w"], shares["proxy"]["proxy_z"]) > 0.9
    assert "obs_w" in str(result).partition("Columns that the fit leaned on")[2]


def test_a_ranking_names_a_winner_only_if_the_log_settles_it():
    assert "treat is best" in str(poml.evaluate(bandit(3000), EFFECT, **PLAIN))
    close = poml.evaluate(bandit(3000).assign(reward=lambda t: t["reward"] - t["action"]), EFFECT, **PLAIN)
    assert "does not settle which is best" in str(close)
    warned = poml.evaluate(bandit(3000), {"treat": Constant(1), "new": Constant(2)}, **PLAIN)
    assert not warned.difference("treat", "new").settled
    [line] = [line for line in str(warned).splitlines() if line.startswith("treat minus new")]
    assert ("in doubt" in line, "<0.001" in line, "not settle" not in str(warned)) == (
        True,
        False,
        False,
    )


def test_lasting_sensor_errors_are_warned_of_and_skipping_mends_them():
    def run(sticky, skip):
        clinic = envs.Clinic(sticky=sticky)
        log = envs.collect(clinic, episodes=1500, steps=20)
        result = poml.evaluate(log, clinic.own_target(), gamma=0.9, proxy=poml.Proxy(skip=skip), **PLAIN)
        truth, found = envs.true_value(clinic, clinic.own_target(), gamma=0.9, rollouts=5000), result.estimates["po_dr"]
        return abs(found.value - truth.value) / found.se, {each.code: each.message for each in result.warnings}

    (wrong, warnings), (mended, none) = run(0.8, 0), run(0.8, 1)
    assert mended < 2.5 < 5 < wrong
    assert "proxy.skip=1" in warnings["lasting_errors"]
    assert none == run(0, 0)[1] == {}


def test_the_linear_solver_says_when_it_needs_a_network():
    tangle = envs.Tangle(8)
    result = poml.evaluate(envs.collect(tangle, episodes=400, steps=20), tangle.own_target(), gamma=0.9, **PLAIN)
    assert "needs_network" in [warning.code for warning in result.warnings]


def test_weights_do_not_multiply_over_a_horizon():
    task = envs.MiaoQiZhang(12)
    log = envs.collect(task, episodes=400)
    pi = task.own_target().probabilities(log).to_numpy()
    estimand = Estimand.of(build_transitions(log, horizon=12), pi, 1.0, 1.0, torch.device("cpu"))

    def last_spread(stabilize):
        fit = cross_fit(estimand, poml.LinearSolver(stabilize=stabilize, compress_tails=False), 2, Context(), (WEIGHT,))
        return float((fit.outputs[WEIGHT] * estimand.whole.chosen)[estimand.members[-1]].std())

    assert last_spread(True) < 3 < 10 < last_spread(False)


@pytest.mark.parametrize("proxy", [poml.Proxy(), poml.Proxy(skip=1, first_action_unconfounded=True)])
@pytest.mark.parametrize("memory", [0, 2])
def test_every_encoded_column_has_its_name(proxy, memory):
    log = envs.collect(envs.Triage(), episodes=20, steps=6)
    data = build_transitions(log, proxy, burn_in=1, memory=memory)
    seen, past = data.layout.names()
    assert (len(seen), len(past)) == (data.observation.shape[1], data.proxy.shape[1])
    assert np.array_equal(data.observation[:, seen.index("cov_1")], log.covariates["cov_1"])
    assert np.array_equal(data.proxy[1:5, past.index("reward_lag1")], log.reward[:4])
