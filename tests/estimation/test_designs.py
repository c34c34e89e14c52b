"""Drop-out, clusters and sampling weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import poml
from poml.policies import Constant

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
    found = poml.evaluate(cohort(**missing), Constant(), gamma=gamma, horizon=horizon, **PLAIN).estimates["po_dr"]
    assert abs(found.value - risk(gamma, horizon or 100)) < 3 * found.se < 0.06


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
    [warning] = [
        w for w in poml.evaluate(log, Constant(1), covariates="rest", **PLAIN).warnings if "status" in w.message
    ]
    assert (warning.code, "site" in warning.message) == ("outcome_column", False)
