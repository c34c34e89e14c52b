"""Where the log cannot tell, the interval says so. Where it can, nothing is warned of."""

import numpy as np
import pandas as pd
import pytest

import poml
from poml import envs
from poml.estimators import po_dr
from poml.policies import Constant

PLAIN = {"solver": "linear", "baselines": False}


def decisions(rng, rows):
    """A hidden number with a noisy sign on each side, and a confounded action."""
    hidden = rng.normal(size=rows)
    signs = {"obs_w": rng.normal(hidden, 0.6), "proxy_z": rng.normal(hidden, 0.6)}
    return hidden, pd.DataFrame(signs | {"action": 1 * (rng.logistic(size=rows) < hidden)})


def codes(result):
    return [warning.code for warning in result.warnings]


def test_a_ward_that_was_never_treated_could_earn_anything():
    rng = np.random.default_rng(0)
    hidden, log = decisions(rng, 4000)
    log["cov_ward"] = np.where(rng.random(4000) < 0.2, "a", "b")
    log.loc[log["cov_ward"] == "a", "action"] = 0
    log["reward"] = 1.0 * (rng.random(4000) < 0.4 + 0.3 * log["action"] + 0.1 * np.tanh(hidden))
    result = poml.evaluate(log, {"always": Constant(1), "never": Constant(0)}, **PLAIN)

    low, high = result["always"].estimates["po_dr"].ci
    assert low < 0.8 * 0.7 < 0.8 * 0.7 + 0.2 < high < low + 0.5
    assert sum(result["always"].diagnostics["slack"]["overlap"].values()) == pytest.approx(0.2, abs=0.02)
    assert np.ptp(result["never"].estimates["po_dr"].ci) < 0.08
    assert 0.2 < np.ptp(result.difference("always", "never").ci) < 0.5
    by_ward = result.by("cov_ward").query("policy == 'always' and minus == ''").set_index("group")
    widths = by_ward["ci_high"] - by_ward["ci_low"]
    assert widths["a"] > 1 > 0.15 > widths["b"]


def pauses(after, episodes=4000):
    """After the action `after`, a patient pauses for a step 40% of the time, and is not treated then."""
    rng, rows, paused = np.random.default_rng(0), [], np.zeros(episodes, int)
    for step in range(8):
        hidden, row = decisions(rng, episodes)
        row["action"] = (rng.logistic(size=episodes) < hidden - 1.5) * (1 - paused)
        rows.append(row.assign(episode=range(episodes), step=step, cov_paused=paused, reward=rng.normal(hidden)))
        paused = 1 * ((row["action"] == after) & (paused == 0) & (rng.random(episodes) < 0.4))
    return pd.concat(rows)


@pytest.mark.parametrize(("task", "share"), [({"gamma": 0.9}, 0.36 / 1.36), ({"gamma": 1, "horizon": 3}, 0.64 / 3)])
def test_a_gap_counts_by_how_often_the_target_gets_there(task, share):
    never_reached = poml.evaluate(pauses(after=0), Constant(1), **task, **PLAIN)
    assert codes(never_reached) == []
    assert never_reached[None].diagnostics["slack"]["overlap"] == {"below": 0, "above": 0}

    log = pauses(after=1)
    often_reached = poml.evaluate(log, Constant(1), **task, **PLAIN)
    assert log["cov_paused"].mean() < 0.1
    assert often_reached[None].diagnostics["overlap"]["unsupported"] == pytest.approx(share, abs=0.04)


def test_an_action_that_is_merely_rare_in_a_tail_is_no_gap():
    for seed in range(20):
        log = envs.collect(envs.Zivich(), episodes=500, steps=1, seed=seed)
        result = poml.evaluate(log, {"always": Constant(1), "never": Constant(0)}, **PLAIN)
        assert result.overlap["supported"].all()


def test_rows_that_lack_both_readings_widen_the_interval():
    rng = np.random.default_rng(0)
    hidden, log = decisions(rng, 8000)
    log["reward"] = 1.0 * (rng.random(8000) < 0.5 + 0.45 * np.sign(hidden))
    log.loc[rng.random(8000) < 0.3, ["obs_w", "proxy_z"]] = np.nan
    result = poml.evaluate(log, Constant(1), missing="impute", **PLAIN)
    found = result.estimates["po_dr"]
    assert found.value - 0.5 > 3 * found.se
    assert found.ci[0] < 0.5 < found.ci[1] < found.ci[0] + 0.4


def test_no_success_at_all_gets_the_rule_of_three():
    log = decisions(np.random.default_rng(0), 300)[1].assign(action=1, reward=0.0)
    assert poml.evaluate(log, Constant(1), **PLAIN).estimates["po_dr"].ci == pytest.approx((0, 3 / 300), abs=5e-4)
    assert poml.evaluate(log.assign(reward=1.0), Constant(1), **PLAIN).estimates["po_dr"].ci == pytest.approx(
        (1 - 3 / 300, 1), abs=5e-4
    )


def test_a_reward_that_is_the_actions_cost_raises_no_alarm():
    log = envs.collect(envs.Process1d(), episodes=300, steps=10).to_frame()
    log["reward"] = -log["action"].astype(float)
    result = poml.evaluate(log, Constant(1), baselines=False)
    assert (result.estimates["po_dr"].value, codes(result)) == (pytest.approx(-20, abs=0.01), [])


def test_noise_at_the_edge_of_the_range_raises_no_alarm():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        hidden, log = decisions(rng, 2000)
        log["reward"] = log["action"] * (rng.logistic(size=2000) < hidden)
        assert codes(poml.evaluate(log, Constant(0), **PLAIN)) == []


def test_a_discount_near_1_keeps_the_interval_of_a_process_that_mixes_quickly():
    log = envs.collect(envs.binary(0.25), episodes=400, steps=20)
    truth = envs.true_value(envs.binary(0.25), Constant(), gamma=0.999).value
    usual, found = (poml.evaluate(log, Constant(), gamma=g, **PLAIN).estimates["po_dr"] for g in (0.9, 0.999))
    assert found.ci[0] < truth < found.ci[1]
    assert found.se < 1.5 * 100 * usual.se


def test_an_estimator_that_changes_its_batch_does_not_change_the_next_ones():
    def clipped(value, weight, batch):
        batch.reward.clamp_(max=0.0)
        return po_dr(value, weight, batch)

    log = envs.collect(envs.Process1d(), episodes=100, steps=10)
    found = poml.evaluate(log, Constant(1), estimators={"clipped": clipped, "plain": po_dr}, **PLAIN).estimates
    assert found["clipped"].value < found["plain"].value == pytest.approx(found["po_dr"].value)
