"""Intervals beyond the scores' spread, robustness values, and what the log settles."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import poml
from poml import envs
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.estimation.inference.estimates import Difference, largest_bias
from poml.estimation.inference.joint import joint_level
from poml.estimation.inference.scores import Scores
from poml.policies import Constant, Sigmoid
from tests.helpers import QUICK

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
    few = poml.evaluate(bandit(24, 100).assign(reward=[0, 1] * 12), Constant(1), folds=2, **PLAIN)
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


@pytest.mark.long
def test_lasting_sensor_errors_are_warned_of_and_skipping_mends_them():
    def run(sticky, skip):
        clinic = envs.Clinic(sticky=sticky)
        log = envs.collect(clinic, episodes=1500, steps=20)
        result = poml.evaluate(log, clinic.own_target(), gamma=0.9, proxy=poml.Proxy(skip=skip), **PLAIN)
        truth, found = envs.true_value(clinic, clinic.own_target(), gamma=0.9, rollouts=5000), result.estimates["po_dr"]
        return abs(found.value - truth.value) / found.se, {each.code: each.message for each in result.warnings}

    (wrong, warnings), (mended, none) = run(0.8, 0), run(0.8, 1)
    assert mended < 2.5 < 5 < wrong
    assert "proxy.skip=1" in warnings["invalid_proxy"]
    assert none == run(0, 0)[1] == {}


def test_the_linear_solver_says_when_it_needs_a_network():
    tangle = envs.Tangle(8)
    result = poml.evaluate(envs.collect(tangle, episodes=400, steps=20), tangle.own_target(), gamma=0.9, **PLAIN)
    assert "needs_network" in [warning.code for warning in result.warnings]


@pytest.mark.long
def test_the_penalty_keeps_the_weights_from_multiplying_over_a_horizon():
    task = envs.MiaoQiZhang(12)
    log, policy = envs.collect(task, episodes=400), task.own_target()
    last = np.flatnonzero(log.step == 11)
    pi = policy.probabilities(log).to_numpy()[last]

    def spread_of_last_weights(weight_penalty):
        solver = poml.LinearSolver(compress_tails=False, weight_penalty=weight_penalty)
        result = poml.evaluate(log, policy, gamma=1, horizon=12, folds=2, solver=solver, baselines=False)
        bridges = result[None].bridges
        _, proxy = bridges.inputs(log)
        weights = bridges.weight[-1](proxy[last]).detach().numpy() * pi
        return weights[np.arange(len(last)), log.action[last]].std()

    assert spread_of_last_weights(1.0) < 3
    assert spread_of_last_weights(1e-4) > 10


@pytest.mark.long
@pytest.mark.parametrize("proxy_noise", [0.5, 3], ids=["strong proxy", "weak proxy"])
def test_intervals_cover_and_are_narrow_over_seeds_folds_and_repeats(proxy_noise):
    """The width is the median, as a log whose proxy happens to say nothing rightly gets a very wide interval."""
    logs = [bandit(600, proxy_noise, seed=seed) for seed in range(25)]
    median_ses = []
    for folds, repeats in [(2, 1), (3, 1), (2, 3)]:
        estimates = []
        for seed, log in enumerate(logs):
            result = poml.evaluate(log, Constant(1), folds=folds, repeats=repeats, seed=seed, **PLAIN)
            estimates.append(result.estimates["po_dr"])
        covered = sum(estimate.ci[0] < 1 < estimate.ci[1] for estimate in estimates)
        rmse = np.sqrt(np.mean([(estimate.value - 1) ** 2 for estimate in estimates]))
        median_se = np.median([estimate.se for estimate in estimates])
        assert covered >= 21, "intervals of 95% fall short of this once in 140 tries"
        assert 0.7 * rmse < median_se < 1.5 * rmse, "25 logs tell the RMSE to about 14%"
        median_ses.append(median_se)
    assert min(median_ses) > 0.85 * max(median_ses), "neither folds nor repeats bring new data"


@pytest.mark.parametrize("proxy", [poml.Proxy(), poml.Proxy(skip=1, first_action_unconfounded=True)])
@pytest.mark.parametrize("memory", [0, 2])
def test_every_encoded_column_has_its_name(proxy, memory):
    log = envs.collect(envs.Triage(), episodes=20, steps=6)
    layout = Transitions.of(Design.of(log, burn_in=1), proxy, memory).layout
    (seen, past), (observation, history) = layout.names(), layout.matrices(log)
    assert (len(seen), len(past)) == (observation.shape[1], history.shape[1])
    assert np.array_equal(observation[:, seen.index("cov_1")], log.covariates["cov_1"])
    assert np.array_equal(history[1:5, past.index("reward_lag1")], log.reward[:4])


@pytest.mark.long
@pytest.mark.parametrize("solver", ["linear", QUICK], ids=["linear", "neural"])
def test_a_small_change_of_policy_is_settled(solver):
    process, policies = envs.Process1d(), {"one": Sigmoid(), "copy": Sigmoid(), "near": Sigmoid(bias=1.02)}
    result = poml.evaluate(envs.collect(process, episodes=150, steps=20), policies, solver=solver, baselines=False)
    found, truths = (
        result.difference("near", "one"),
        [envs.true_value(process, policies[name]).value for name in ("near", "one")],
    )
    assert result.difference("one", "copy").ci == (0, 0)
    assert abs(found.value - np.subtract(*truths)) < 3 * found.se < 0.1 * result.estimates["po_dr"].se * 3


@pytest.mark.parametrize("columns", [1, 40])
def test_a_proxy_that_says_nothing_of_the_observation_is_warned_of(columns):
    rng = np.random.default_rng(1)
    noise = {f"{role}_{at}": rng.normal(size=600) for role in ("obs", "proxy") for at in range(columns)}
    result = poml.evaluate(bandit(600)[["action", "reward"]].assign(**noise), Constant(1), **PLAIN)
    assert "says next to nothing" in {each.code: each.message for each in result.warnings}["weak_proxy"]


def test_joint_intervals_of_equal_policies_seldom_settle_a_pair():
    rng, pairs, wrong = np.random.default_rng(0), np.array([a - b for a, b in combinations(np.eye(10), 2)]), []
    for _ in range(150):
        family = [Scores(each) for each in rng.normal(size=(10, 200))]
        level = joint_level(family, pairs, 0.95)
        wrong.append(any(Difference.of(a - b, 0.95, level).settled for a, b in combinations(family, 2)))
    assert 0.01 < np.mean(wrong) < 0.1


def test_no_target_is_called_best_when_the_logged_policy_beats_it():
    log = bandit(1000).assign(reward=lambda t: 3 * t["action"] + 0.1 * t["reward"])
    result = poml.evaluate(
        log, {"never": Constant(0), "seldom": lambda seen: np.tile([0.9, 0.1], (len(seen), 1))}, **PLAIN
    )
    assert "the logged policy beats them all" in str(result)


def test_shrunken_weights_do_not_understate_leftover_confounding():
    rng, heavy = np.random.default_rng(0), np.arange(2000) < 200
    sign, proxy, action = rng.integers(2, size=(3, 2000))
    columns = {"obs_sign": sign, "proxy_sign": proxy, "action": action, "reward": rng.normal(0, 8, 2000)}
    log = pd.DataFrame(columns | {"w": np.where(heavy, 30, 1)})
    result = poml.evaluate(log, Constant(1), weight="w", solver="linear", baselines=False)
    assert result[None].diagnostics["confounding_scale"] == pytest.approx(8 * 2**0.5, rel=0.12)
