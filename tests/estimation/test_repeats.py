import numpy as np
import pandas as pd
import pytest

import poml
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.estimation.checks.repeats import copied_readings
from poml.policies import Constant

ROWS = 1500


def bandit(noise=1.0, rows=ROWS, seed=0):
    """Two independent readings of a hidden state. Always treating earns 1."""
    rng = np.random.default_rng(seed)
    state = rng.normal(size=rows)
    action = (rng.random(rows) < 1 / (1 + np.exp(-2 * state))).astype(int)
    observation, proxy = state + noise * rng.normal(size=(2, rows))
    reward = action - 2 * state + 0.3 * rng.normal(size=rows)
    return pd.DataFrame({"obs_x": observation, "proxy_z": proxy, "action": action, "reward": reward})


def repeated(table):
    copies = copied_readings(Transitions.of(Design.of(poml.read_table(table, missing="impute"))))
    return {name: share for name, (_, share) in copies.items()}


def test_a_number_in_both_roles_would_miss_the_truth_and_is_refused():
    table = bandit()
    sound = poml.evaluate(table, Constant(1), solver="linear", baselines=False)
    table["proxy_z"] = table["obs_x"]
    with pytest.raises(poml.PomlError, match=r"'obs_x' and the proxy 'proxy_z'.*`trusted`"):
        poml.evaluate(table, Constant(1))
    copied = poml.evaluate(table, Constant(1), solver="linear", baselines=False, trusted=["obs_x"])
    low, high = sound.estimates["po_dr"].ci
    assert 0.3 < low < 1 < high < 1.7
    assert not sound.warnings
    assert copied.estimates["po_dr"].ci[1] < 0.6


@pytest.mark.parametrize(("share", "decimals"), [(1.0, 8), (0.5, 8), (0.1, 8), (0.5, 2), (1.0, 0), (0.998, 1)])
def test_the_share_of_copied_numbers_is_found(share, decimals):
    table = bandit().round(decimals)
    table["proxy_z"] = table["proxy_z"].mask(np.arange(ROWS) < share * ROWS, table["obs_x"])
    assert repeated(table) == {"obs_x": pytest.approx(share, abs=0.01)}


def test_a_copied_category_is_found():
    table = bandit()
    for name in ("obs_x", "proxy_z"):
        table[name] = np.where(table[name] > 0, "high", "low")
    assert repeated(table) == {}
    assert repeated(table.assign(proxy_z=table["obs_x"])) == {"obs_x": 1.0}


def test_a_copy_with_gaps_is_found():
    table = bandit().round(1)
    table.loc[::4, "obs_x"] = np.nan
    assert repeated(table.assign(proxy_z=table["obs_x"])) == {"obs_x": 0.75}


@pytest.mark.parametrize("noise", [1.0, 0.1, 0.02])
@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_two_sensors_that_agree_after_rounding_are_no_copy(noise, decimals):
    assert repeated(bandit(noise).round(decimals)) == {}


@pytest.mark.parametrize("rows", [30, 100, 500])
def test_a_small_log_gives_no_false_alarm(rows):
    for seed in range(10):
        assert repeated(bandit(0.05, rows, seed).round(2)) == {}


def test_a_shared_ceiling_that_few_rows_reach_is_no_copy():
    for seed in range(10):
        table = bandit(0.1, seed=seed)
        table[["obs_x", "proxy_z"]] = table[["obs_x", "proxy_z"]].clip(upper=1.8)
        assert repeated(table) == {}


def test_a_shared_floor_and_a_constant_are_no_copy():
    table = bandit(0.1)
    table[["obs_x", "proxy_z"]] = table[["obs_x", "proxy_z"]].clip(lower=1)
    assert repeated(table.assign(obs_unit=1.5, proxy_unit=1.5)) == {}


def test_rare_flags_that_coincide_are_no_copy():
    flag = 1.0 * (np.arange(ROWS) < 2)
    assert repeated(bandit().assign(obs_flag=flag, proxy_flag=flag)) == {}
