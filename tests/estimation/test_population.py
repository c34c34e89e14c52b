"""With every possible episode at its exact probability, the estimators must be exact."""

import numpy as np
import pytest
import torch

import poml
from poml import envs, losses
from poml.envs.rollouts import monte_carlo
from poml.envs.simulator import Task
from poml.estimators import po_dr, po_mql, po_mwl
from poml.policies import Constant, Function, Lookup, Override, Schedule
from poml.solvers.sides import VALUE, WEIGHT
from tests.helpers import EXACT, brute_force_value, exact_fit, population

STEPS = [[[0.8, 0.2], [0.3, 0.7], [0.0, 1.0]], [[1, 0], [0, 1], [1, 0]], [[0.5, 0.5], [0.1, 0.9], [0.6, 0.4]]]


def assert_exact_and_doubly_robust(estimand, outputs, truth):
    whole = estimand.whole
    weighted = [po_mwl(outputs[WEIGHT], whole, each) for each in (estimand.constant_values(), estimand.baseline(False))]
    for scores in (po_dr(outputs[VALUE], outputs[WEIGHT], whole), po_mql(outputs[VALUE], whole), *weighted):
        assert float(scores.mean()) == pytest.approx(truth, abs=1e-8)
    wrong_values = torch.cos(whole.observation.nan_to_num().sum(1, keepdim=True) + torch.arange(whole.actions)) * 5
    wrong_weights = torch.sin(whole.proxy.nan_to_num().sum(1)[whole.row] + whole.action) * 3
    assert float(po_dr(wrong_values, outputs[WEIGHT], whole).mean()) == pytest.approx(truth, abs=1e-8)
    assert float(po_dr(outputs[VALUE], wrong_weights, whole).mean()) == pytest.approx(truth, abs=1e-8)
    assert abs(float(po_dr(wrong_values, wrong_weights, whole).mean()) - truth) > 0.04


def stopping_binary():
    env = envs.binary()
    return envs.Tabular(env.initial, env.transition, env.reward, env.emission, env.logged, [[0.1, 0.3], [0.0, 0.2]])


@pytest.mark.parametrize(
    ("env", "policy"),
    [(envs.binary(), Constant()), (stopping_binary(), Lookup([1, 0])), (envs.noisy_obs(), Lookup([1, 1, 0]))],
)
def test_stationary_bridges(env, policy):
    fit = exact_fit(env, policy, 3, 0.9, burn_in=1)
    assert_exact_and_doubly_robust(*fit, envs.true_value(env, policy, gamma=0.9, burn_in=1).value)


@pytest.mark.parametrize("env", [envs.binary(), stopping_binary()])
def test_bridges_solved_on_the_hidden_state_zero_both_moments(env):
    """The bridges come from the process's arrays, not from a solver."""
    gamma, pi = 0.9, np.array([[0.7, 0.3], [0.2, 0.8]])
    emission, logged, reward = env.emission[0], env.logged[0], env.reward[0]
    moves, target = env.transition[0] * (1 - env.stop[0])[:, :, None], emission @ pi
    chain = gamma * np.einsum("sa,san->sn", target, moves)
    q = reward + gamma * moves @ np.linalg.solve(np.eye(2) - chain, (target * reward).sum(1))
    value_bridge = torch.tensor(np.linalg.solve(emission, target * q))
    joint = np.einsum("s,sz,sa,san->zn", env.initial, emission, logged, moves)  # of Z = O⁻ and S, after the burn-in
    law = joint.sum(0) / joint.sum()
    ratio = (1 - gamma) * np.linalg.solve((np.eye(2) - chain).T, law) / law
    weight_bridge = torch.tensor(np.linalg.solve((joint / joint.sum(0)).T, ratio[:, None] / logged))

    estimand, *_ = exact_fit(env, Lookup(pi.tolist()), 2, gamma, burn_in=1, proxy=poml.Proxy(fields=("observation",)))
    batch = estimand.whole
    delta = losses.residual(batch, value_bridge[batch.observation[:, 0].long()])
    weights = weight_bridge[batch.z[:, 0].long(), batch.action]
    for moment in (losses.value_moment(batch, delta), losses.weight_moment(batch, weights)):
        for point in (0, 1):
            assert moment.coefficients[moment.points[:, 0] == point].sum(0).abs().max() < 1e-12
    assert float(losses.normaliser(batch, weights)) == pytest.approx(1)
    assert weight_bridge.min() < 0, "the weight bridge is signed"


def test_pi_g_alone_is_wrong_for_a_deterministic_target():
    env, policy = envs.noisy_obs(), Lookup([1, 1, 0])
    found = {}
    for form in ("pi_g", "h", "pi_g+h"):
        estimand, outputs = exact_fit(
            env, policy, 3, 0.95, burn_in=1, solver=poml.LinearSolver(lam=0, features="one_hot", form=form)
        )
        found[form] = float(po_mql(outputs[VALUE], estimand.whole).mean())
    assert [found["h"], found["pi_g+h"]] == pytest.approx([13.330917] * 2, abs=1e-6)
    assert abs(found["pi_g"] - 13.330917) > 1


