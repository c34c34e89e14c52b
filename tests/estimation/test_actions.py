"""Many labels, several columns and doses."""

import resource
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import poml
from poml import envs
from poml.bases.action_terms import ActionFeatures
from poml.bases.kernel_features import kernel_features
from poml.data.embeddings import embed
from poml.policies import Chosen, Constant, Function, Lookup, Probabilities
from poml.policies.base import target_matrices
from poml.solvers.bayes.system import Linear
from scripts.studies import dose_curve
from tests.helpers import SMALL, shaped_log, study_of

LINEAR = {"solver": "linear", "baselines": False}


def bandit(rows, chances, effects, sites=0, seed=0):
    """A hidden number drives the action and the reward, whose mean under action a is effects[a]."""
    rng = np.random.default_rng(seed)
    hidden, site = rng.normal(size=rows), rng.integers(sites or 1, size=rows)
    habit = rng.normal(size=sites or 1)[site]
    habit -= habit.mean()
    leaning = np.log(chances) + np.outer(hidden + habit, np.linspace(-1, 1, len(chances)))
    action = envs.simulator.draw(softmax(leaning, 1), rng)
    reward = rng.normal(np.asarray(effects)[action] + hidden + habit, 0.5)
    table = pd.DataFrame({"obs_0": rng.normal(hidden, 0.7), "proxy_0": rng.normal(hidden, 0.7)})
    return table.assign(action=action, reward=reward, **({"cov_site": [f"s{at}" for at in site]} if sites else {}))


def test_shared_features_give_the_per_action_system_mapped_by_their_terms():
    log = poml.read_table(shaped_log(600, 2, 20, steps=6))
    study = study_of(log, Function(lambda seen: np.outer(seen[:, 0], np.linspace(-1, 1, 20)), temperature=1), 0.9)
    plain, features = study.estimand("target").whole, ActionFeatures.of(study.layout)
    seen, proxy = (kernel_features(x, count=60).double() for x in (plain.observation, plain.z))
    by_action = Linear(plain, seen, "pi_g+h", 1.0)
    shared = Linear(replace(plain, action_features=features), seen.over(features), "pi_g+h", 1.0)
    (own, _), (joint, _) = by_action.systems(proxy), shared.systems(proxy.over(features))
    left, right = (
        torch.stack([terms.spread(unit[None]).flatten() for unit in torch.eye(terms.size).double()])
        for terms in (proxy.over(features).terms, shared.terms)
    )
    right = torch.block_diag(right, right)
    assert 0 < len(shared.terms.terms[1][1]) < seen.width
    torch.testing.assert_close(joint.cross, left @ own.cross @ right.T)
    torch.testing.assert_close(joint.reward, left @ own.reward)
    torch.testing.assert_close(shared.value_slopes, by_action.value_slopes @ right.T)
    torch.testing.assert_close(joint.gram, left @ own.gram @ left.T)


@pytest.mark.long
def test_many_labels_share_strength_and_a_rare_one_widens_the_interval():
    chances, effects = np.append(np.ones(29), 0.03), np.random.default_rng(1).normal(size=30)
    table, targets = bandit(6000, chances, effects), {"common": Constant(0), "rare": Constant(29)}
    shared = poml.evaluate(table, targets, **LINEAR)
    apart = poml.evaluate(
        table, Constant(0), solver=poml.LinearSolver(share_labels=False, n_features=8), baselines=False
    )
    common, rare = (shared[name].estimates["po_dr"] for name in targets)
    assert common.ci[0] < effects[0] < common.ci[1]
    assert rare.ci[0] < effects[29] < rare.ci[1]
    assert common.se < apart.estimates["po_dr"].se
    assert rare.se > 2 * common.se


@pytest.mark.long
def test_many_sites_confound_until_they_are_a_covariate(tmp_path):
    table = bandit(8000, [1, 1], [0, 1], sites=200)
    result, blind = (poml.evaluate(each, Constant(1), **LINEAR) for each in (table, table.drop(columns="cov_site")))
    assert abs(result.estimates["po_dr"].value - 1) < 0.1 < 0.3 < blind.estimates["po_dr"].value - 1
    dummies = pd.get_dummies(table, columns=["cov_site"], dtype=float)
    assert poml.evaluate(dummies, Constant(1), **LINEAR).estimates["po_dr"].value == pytest.approx(1, abs=0.1)
    result.save(tmp_path)
    observation, _ = poml.load_bridges(tmp_path)["target"].inputs(poml.read_table(table))
    assert observation.shape[1] < 3 * 10, "a few numbers for each fold"


