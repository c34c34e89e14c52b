import numpy as np
import pytest

import poml
from poml import envs
from poml.policies import Constant, Lookup, Sigmoid
from tests.helpers import table_of, values

PLAIN = {"baselines": False, "solver": "linear"}


@pytest.fixture(scope="module")
def table():
    return table_of(envs.Process1d(), Sigmoid(), episodes=150, steps=30)


@pytest.mark.parametrize("features", ["linear", "fourier", "nystrom"])
@pytest.mark.parametrize("form", ["pi_g+h", "pi_g", "h"])
def test_the_three_estimators_coincide_without_regularisation(table, features, form):
    solver = poml.LinearSolver(lam=0, features=features, n_features=4, form=form)
    dr, mql, mwl = values(poml.evaluate(table, solver=solver, folds=1, baselines=False))
    assert [mql, mwl] == pytest.approx([dr, dr], rel=1e-7)


def test_with_full_observation_the_estimator_is_lstdq():
    table = table_of(envs.noisy_obs(epsilon=0), Lookup([[0.3, 0.7], [0.6, 0.4], [0.5, 0.5]]), episodes=60, steps=20)
    state, pi = table["obs_0"].to_numpy(int), table[["prob_0", "prob_1"]].to_numpy()
    expected_features = (np.eye(3)[state][:, :, None] * pi[:, None, :]).reshape(-1, 6)
    rows = np.flatnonzero(table["action"].notna())
    features = np.eye(6)[2 * state[rows] + table["action"].cat.codes.to_numpy()[rows]]
    q = np.linalg.solve(features.T @ (features - 0.9 * expected_features[rows + 1]), features.T @ table["reward"][rows])
    lstdq = (expected_features[table["step"] == 0] @ q).mean()
    result = poml.evaluate(
        table.assign(proxy_0=state),
        gamma=0.9,
        solver=poml.LinearSolver(lam=0),
        folds=1,
        proxy=poml.Proxy(lags=0),
        step_decay=1,
    )
    del result.estimates["two_stage"]  # it is a line in the state, and no table
    assert values(result) == pytest.approx([lstdq] * 7, rel=1e-8)


@pytest.mark.long
def test_error_falls_as_one_over_root_n():
    rmse, se = [], []
    for episodes in (100, 900):
        logs = (envs.collect(envs.noisy_obs(), episodes=episodes, steps=20, seed=seed) for seed in range(16))
        found = [poml.evaluate(log, Lookup([0, 0, 1]), folds=2, **PLAIN).estimates["po_dr"] for log in logs]
        rmse.append(np.sqrt(np.mean([(each.value - 32.466544) ** 2 for each in found])))
        se.append(np.mean([each.se for each in found]))
    assert 1.8 < rmse[0] / rmse[1] < 5
    assert se[0] / se[1] == pytest.approx(3, rel=0.2)


def test_shifts_and_scales_move_the_estimate_as_the_algebra_says(table):
    base = poml.evaluate(table, solver="linear")
    moved = poml.evaluate(table.assign(reward=1000 * table["reward"] - 7e4), solver="linear")
    assert (np.array(values(moved)) + 7e4 / 0.05) / 1000 == pytest.approx(values(base), rel=1e-4)
    assert moved.estimates["po_dr"].se == pytest.approx(1000 * base.estimates["po_dr"].se, rel=1e-3)
    units = poml.evaluate(table.assign(obs_0=1e9 + 1e3 * table["obs_0"]), solver="linear")
    assert values(units) == pytest.approx(values(base), rel=1e-4)


@pytest.mark.parametrize("lam", [0, 1])
def test_a_constant_reward_and_a_constant_column_give_the_plain_answer(table, lam):
    result = poml.evaluate(table.assign(reward=table["reward"] * 0 + 2, obs_1=0.1), solver=poml.LinearSolver(lam=lam))
    assert values(result) == pytest.approx([40] * 8)
    assert "misfit" not in [warning.code for warning in result.warnings]


def test_a_singular_system_and_too_few_episodes_name_their_cause(table):
    with pytest.raises(poml.PomlError, match="singular: the target policy takes no action that the log took"):
        poml.evaluate(table, Constant("new"), solver=poml.LinearSolver(lam=0, form="pi_g"))
    with pytest.raises(poml.PomlError, match=r"3 usable episode.*folds=3"):
        poml.evaluate(table[table["episode"] < 3], **PLAIN)


def test_right_heart_catheterisation(shared_data):
    roles = {"proxies": ["pafi1", "paco21"], "observations": ["ph1", "hema1"], "covariates": "rest"}
    policies = {"always": Constant("RHC"), "never": Constant("No RHC")}
    solver = poml.LinearSolver(lam=0, features="linear")
    result = poml.evaluate(
        shared_data / "rhc.csv", policies, action="swang1", reward="days", solver=solver, folds=1, **roles
    )
    assert [result[name].estimates["po_dr"].value for name in policies] == pytest.approx([22.0841, 24.0633], abs=1e-3)
    assert result.difference("always", "never").se == pytest.approx(0.5, abs=0.1)