def test_bandit_and_the_matrix_formula_with_more_observations_than_states():
    env, pi = envs.tabular_bandit(), np.array(STEPS[0])
    truth = brute_force_value(env, lambda step, o, rows: pi[o], 1)
    assert_exact_and_doubly_robust(*exact_fit(env, Lookup(STEPS[0]), 1, 1.0, horizon=1), truth)
    log, mass = population(env, 1)
    o, z = (frame.iloc[:, 0].to_numpy(int) for frame in (log.observations, log.proxies))
    formula = 0
    for action in range(2):
        joint, earned, taken = np.zeros((3, 3)), np.zeros(3), log.action == action
        np.add.at(joint, (z[taken], o[taken]), mass[taken])
        np.add.at(earned, z[taken], (mass * log.reward * pi[o, action])[taken])
        given = joint.sum(1)
        formula += np.bincount(o, mass) @ np.linalg.pinv(joint / given[:, None], 1e-10) @ (earned / given)
    assert formula == pytest.approx(truth, abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("lags", "horizon"), [(1, 3), ("all", 2)])
def test_time_varying_process_with_early_endings(lags, horizon):
    env, policy = envs.time_varying(), Schedule([Lookup(table) for table in STEPS])
    truth = brute_force_value(env, lambda step, o, rows: STEPS[step][o], horizon, 0.9, burn_in=1)
    assert envs.true_value(env, policy, gamma=0.9, horizon=horizon, burn_in=1).value == pytest.approx(truth, abs=1e-10)
    assert_exact_and_doubly_robust(*exact_fit(env, policy, horizon + 1, 0.9, horizon, 1, poml.Proxy(lags)), truth)


@pytest.mark.parametrize("memory", [1, "all"])
def test_policy_with_memory(memory):
    def decide(step, o, rows):
        one = 0.5 if step == 0 else 0.9 if (rows[-1][1] == o) != rows[-1][3] else 0.2
        return [1 - one, one]

    def function(view):
        repeats = view["obs_0_lag1"].astype(float) == view["obs_0"].astype(float)
        one = np.where(view["action_lag1"].isna(), 0.5, np.where(repeats != (view["action_lag1"] == "1"), 0.9, 0.2))
        return np.stack([1 - one, one], 1)

    env, policy = stopping_binary(), Function(function, frame=True, memory=memory, reads_burn_in=False)
    truth = brute_force_value(env, decide, 3, burn_in=1)
    assert envs.true_value(env, policy, gamma=1, horizon=3, burn_in=1).value == pytest.approx(truth, abs=1e-10)
    assert_exact_and_doubly_robust(*exact_fit(env, policy, 4, 1.0, 3, 1), truth)


def test_an_unconfounded_first_action_needs_no_proxy():
    base = envs.binary()
    env = envs.Tabular([0.3, 0.7], base.transition, base.reward, base.emission, [np.full((2, 2), 0.5), base.logged[0]])
    truth = brute_force_value(env, lambda step, o, rows: np.eye(2)[o], 2)
    estimand, outputs = exact_fit(env, Lookup([0, 1]), 2, 1.0, 2, proxy=poml.Proxy(first_action_unconfounded=True))
    assert float(po_dr(outputs[VALUE], outputs[WEIGHT], estimand.whole).mean()) == pytest.approx(truth, abs=1e-8)


def by_staff(seen, staff):
    one = np.array([[0.1, 0.9], [0.6, 0.3], [0.4, 0.8]])[seen[:, 0].astype(int), staff]
    return np.column_stack([1 - one, one])


@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize(
    "policy",
    [Function(by_staff, reads_action=True), Lookup({0: {0: 0.3, 1: 0.7}, 1: 1}, reads_action=True), Override()],
    ids=["and the observation", "alone", "and follows it"],
)
def test_a_policy_that_reads_the_staffs_choice(policy, horizon):
    env = stopping_binary()
    truth = envs.true_value(env, policy, gamma=0.9, horizon=horizon, burn_in=1).value
    assert_exact_and_doubly_robust(*exact_fit(env, policy, 3, 0.9, horizon, burn_in=1), truth)


def test_the_exact_value_of_such_a_policy_is_that_of_its_rollouts():
    env, policy = stopping_binary(), Function(by_staff, reads_action=True)
    rolled = monte_carlo(env, policy, Task(0.5, None, 1), 40_000)
    assert abs(rolled.value - envs.true_value(env, policy, gamma=0.5, burn_in=1).value) < 3 * rolled.se < 0.02


def test_a_bandits_policy_that_reads_the_proxy():
    env, pi = envs.tabular_bandit(), np.array(STEPS[0])
    truth = env.initial @ (env.proxy_emission @ pi * env.reward[0]).sum(1)
    assert_exact_and_doubly_robust(*exact_fit(env, Lookup(STEPS[0], reads_proxy=True), 1, 1.0, horizon=1), truth)


@pytest.mark.parametrize("policy", [Constant(1), Lookup(STEPS[0])], ids=["constant", "on the observation"])
def test_the_value_among_those_who_got_each_action(policy):
    env = envs.tabular_bandit()
    log, mass = population(env, 1)
    twice = log.to_frame().assign(w=mass).loc[np.repeat(range(len(log)), 2)].drop(columns="episode")
    table = poml.evaluate(twice, policy, solver=EXACT, folds=1, weight="w", categorical=["obs_0", "proxy_0"]).by(
        "action"
    )
    pi = env.emission[0] @ (np.array(STEPS[0]) if isinstance(policy, Lookup) else np.eye(2)[[1, 1, 1]])
    given = env.initial[:, None] * env.logged[0]
    found = table[(table["policy"] == "target") & (table["minus"] == "")]["value"]
    assert found.tolist() == pytest.approx((pi * env.reward[0]).sum(1) @ given / given.sum(0), abs=1e-8)