def test_an_embedding_never_holds_its_own_episodes_outcome():
    log = poml.read_table(shaped_log(4000, 1, 2, sites=70, steps=4))
    codes = log.covariates["cov_site"].cat.codes.to_numpy()
    changed = log.reward + 3 * (log.episode == 0)
    before, after = (
        embed(codes, 70, log.episode, [reward[:, None]], log.step >= 0).rows[:, 0] for reward in (log.reward, changed)
    )
    moved, neighbours = np.abs(after - before), (codes == codes[0]) & (log.episode > 0)
    assert moved[log.episode == 0].max() < 0.1 * moved[neighbours].min()


@pytest.fixture(scope="module")
def grid():
    table = bandit(3000, np.ones(12), [fluid - 0.5 * pressor for fluid in range(4) for pressor in range(3)])
    table = table.assign(fluid=table["action"] // 3, pressor=np.array(["no", "low", "high"])[table["action"] % 3])
    table = table.assign(
        a=2, b="low", **{f"prob_{f}_{p}": 1.0 * ((f, p) == (2, "low")) for f in range(4) for p in ("no", "low", "high")}
    )
    return poml.read_table(table.drop(columns="action"), action=["fluid", "pressor"])


@pytest.mark.parametrize(
    "policy",
    [
        Constant([2.0, "Low"]),
        Chosen(["a", "b"]),
        Probabilities(),
        Function(lambda seen: [(2, "low")] * len(seen)),
        Function(lambda seen: (np.full(len(seen), 2), np.full(len(seen), "low"))),
    ],
)
def test_each_way_to_name_an_action_with_several_columns(grid, policy):
    _, found = target_matrices({"a": policy, "b": Constant((2, "low"))}, grid, np.ones(len(grid), bool), 0, 1)
    assert np.array_equal(found["a"], found["b"])
    assert grid.actions[found["a"][0].argmax()] == "2 | low"


def test_an_action_with_several_columns(grid):
    found = poml.evaluate(grid, Constant((2, "low")), **LINEAR).estimates["po_dr"]
    assert abs(found.value - 1.5) < 3 * found.se < 0.4
    assert poml.read_table(grid.to_frame(), action=["fluid", "pressor"]).actions == grid.actions
    with pytest.raises(poml.PomlError, match=r"one value for each of \('fluid', 'pressor'\)"):
        poml.evaluate(grid, Constant(2), **LINEAR)
    rule = Lookup({0: (2, "low"), 1: {(0, "no"): 0.5, (1, "no"): 0.5}})
    binary = replace(grid, observations=(grid.observations > 0) * 1.0)
    assert set(rule.probabilities(binary).max().loc[lambda most: most > 0].index) == {"2 | low", "0 | no", "1 | no"}


@pytest.fixture(scope="module")
def doses():
    return envs.collect(envs.Dosing(once=True), episodes=3000)


@pytest.mark.parametrize("policy", [Constant(1, spread=0.5), poml.policies.Function(np.sign, spread=0.5)])
def test_a_spread_on_labels_is_refused(policy):
    with pytest.raises(poml.PomlError, match="Only a dose has a spread"):
        poml.evaluate(envs.collect(envs.Process1d(), episodes=10, steps=3), policy)


@pytest.mark.parametrize(("mean", "spread"), [(5.123, 0), (4.5, 0.01), (5.5, 0.7)])
def test_a_targets_doses_keep_their_moments_on_the_grid(doses, mean, spread):
    log, found = target_matrices({"a": Constant(mean, spread)}, doses, np.ones(len(doses), bool), 0, 1)
    assert found["a"][0] @ log.grid == pytest.approx(mean, abs=1e-6)
    assert found["a"][0] @ (log.grid - mean) ** 2 == pytest.approx(spread**2, abs=0.005)


def test_a_long_log_s_band_follows_a_curve_that_turns_several_times():
    log, grid = dose_curve.log(20_000, seed=0), dose_curve.DOSES
    curve = poml.evaluate(log, action_kind="continuous", **LINEAR).dose_response(grid)
    errors = curve["value"] - dose_curve.true_curve()
    assert np.mean(errors**2) < 0.005
    assert np.mean(errors.abs() < 2 * curve["se"]) > 0.9
    assert curve["se"].mean() < 0.08


@pytest.mark.long
def test_the_dose_response_curve_and_a_dose_that_follows_the_observation(doses, tmp_path):
    simulator, rule = envs.Dosing(once=True), Function(lambda seen: 5 + 0.4 * seen[:, 0])
    result = poml.evaluate(doses, {"fixed": Constant(6), "rule": rule, "far": Constant(40)}, solver="linear")
    curve = result.dose_response([3.5, 5, 6, 6.5])
    truth = 2.8 - 0.2 * (curve["dose"] - 5) ** 2
    assert ((curve["value"] - truth).abs() < 3 * curve["se"]).all()
    assert 3 * curve["se"].max() < (curve["naive_value"] - truth).abs().max()
    assert (curve["value"] - truth).abs().max() < 0.5 * (curve["naive_value"] - truth).abs().max()
    assert curve["value"][2] == pytest.approx(result["fixed"].estimates["po_dr"].value, abs=0.01)
    found = result["rule"].estimates["po_dr"]
    assert abs(found.value - envs.true_value(simulator, rule, horizon=1).value) < 3 * found.se < 0.6
    assert "A dose above" in {each.code: each.message for each in result["far"].warnings}["poor_overlap"]
    assert result["fixed"].warnings == []
    with pytest.warns(UserWarning, match="outside the logged"):
        result.dose_response([40])
    result.save(tmp_path)
    loaded = poml.Result.load(tmp_path)
    assert loaded.dose_response().equals(result.dose_response())
    bridges = loaded["fixed"].bridges
    _, pi = target_matrices({"a": Constant(6), "b": Constant(40)}, doses, np.ones(len(doses), bool), 0, 1)
    values = bridges.value[0](bridges.inputs(doses)[0], torch.tensor(pi["a"])).sum(1)
    assert values.mean().item() == pytest.approx(result["fixed"].estimates["po_mql"].value, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["linear", SMALL], ids=["linear", "neural"])
def test_doses_over_time(solver):
    simulator = envs.Dosing()
    log, target = envs.collect(simulator, episodes=400, steps=10), simulator.own_target()
    found = poml.evaluate(log, target, gamma=0.7, solver=solver, folds=2, baselines=False).estimates["po_dr"]
    assert abs(found.value - envs.true_value(simulator, target, gamma=0.7, rollouts=5000).value) < 3 * found.se < 3
    with pytest.raises(poml.PomlError, match="exact dose. Over time that is not identified"):  # noqa: RUF043
        poml.evaluate(log, Constant(5), solver=solver)


def test_a_dose_is_never_guessed(doses):
    table = doses.to_frame()
    with pytest.raises(poml.PomlError, match="set `action_kind` to continuous"):
        poml.read_table(table)
    assert "`action_kind`" in poml.read_table(table.assign(action=(table["action"] * 50).round())).notes[-1]
    assert poml.read_table(table, action_kind="continuous").actions == doses.actions
    with pytest.raises(poml.PomlError, match="one column"):
        poml.read_table(table, action=["action", "obs_1"], action_kind="continuous")
    with pytest.raises(poml.PomlError, match="row 3.*dose of policy 'target' is missing"):  # noqa: RUF043
        poml.evaluate(table.assign(advice=[1, 2, None] * 1000), Chosen("advice"), action_kind="continuous")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the free memory")
def test_a_log_that_cannot_fit_is_refused_before_any_fit():
    log = poml.read_table(shaped_log(500_000, 1, 1000))
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (20 << 30, before[1]))
    try:
        with pytest.raises(poml.PomlError, match=r"needs at least \d+\.\d GB.*1,000 actions. Group the rare"):
            poml.evaluate(log, Constant())
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
