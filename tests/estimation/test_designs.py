"""Drop-out, clusters and sampling weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import poml
from poml.policies import Chosen, Constant
from tests import crossing

PLAIN = {"solver": "linear", "baselines": False, "workers": 1}


def cohort(people=6000, length=5, frail_leave=0.2, skipped=0.0):
    """Actions do nothing. An event earns 1 and ends it, with a chance of 0.25 for the frail and 0.05 for the rest."""
    rng = np.random.default_rng(0)
    person, step = np.indices((people, length))
    frail = np.broadcast_to(rng.random((people, 1)) < 0.5, person.shape)
    event = rng.random(person.shape) < np.where(frail, 0.25, 0.05)
    gone = event | (rng.random(person.shape) < np.where(frail, frail_leave, 0.2 * (frail_leave > 0)))
    there = (gone.cumsum(1) - gone == 0) & ((step == 0) | (rng.random(person.shape) >= skipped))
    columns = {"episode": person, "step": step, "reward": event, "terminated": event, "cov_frail": frail}
    columns |= {name: rng.integers(2, size=person.shape) for name in ("action", "obs_a", "proxy_a")}
    return pd.DataFrame({name: 1 * values[there] for name, values in columns.items()})


def risk(gamma, steps):
    return sum(chance / 2 * (gamma * (1 - chance)) ** t for chance in (0.25, 0.05) for t in range(steps))


def test_with_random_drop_out_the_risk_is_kaplan_meiers():
    log = cohort()
    last = log.groupby("episode").last()
    times = stats.CensoredData.right_censored(last["step"] + 1, last["terminated"] == 0)
    expected = float(stats.ecdf(times).cdf.evaluate(5))
    result = poml.evaluate(log, Constant(), gamma=1, horizon=5, **PLAIN)
    assert [result.estimates["po_dr"].value, result.logged.value] == pytest.approx([expected] * 2, abs=0.008)


@pytest.mark.parametrize("missing", [{"frail_leave": 0.5}, {"frail_leave": 0, "skipped": 0.25}], ids=["leave", "gaps"])
@pytest.mark.parametrize(("gamma", "horizon"), [(1, 5), (0.8, None)])
def test_leaving_may_depend_on_what_was_logged(missing, gamma, horizon):
    found = poml.evaluate(cohort(7000, **missing), Constant(), gamma=gamma, horizon=horizon, **PLAIN).estimates["po_dr"]
    assert abs(found.value - risk(gamma, horizon or 100)) < 3 * found.se < 0.07


def test_with_no_discount_and_no_horizon_the_return_is_the_expected_length():
    result = poml.evaluate(cohort(3000, 30, 0).assign(reward=1), Constant(), gamma=1, **PLAIN)
    found = result.estimates["po_dr"]
    assert abs(found.value - (4 + 20) / 2) < 3 * found.se < 1.5
    assert result.to_dict()["diagnostics"]["possible_range"][1] < np.inf


def sites(count=30, size=40):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(count), size)
    u, w, z, e = rng.normal(size=(4, len(site)))
    columns = {"action": rng.integers(2, size=len(site)), "reward": rng.normal(size=count)[site] + e / 2}
    return pd.DataFrame(columns | {"obs_w": u + w, "proxy_z": u + z, "site": site})


def test_clusters_set_the_folds_and_the_standard_error(tmp_path):
    log = sites()
    alone, clustered = (poml.evaluate(log, Constant(), cluster=column, **PLAIN) for column in (None, "site"))
    expected = stats.sem(log.groupby("site")["reward"].mean())
    assert clustered.logged.se == pytest.approx(expected)
    assert 3 * alone.estimates["po_dr"].se < clustered.estimates["po_dr"].se == pytest.approx(expected, rel=0.2)
    clustered.save(tmp_path)
    assert poml.Result.load(tmp_path).to_dict() == clustered.to_dict()
    with pytest.raises(poml.PomlError, match=r"5 cluster.*too few for folds=3"):
        poml.evaluate(sites(5), Constant(), cluster="site", **PLAIN)


def test_a_weight_counts_like_so_many_copies():
    log = sites().assign(w=lambda t: np.where(t["reward"] > 0, 3, 1))
    exact = {"solver": poml.LinearSolver(features="linear", lam=0), "folds": 1, "baselines": False}
    weighted = poml.evaluate(log, Constant(1), weight="w", **exact)
    copied = poml.evaluate(log.loc[log.index.repeat(log["w"])], Constant(1), **exact)
    for name, estimate in weighted.estimates.items():
        assert estimate.value == pytest.approx(copied.estimates[name].value)
    assert weighted.logged.value == pytest.approx(np.average(log["reward"], weights=log["w"]))
    assert weighted.logged.se > copied.logged.se


@pytest.mark.parametrize("made", [lambda r: 1 * (r < 0), lambda r: np.where(r < 0, "died", "lived"), np.exp])
def test_a_covariate_made_from_the_outcome_is_named(made):
    log = sites().assign(status=lambda t: made(t["reward"]))
    with pytest.raises(poml.PomlError, match=r"'status' tells its own row's reward.*`ignore`.*`trusted`"):
        poml.evaluate(log, Constant(1), covariates="rest", **PLAIN)
    assert poml.evaluate(log, Constant(1), covariates="rest", trusted="status", **PLAIN).settings["trusted"] == [
        "status"
    ]
    with pytest.raises(poml.PomlError, match=r"`trusted` names 'statsu'.*status"):
        poml.evaluate(log, Constant(1), covariates="rest", trusted="statsu", **PLAIN)


def test_a_flag_with_a_very_large_effect_is_warned_of_until_it_is_trusted():
    log = once(2000).assign(cov_vip=1 * (np.arange(2000) < 30)).eval("reward = reward + 20 * cov_vip")
    assert "outcome_column" in [warning.code for warning in poml.evaluate(log, Constant(1), **PLAIN).warnings]
    assert poml.evaluate(log, Constant(1), trusted="cov_vip", **PLAIN).warnings == []


def test_a_flag_of_the_last_visit_is_not_taken_for_the_outcome():
    log = poml.envs.collect(poml.envs.Process1d(), episodes=50, steps=4).to_frame().dropna()
    log = log.assign(terminated=1 * (log["step"] == 3), cov_last=1 * (log["step"] == 3))
    assert poml.evaluate(log, Constant(1), **PLAIN).data["transitions"] == 200


def once(rows, shift=0.0):
    """One decision a row. Action 1 adds 1. A hidden level and `shift` drive both the action and the reward."""
    rng = np.random.default_rng(0)
    u, w, z, e = rng.normal(size=(4, rows))
    action = 1 * (rng.logistic(size=rows) < u + shift)
    return pd.DataFrame(
        {"action": action, "reward": action + u + shift + e / 2, "obs_w": u + w / 2, "proxy_z": u + z / 2}
    )


def codes(result):
    return [warning.code for warning in result.warnings]


def test_a_site_may_be_both_cluster_and_covariate():
    site = np.arange(2400) % 30
    log = once(2400, site % 2 * 3 - 1.5).assign(site=site, cov_site=[f"s{each}" for each in site])
    found = poml.evaluate(log, {"yes": Constant(1), "no": Constant(0)}, cluster="site", **PLAIN).difference("yes", "no")
    assert abs(found.value - 1) < 3 * found.se < 0.3


def test_categories_that_the_training_folds_lack_are_warned_of():
    log = once(600).assign(cov_id=[f"p{each}" for each in range(600)])
    assert "unseen_categories" in codes(poml.evaluate(log, Constant(1), categorical=["cov_id"], **PLAIN))


def test_drop_out_that_the_weights_cannot_balance_is_warned_of():
    log = once(4000)
    some, all_high = (log["obs_w"] > 0.5) & (np.arange(4000) % 2 == 0), log["obs_w"] > 0.5
    mended, lost = (
        poml.evaluate(log.assign(reward=log["reward"].mask(gone)), Constant(1), **PLAIN) for gone in (some, all_high)
    )
    assert (codes(mended), "uneven_drop_out" in codes(lost)) == ([], True)
    assert abs(mended.estimates["po_dr"].value - 1) < 3 * mended.estimates["po_dr"].se < 0.15
    complete_cases = log["reward"][~some].mean()
    truth = log["reward"].mean()
    assert abs(mended.logged.value - truth) < 3 * mended.logged.se < abs(complete_cases - truth)


def test_readings_that_are_missing_together_are_warned_of():
    log, gaps = once(3000), np.random.default_rng(1).random((2, 3000)) < 0.3
    apart, together = (
        log.assign(obs_w=log["obs_w"].mask(gaps[0]), proxy_z=log["proxy_z"].mask(own)) for own in gaps[::-1]
    )
    assert codes(poml.evaluate(apart, Constant(1), missing="impute", **PLAIN)) == []
    assert "missing_together" in codes(poml.evaluate(together, Constant(1), missing="impute", **PLAIN))


def test_one_more_visit_weighs_no_more_than_the_rest():
    log = crossing.table((), 1000, 0)
    plain, longer = (log[(log["step"] < 5) | (log["id"] == who)] for who in (-1, 7))
    before, after = (poml.evaluate(each, Constant(), episode="id", gamma=0.8, **PLAIN) for each in (plain, longer))
    assert after.estimates["po_dr"].se < 1.1 * before.estimates["po_dr"].se
    assert after.logged.value == pytest.approx(before.logged.value, abs=0.1 * before.logged.se)


def test_the_logged_return_has_the_error_of_its_extrapolated_tail():
    """With independent rewards of spread 1, the mean of n of them errs by 1/√n, and the return by that over 1 − γ."""
    log = crossing.table((), 300, 0).assign(reward=np.random.default_rng(1).normal(size=1800))
    equal, decayed = (
        poml.evaluate(log, Constant(), episode="id", step_decay=each, **PLAIN).logged for each in (1.0, 0.5)
    )
    assert 20 / 1500**0.5 < equal.se < 20 / 600**0.5
    assert equal == decayed


def test_sampling_weights_reach_the_diagnostics_and_the_public_scores():
    log = once(2000).assign(w=np.where(np.arange(2000) < 3, 3000.0, 1.0))
    assert poml.evaluate(log, Constant(1), weight="w", **PLAIN)[None].diagnostics["effective_sample_size"] < 10
    batch = poml.sampling.Batch.from_log(poml.read_table(log.assign(action=1), weight="w"), Constant(1))
    scores = poml.estimators.po_dr(batch.pi * 0, batch.reward * 0 + 1, batch)
    assert float(scores.mean()) == pytest.approx(np.average(log["reward"], weights=log["w"]))


@pytest.mark.parametrize(
    "allowed", [None, {1: "cov_may"}, lambda seen: {1: seen["cov_may"] == 1}], ids=["unsaid", "column", "function"]
)
def test_a_target_that_heeds_a_contraindication_loses_nothing(allowed):
    log, may = once(3000), 1 * (np.arange(3000) % 4 > 0)
    barred = log.assign(
        cov_may=may, advice=may, action=log["action"] * may, reward=log["reward"] - log["action"] * (1 - may)
    )
    result = poml.evaluate(barred, Chosen("advice"), allowed=allowed, **PLAIN)
    found = result.estimates["po_dr"]
    assert result.warnings == []
    assert abs(found.value - 0.75) < 3 * found.se < 3.3 * poml.evaluate(log, Constant(1), **PLAIN).estimates["po_dr"].se
    if allowed:
        with pytest.raises(poml.PomlError, match="takes '1', which is not allowed here"):
            poml.evaluate(barred, Constant(1), allowed=allowed, **PLAIN)
