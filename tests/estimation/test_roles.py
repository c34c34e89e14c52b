"""poml tests which parts of the past are valid proxies, and fits under those that pass."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import poml
from poml import envs
from poml.estimation.roles.overidentification import hansen
from poml.policies import Constant, Function
from tests.levels import level_log, value_of_treating

PLAIN = {"solver": "linear", "baselines": False, "gamma": 0.9}
TRUSTING = {"fields": ["observation", "action", "reward"], "skip": 0, "earlier_actions": 0}
RIGHT = {
    "none": {},
    "next_reading": {"fields": ["observation", "action"]},
    "change_score": {"fields": ["observation", "action"]},
    "lasting_errors": {"skip": 1},
    "late_cost": {"earlier_actions": 2},
}


def changes(result):
    return {key: value for key, value in result[None].diagnostics["roles"].items() if value != TRUSTING[key]}


def test_hansens_statistic_is_chi_squared_under_valid_instruments_and_large_under_an_invalid_one():
    def j(seed, leak):
        state, noise, other, *errors = np.random.default_rng(seed).normal(size=(7, 600))
        instruments = np.column_stack([state + errors[0] + leak * noise, *(state + each for each in errors[1:])])
        outcome = 2 * state + other * np.abs(state)
        return hansen(outcome[:, None], (state + noise)[:, None], np.empty((600, 0)), instruments, np.ones((600, 1)))

    statistics, degrees = np.hstack([j(seed, 0) for seed in range(300)])
    assert degrees == pytest.approx(3)
    assert stats.kstest(statistics, stats.chi2(3).cdf).pvalue > 0.01
    assert j(0, 1)[0] > 30


@pytest.mark.parametrize("fault", RIGHT)
def test_the_default_takes_the_right_roles_and_says_so(fault):
    result = poml.evaluate(level_log(fault, 1000), Constant(1), **PLAIN | {"gamma": 0.7})
    assert changes(result) == RIGHT[fault]
    low, high = result.estimates["po_dr"].ci
    assert low < value_of_treating(fault, 0.7) < high < low + 1.5
    assert result.warnings == []
    assert sum("overrules that" in note for note in result.data["notes"]) == len(RIGHT[fault])


@pytest.mark.parametrize(
    ("fault", "by_hand", "advice"),
    [
        ("next_reading", {"proxy": poml.Proxy(fields=TRUSTING["fields"])}, "proxy.fields=[observation,action]"),
        ("lasting_errors", {"proxy": poml.Proxy(skip=0)}, "proxy.skip=1"),
        ("late_cost", {"earlier_actions": 0}, "earlier_actions=2"),
    ],
)
def test_what_the_user_set_stands_with_a_warning(fault, by_hand, advice):
    result = poml.evaluate(level_log(fault, 1000), Constant(1), **by_hand, **PLAIN)
    assert changes(result) == {}
    assert advice in {warning.code: warning.message for warning in result.warnings}["invalid_proxy"]
    assert abs(result.estimates["po_dr"].value - value_of_treating(fault)) > 2 * result.estimates["po_dr"].se


def test_two_faults_at_once_are_both_mended():
    log = level_log("next_reading", 1500)
    log["reward"] -= 0.5 * log.groupby("episode")["action"].shift(1, fill_value=0)
    result = poml.evaluate(log, Constant(1), **PLAIN)
    assert changes(result) == RIGHT["next_reading"] | {"earlier_actions": 1}
    assert ["only one kind of proxy is left" in warning.message for warning in result.warnings] == [True]


def test_errors_that_fade_slowly_take_all_past_observations_out():
    log, rng = level_log(episodes=3000), np.random.default_rng(1)
    errors = lfilter([0.6], [1, -0.7], rng.normal(size=(32, 3000)), axis=0)[20:]
    result = poml.evaluate(
        log.assign(obs_level=log["obs_level"] + errors.ravel()), Constant(1), **PLAIN | {"gamma": 0.7}
    )
    assert changes(result) == {"fields": ["action", "reward"]}
    low, high = result.estimates["po_dr"].ci
    assert low < value_of_treating(gamma=0.7) < high < low + 1


def test_a_lasting_trait_and_a_curved_reward_change_nothing():
    for process in (envs.FixedTrait(), envs.Control(3)):
        log = envs.collect(process, episodes=600, steps=15)
        assert changes(poml.evaluate(log, Constant(1), **PLAIN)) == {}


def test_a_reward_that_bends_the_other_way_under_each_action_changes_nothing():
    log = envs.collect(envs.Tangle(), episodes=1000, steps=30)
    assert changes(poml.evaluate(log, Constant(1), **PLAIN)) == {}


@pytest.mark.parametrize("number", [6, 22, 30])
def test_curved_readings_among_useless_ones_change_nothing(number):
    process = envs.Stages(number)
    log = envs.collect(process, episodes=process.episodes, steps=process.steps, seed=number).to_frame()
    useless = np.random.default_rng(0).normal(size=(len(log), 30))
    log = log.assign(**{f"obs_useless_{at}": column for at, column in enumerate(useless.T)})
    assert changes(poml.evaluate(log, Constant(1), **PLAIN)) == {}


def test_a_close_call_widens_the_interval_toward_the_rival():
    slacks = []
    for seed in range(8):  # the late cost is about as small as the test can tell
        result = poml.evaluate(level_log("late_cost", seed=seed, size=0.3), Constant(1), **PLAIN)
        if not changes(result):
            slacks.append(result[None].diagnostics["slack"]["roles"])
    assert 0.3 < max(slack["below"] for slack in slacks) < 3
    assert max(slack["above"] for slack in slacks) < 0.3


def test_it_works_with_a_horizon_with_memory_and_for_a_learner():
    log = level_log("next_reading", 3000, 3)
    short = poml.evaluate(log, Constant(1), **PLAIN | {"gamma": 1, "horizon": 2, "burn_in": 1})
    assert changes(short) == RIGHT["next_reading"]
    assert short.estimates["po_dr"].value == pytest.approx(value_of_treating(gamma=1, horizon=2), abs=0.2)

    log = level_log("next_reading", 1000)
    remembering = Function(lambda seen: np.ones(len(seen), int), memory=1)
    assert changes(poml.evaluate(log, remembering, burn_in=1, **PLAIN)) == RIGHT["next_reading"]
    assert changes(poml.learn(log, "linear", turns=1, **PLAIN).result) == RIGHT["next_reading"]


@pytest.mark.long
def test_it_works_with_an_encoder():
    log = level_log("lasting_errors", 1500)
    encoders = {"observation": lambda shape: poml.MLP(8)(shape[0])}
    assert changes(poml.evaluate(log, Constant(1), encoders=encoders, **PLAIN)) == RIGHT["lasting_errors"]
