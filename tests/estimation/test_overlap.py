"""Whether the log ever did what a target does, in rows like each one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import poml
from poml.policies import Chosen, Constant, Override, Shift

PLAIN = {"solver": "linear", "baselines": False}
BOTH = {"all": Constant(1), "none": Constant(0)}


def ward(never=lambda log: False, rows=3000):
    """Treating adds 1, except where the staff `never` treat: there it would take 4."""
    rng = np.random.default_rng(0)
    hidden, x, y = rng.normal(size=(3, rows))
    columns = {"obs_w": rng.normal(hidden, 0.6), "proxy_z": rng.normal(hidden, 0.6), "cov_x": x, "cov_y": y}
    log = pd.DataFrame(columns | {"cov_ward": rng.choice(list("abcdef"), rows)})
    action = (rng.random(rows) < expit(hidden + x / 2)) & ~np.array(never(log))
    return log.assign(action=1 * action, reward=rng.normal(action - hidden, 0.5))


def ward_a(log):
    return log["cov_ward"] == "a"


def message(result, policy=None):
    return {warning.code: warning.message for warning in result[policy].warnings}.get("missing_overlap")


@pytest.fixture(scope="module")
def result():
    return poml.evaluate(ward(ward_a), BOTH, by="ward", **PLAIN)


def test_a_group_that_was_never_treated_is_named_and_counted(result):
    rows = ward_a(ward()).sum()
    assert f"cov_ward is a: 0 of {rows} rows got action '1'" in message(result, "all")
    assert result["none"].warnings == []
    [gap] = result.overlap.query("not supported").to_dict("records")
    assert (gap["policy"], gap["rows"], gap["taken"], gap["share"]) == ("all", rows, 0, pytest.approx(rows / 3000))


def test_only_that_subgroup_is_in_doubt(result):
    effects = result.by("ward").query("policy == 'all' and minus == 'none'").set_index("group")
    assert effects["settled"].tolist() == [False] + [True] * 5
    assert effects["doubt"]["a"].startswith("0 of")


@pytest.mark.long
def test_the_report_draws_it_and_a_stored_result_keeps_it(result, cli):
    result.save("run")
    assert cli("report", "run")[0] == 0
    assert Path("run/report/overlap.png").exists()
    assert poml.Result.load("run").overlap.equals(result.overlap)


@pytest.mark.parametrize(
    ("never", "words"),
    [
        (lambda log: log["cov_x"] < -0.5, "cov_x ≤ -0."),
        (lambda log: log["cov_y"].between(0, 0.6), "cov_y"),
        (lambda log: log["cov_ward"].isin(["b", "e"]) & (log["cov_y"] > 0), "one of {b, e}"),
        (lambda log: log["cov_x"] < -1.3, "cov_x ≤ -1."),
        (lambda log: log["cov_x"] + log["cov_y"] < -0.5, "·cov_"),
    ],
    ids=["a threshold", "a band", "two conditions", "a tail", "a score"],
)
def test_other_regions_are_found_with_about_their_size(never, words):
    result = poml.evaluate(ward(never), Constant(1), **PLAIN)
    assert words in message(result)
    assert result[None].diagnostics["overlap"]["unsupported"] == pytest.approx(never(ward()).mean(), abs=0.08)


def test_small_groups_are_found_among_many():
    site = np.arange(3000) % 120
    result = poml.evaluate(
        ward(lambda log: site < 30).assign(cov_site=site), Constant(1), categorical=["cov_site"], **PLAIN
    )
    assert "and 25 more}: 0 of 750 rows" in message(result)


def test_a_course_that_nobody_got_is_named():
    rng, rows, given = np.random.default_rng(0), [], np.zeros(1000)
    for step in range(3):
        hidden = rng.normal(size=1000)
        action = (rng.random(1000) < expit(hidden)) & (given < 2)
        given = given + action
        columns = {"obs_w": rng.normal(hidden), "proxy_z": rng.normal(hidden), "reward": rng.normal(given - hidden)}
        rows.append(pd.DataFrame(columns).assign(action=1 * action, episode=range(1000), step=step))
    result = poml.evaluate(pd.concat(rows), BOTH, horizon=3, **PLAIN)
    assert ("the earlier count of" in message(result, "all"), message(result, "none")) == (True, None)


def test_a_target_that_keeps_to_the_log_is_not_warned_of_and_an_override_is():
    policies = {
        "elsewhere": Override(lambda seen: np.where(ward_a(seen), None, 1)),
        "there": Override(lambda seen: np.where(ward_a(seen), 1, None)),
    }
    result = poml.evaluate(ward(ward_a), policies, **PLAIN)
    assert (result["elsewhere"].warnings, "cov_ward is a" in message(result, "there")) == ([], True)
    assert poml.evaluate(ward(), BOTH, **PLAIN).overlap["supported"].all()


def test_trimming_answers_for_the_rest_and_says_so():
    log = ward(ward_a)
    result = poml.evaluate(log, BOTH, trim=True, **PLAIN)
    found = result.difference("all", "none")
    assert abs(found.value - 1) < 3 * found.se < 0.25
    assert found.settled
    assert f"only of the {(~ward_a(log)).sum():,} of 3,000 rows" in " ".join(str(result).split())


def test_trimming_is_refused_where_it_cannot_help():
    log = ward().assign(action=lambda log: 1 * (log["cov_x"] > 0))
    with pytest.raises(poml.PomlError, match="leaves next to no rows"):
        poml.evaluate(log, BOTH, trim=True, **PLAIN)
    with pytest.raises(poml.PomlError, match="is for a bandit"):
        poml.evaluate(poml.envs.collect(poml.envs.binary(), episodes=20, steps=5), Constant(), trim=True, **PLAIN)


@pytest.mark.long
def test_a_dose_between_two_clusters_is_warned_of_also_on_the_curve():
    log = ward().assign(action=lambda log: 2 + 10 * log["action"] + np.tanh(log["cov_y"] + log["obs_w"]))
    log = log.drop(columns="cov_y")
    policies = {"between": Constant(7), "shifted": Shift(4, high=12), "near": Constant(11.5), "usual": Constant()}
    result = poml.evaluate(log, policies, action_kind="continuous", **PLAIN)
    assert [bool(message(result, name)) for name in policies] == [True, True, False, False]
    with pytest.warns(UserWarning, match=r"never got a dose near \[7"):
        assert result.dose_response([2, 7, 12])["in_doubt"].tolist() == [False, True, False]


def test_a_column_that_follows_a_covariate_is_not_taken_for_a_copy_of_the_action():
    log = ward().assign(cov_may=lambda log: 1 * (log["cov_x"] > 0))
    log = log.assign(action=np.where(log["cov_may"], log["action"], 2), advice=np.where(log["cov_may"], 1, 2))
    honest, copied = (
        [warning.code for warning in poml.evaluate(each, Chosen("advice"), **PLAIN).warnings]
        for each in (log, log.assign(advice=(log["action"] + 1) % 3))
    )
    assert ("copied_action" in honest, "copied_action" in copied) == (False, True)
