"""Intervals that do not rest on the prior being right."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import poml
from poml import envs
from poml.estimation.inference.identification import Identification
from poml.estimation.inference.scores import Scores
from poml.policies import Constant

PLAIN = {"solver": "linear", "baselines": False}
PAY = np.array([5.0, 2.0, -3.0])
UNTREATED = np.array([[0.72, 0.28, 0], [0.02, 0.7, 0.28], [0, 0.02, 0.98]])
TREATED = np.array([[0.95, 0.05, 0], [0.3, 0.65, 0.05], [0, 0.3, 0.7]])


def three_stages(seed, left_alone, episodes=1500, steps=12):
    """Untreated patients drift to the last stage, where the staff leave only the share `left_alone` untreated."""
    rng, rows = np.random.default_rng(seed), []
    stage = rng.integers(3, size=episodes)
    for step in range(steps):
        label = np.where(rng.random(episodes) < 0.7, stage, (stage + rng.integers(1, 3, episodes)) % 3)
        treated = rng.random(episodes) > np.array([0.9, 0.5, left_alone])[stage]
        columns = {"obs_label": np.array(list("abc"))[label], "action": 1 * treated, "reward": rng.normal(PAY[stage])}
        rows.append(pd.DataFrame(columns).assign(episode=range(episodes), step=step))
        moves = np.where(treated[:, None], TREATED[stage], UNTREATED[stage])
        stage = (rng.random(episodes)[:, None] > moves.cumsum(1)[:, :2]).sum(1)
    return pd.concat(rows)


def never_treating(seed, left_alone):
    result = poml.evaluate(three_stages(seed, left_alone), Constant(0), gamma=0.9, **PLAIN)
    return result, np.linalg.solve(np.eye(3) - 0.9 * UNTREATED, PAY).mean()


def test_the_widened_interval_reaches_the_end_of_the_anderson_rubin_set():
    instrument, noise, other = np.random.default_rng(0).normal(size=(3, 2000))
    slopes, corrections = 0.5 + 0.5 * instrument, 1 + 4 * instrument + 3 * noise
    found = Identification.of(Scores(7 + corrections), Scores(7 + 0 * other), Scores(slopes), (-100, 100))
    grid = np.linspace(-5, 10, 3001)
    kept = grid[[abs(stats.ttest_1samp(corrections - t * slopes, 0).statistic) < 1.96 for t in grid]]
    assert found.widening * 1.96 * stats.sem(corrections) == pytest.approx(
        abs(kept - corrections.mean()).max(), abs=0.01
    )
    assert found.f_statistic == pytest.approx(stats.ttest_1samp(slopes, 0).statistic ** 2)


NOISE_PASSES = pytest.mark.xfail(strict=True, reason="A fault: noise passes for a first stage, so it misses.")


@pytest.mark.parametrize("seed", [pytest.param(0, marks=NOISE_PASSES), 1, 2])
def test_a_value_that_hangs_on_a_weak_direction_gets_a_wide_interval(seed):
    result, truth = never_treating(seed, left_alone=0.02)
    found, variance = result.estimates["po_dr"], result[None].diagnostics["variance"]
    assert found.value - truth > 5 * variance["scores"] ** 0.5, "the scores alone would miss by far"
    assert found.ci[0] < truth < found.ci[1]
    assert sum(variance.values()) == pytest.approx(found.se**2)
    assert "weak_identification" in [warning.code for warning in result.warnings]


def test_such_intervals_cover_at_their_stated_rate():
    """On about one log in 40, noise passes for a first stage. A 95% interval may miss one of these 20."""
    covered_and_warned = 0
    for seed in range(20):
        result, truth = never_treating(seed, left_alone=0.02)
        found, variance = result.estimates["po_dr"], result[None].diagnostics["variance"]
        assert found.value - truth > 4 * variance["scores"] ** 0.5, "the scores alone would miss by far"
        assert sum(variance.values()) == pytest.approx(found.se**2)
        is_warned = "weak_identification" in [warning.code for warning in result.warnings]
        covered_and_warned += is_warned and found.ci[0] < truth < found.ci[1]
    assert covered_and_warned >= 19


def test_the_same_process_with_overlap_gets_a_narrow_one(tmp_path):
    result, truth = never_treating(0, left_alone=0.5)
    found = result.estimates["po_dr"]
    assert abs(found.value - truth) < 2 * found.se < 10
    assert result.warnings == []
    result.save(tmp_path)
    stored = poml.Result.load(tmp_path)
    assert stored.difference("target", 0.0).se == pytest.approx(found.se)
    assert stored[None].diagnostics["calibration"]["interval"]["unseen_events"] > 1


def test_repeats_do_not_average_away_the_error_of_the_prior():
    clinic = envs.Clinic()
    log = envs.collect(clinic, episodes=100, steps=15)
    once, often = (poml.evaluate(log, clinic.own_target(), gamma=0.9, repeats=count, **PLAIN) for count in (1, 6))
    assert often[None].diagnostics["variance"]["prior"] > 0.6 * once[None].diagnostics["variance"]["prior"]
    assert often.estimates["po_dr"].se == pytest.approx(once.estimates["po_dr"].se, rel=0.3)


@pytest.mark.long
def test_useless_covariates_do_not_tighten_the_prior():
    clinic = envs.Clinic(sensors=3, n_actions=3)
    log = envs.collect(clinic, episodes=800, steps=20).to_frame()
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(800, 30))).add_prefix("cov_")
    plain, cluttered = (
        poml.evaluate(each, Constant(), gamma=0.9, **PLAIN) for each in (log, log.join(noise, on="episode"))
    )
    scales = [each[None].diagnostics["penalties"][0][0]["prior"]["curves, own"] for each in (plain, cluttered)]
    assert scales[1] > 0.6 * scales[0]
    assert cluttered.estimates["po_dr"].se == pytest.approx(plain.estimates["po_dr"].se, rel=0.25)


def curve_that_turns_twice(seed):
    """The fitted curve, and the true one."""
    hidden, *noise = np.random.default_rng(seed).normal(size=(5, 3000))
    dose, doses = hidden + noise[0], np.linspace(-1.5, 1.5, 20)
    columns = {"obs_w": hidden + noise[1] / 2, "proxy_z": hidden + noise[2] / 2, "action": dose}
    log = pd.DataFrame(columns | {"reward": 2 * np.sin(2 * dose) + hidden + noise[3] / 2})
    return poml.evaluate(log, action_kind="continuous", **PLAIN).dose_response(doses), 2 * np.sin(2 * doses)


@pytest.mark.xfail(strict=True, reason="A shortfall: the curve is 3.1 standard errors off at its worst dose.")
def test_a_curve_that_turns_twice_lies_in_its_band():
    curve, truth = curve_that_turns_twice(0)
    assert (abs(curve["value"] - truth) < 3 * curve["se"]).all()


@pytest.mark.long
def test_the_band_of_a_curve_that_turns_twice_covers_over_many_logs():
    inside = []
    for curve, truth in map(curve_that_turns_twice, range(30)):
        inside.append((curve["ci_low"] < truth) & (truth < curve["ci_high"]))
        assert curve["se"].max() < 0.15
    assert np.mean(inside) > 0.92


def test_equal_rewards_are_warned_of_unless_episodes_differ_in_length():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=300)
    log = pd.DataFrame({"obs_w": rng.normal(hidden), "proxy_z": hidden, "action": rng.random(300) < expit(hidden)})
    assert "constant_reward" in [
        each.code for each in poml.evaluate(log.assign(reward=0), Constant(1), **PLAIN).warnings
    ]
    survival = (
        envs.collect(envs.Clinic(), episodes=100, steps=20).to_frame().assign(reward=lambda t: 0 * t["reward"] + 1)
    )
    assert "constant_reward" not in [each.code for each in poml.evaluate(survival, Constant(), **PLAIN).warnings]
