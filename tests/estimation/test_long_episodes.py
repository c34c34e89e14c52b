"""One or a few long episodes, which are cross-fitted over blocks of time."""

import numpy as np
import pandas as pd
import pytest

import poml
from poml.policies import Constant
from tests.levels import level_log, value_of_treating

PLAIN = {"solver": "linear", "baselines": False, "gamma": 0.8}
TRUTH = value_of_treating(gamma=0.8)


@pytest.mark.parametrize("episodes", [1, 3])
def test_the_value_is_that_of_starting_anywhere_in_the_log(episodes, tmp_path):
    log = level_log(episodes=episodes, steps=9000 // episodes)
    result = poml.evaluate(log, Constant(1), **PLAIN)
    low, high = result.estimates["po_dr"].ci
    assert low < TRUTH < high < low + 2
    assert result.logged.value == pytest.approx(log["reward"].mean() / 0.2, abs=2 * result.logged.se)
    assert (result.data["episodes"], result.warnings) == (episodes, [])
    assert any("blocks of time" in note and "picked at random" in note for note in result.data["notes"])
    result.save(tmp_path)
    assert poml.Result.load(tmp_path).difference("target") == result.difference("target")


@pytest.mark.long
def test_the_intervals_cover_and_are_not_much_wider_than_the_errors():
    logs = (level_log(episodes=1, steps=4000, seed=seed) for seed in range(30))
    found = [poml.evaluate(log, Constant(1), **PLAIN).estimates["po_dr"] for log in logs]
    assert sum(each.ci[0] < TRUTH < each.ci[1] for each in found) >= 27
    assert np.median([each.se for each in found]) < 1.7 * np.std([each.value for each in found])


def test_the_starts_do_not_line_up_with_a_cycle():
    log = level_log(episodes=1, steps=5000)
    log["cov_day"] = (log["step"] % 5).map("day {}".format)
    log["reward"] += 3 * (log["cov_day"] == "day 0")
    low, high = poml.evaluate(log, Constant(1), **PLAIN).estimates["po_dr"].ci
    assert low < TRUTH + 3 / 5 / 0.2 < high < low + 2


def test_a_long_pause_and_a_few_stubs_change_little():
    log = level_log(episodes=1, steps=5000)
    log.loc[2500:, "step"] += 100_000
    stubs = level_log(episodes=6, steps=3).eval("episode = episode + 1")
    low, high = poml.evaluate(pd.concat([log, stubs]), Constant(1), ends="cut_off", **PLAIN).estimates["po_dr"].ci
    assert low < TRUTH < high < low + 2


@pytest.mark.parametrize("episodes", [1, 10])
def test_a_learner_is_valued_on_the_end_of_each_episode(episodes):
    log = level_log(episodes=episodes, steps=6000 // episodes)
    found = poml.learn(log, "linear", turns=2, **PLAIN)
    assert found.policy.predict(log).mean() > 0.9
    assert found.result.data["transitions"] == 1500 - episodes


@pytest.mark.parametrize(("steps", "task"), [(100, {}), (1000, {"horizon": 5, "burn_in": 1})])
def test_a_short_episode_or_a_horizon_is_refused(steps, task):
    with pytest.raises(poml.PomlError, match="no horizon and they have 200 rows"):
        poml.evaluate(level_log(episodes=1, steps=steps), Constant(1), **task, **PLAIN)
