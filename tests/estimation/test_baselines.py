"""Two-stage least squares, DR on the history, and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import torch

import poml
from poml import envs
from poml.estimation.bootstrap import resampled
from poml.policies import Constant, Sigmoid

BOTH = {"all": Constant(1), "none": Constant(0)}


def bandit(rows=2000):
    """Treating is worth 1. Two proxies of unequal quality show the hidden number."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=rows)
    signs = {name: rng.normal(hidden, noise) for name, noise in (("obs_w", 1), ("proxy_a", 0.7), ("proxy_b", 2))}
    log = pd.DataFrame(signs).assign(action=1 * (rng.logistic(size=rows) < 1.5 * hidden))
    return log.assign(reward=log["action"] + rng.normal(2 * hidden))


def test_two_stage_is_the_textbook_estimate_with_its_sandwich():
    log = bandit()
    treated = log[log["action"] == 1]
    x, z = (np.column_stack([np.ones(len(treated)), treated[names]]) for names in (["obs_w"], ["proxy_a", "proxy_b"]))
    fitted = z @ np.linalg.lstsq(z, x)[0]
    slopes = np.linalg.solve(fitted.T @ x, fitted.T @ treated["reward"])
    mean = np.array([1, log["obs_w"].mean()])
    influences = (log["obs_w"] - mean[1]) * slopes[1] / len(log)
    influences[treated.index] += fitted @ np.linalg.solve(fitted.T @ x, mean) * (treated["reward"] - x @ slopes)

    as_baseline = poml.evaluate(log, Constant(1), solver="linear").estimates["two_stage"]
    as_solver = poml.evaluate(log, Constant(1), solver="two_stage", folds=1, baselines=False).estimates["po_dr"]
    for found in (as_baseline, as_solver):
        assert (found.value, found.se) == pytest.approx((mean @ slopes, np.linalg.norm(influences)), rel=1e-3)


def test_the_history_removes_some_of_the_bias_and_two_stage_all():
    found = poml.evaluate(bandit(6000), Constant(1), solver="linear").estimates
    assert found["dr"].value - 0.1 > found["history_dr"].value > 1 + 3 * found["history_dr"].se
    assert abs(found["two_stage"].value - 1) < 3 * found["two_stage"].se < 0.25


def test_with_the_state_in_its_history_ordinary_dr_is_right():
    log = envs.collect(envs.FixedTrait(), episodes=600, steps=8).to_frame()
    log["proxy_0"] = log.groupby("episode")["reward"].transform("mean") > 0.95  # that is the trait, but for chance
    found = poml.evaluate(log, Constant(1), solver="linear", gamma=0.5, trusted="proxy_0").estimates
    assert abs(found["history_dr"].value - 2) < 3 * found["history_dr"].se < 0.2 < found["dr"].value - 2


def test_a_wide_log_goes_without_two_stage_and_says_so(monkeypatch):
    monkeypatch.setattr("poml.estimation.fitting.two_stage.MOST_COEFFICIENTS", 1)
    result = poml.evaluate(bandit(200), Constant(1), solver="linear")
    assert ("two_stage" in result.estimates, "two_stage was left out" in str(result)) == (False, True)


def test_a_resample_keeps_episodes_and_clusters_whole():
    table = envs.collect(envs.Process1d(), episodes=30, steps=4).to_frame()
    log = poml.read_table(table.assign(site=table["episode"] // 3, w=1 + table["episode"]), cluster="site", weight="w")
    again = resampled(log, np.random.default_rng(0))
    assert (again.count, set(np.bincount(again.cluster) % 3)) == (30, {0})
    originals = np.searchsorted(log.weight, again.weight)
    assert len(set(originals)) < 30
    assert np.array_equal(
        again.observations.to_numpy().reshape(30, -1), log.observations.to_numpy().reshape(30, -1)[originals]
    )


class Shaky(poml.Solver):
    """Its value bridge is off by a random amount, and it has no weights. So its scores show none of its error."""

    def fit(self, train):
        value, weight = (torch.nn.Linear(x.shape[1], train.actions) for x in (train.observation, train.proxy))
        for parameter in (*value.parameters(), *weight.parameters()):
            torch.nn.init.zeros_(parameter)
        torch.nn.init.constant_(value.bias, 1 + float(torch.randn(())))
        return value, weight


def test_the_bootstrap_finds_the_error_that_the_scores_hide_and_is_stored(tmp_path):
    options = {"solver": Shaky(), "folds": 1, "baselines": False}
    plain, boot = (poml.evaluate(bandit(100), BOTH, bootstrap=count, **options) for count in (0, 16))
    found = boot.estimates["po_dr"]
    assert (found.value, plain.estimates["po_dr"].se) == pytest.approx((plain.estimates["po_dr"].value, 0), abs=1e-6)
    assert 0.6 < found.se < 1.5
    assert found.ci[1] - found.value == pytest.approx(2.131 * found.se, rel=1e-3)  # Student's, for 16 refits
    refits = [np.array(boot[name].diagnostics["bootstrap"]["po_dr"]) for name in BOTH]
    assert boot.difference("all", "none").se == pytest.approx((refits[0] - refits[1]).std(ddof=1), abs=1e-6)
    assert boot.difference("all").se > 0.6
    boot.save(tmp_path)
    assert poml.Result.load(tmp_path).difference("all") == boot.difference("all")


def test_a_resample_with_too_few_clusters_is_drawn_again():
    table = bandit(120).assign(site=np.arange(120) % 6)
    result = poml.evaluate(table, BOTH, cluster="site", solver="linear", folds=2, bootstrap=10, baselines=False)
    assert len(result["all"].diagnostics["bootstrap"]["po_dr"]) == 10
    assert "drawn again" in result.data["notes"][-1]


def test_the_bootstrap_never_narrows_and_refuses_what_it_cannot_resample():
    log = envs.collect(envs.Process1d(), episodes=40, steps=6)
    plain, boot = (poml.evaluate(log, Sigmoid(), solver="linear", folds=2, bootstrap=count) for count in (0, 3))
    assert boot.estimates["po_dr"].se >= plain.estimates["po_dr"].se
    assert boot.estimates["dr"] == plain.estimates["dr"]
    with pytest.raises(poml.PomlError, match="no spread"):
        poml.evaluate(log, Sigmoid(), bootstrap=1)
    with pytest.raises(poml.PomlError, match="too few"):
        poml.evaluate(envs.collect(envs.Process1d(), episodes=1, steps=400), Sigmoid(), bootstrap=5)
