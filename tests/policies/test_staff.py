"""Policies that read the staff's choice, or a bandit's proxy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import poml
from poml import envs
from poml.policies import Chosen, Constant, Function, Lookup, Override, Probabilities, Scale, Shift
from tests.helpers import SMALL, values

PLAIN = {"solver": "linear", "baselines": False}
SOLVERS = pytest.mark.parametrize("solver", ["linear", SMALL], ids=["linear", "neural"])


@pytest.fixture(scope="module")
def table():
    """The drug adds 1 + u, and those with a high u get it."""
    rng = np.random.default_rng(0)
    u, w, z, e, x = rng.normal(size=(5, 4000))
    treated = rng.logistic(size=4000) < 1.5 * u
    columns = {"action": np.where(treated, "drug", "none"), "reward": treated * (1 + u) + u + e / 2}
    return pd.DataFrame(columns | {"obs_w": u + w / 2, "proxy_z": u + z / 2, "cov_x": x, "u": u})


def near(estimate, truth, width):
    return abs(estimate.value - truth) < 3 * estimate.se < width


@pytest.mark.long
def test_every_way_to_say_an_override_gives_its_value(table, tmp_path):
    high = table["obs_w"] > 1
    log = table.assign(flag=np.where(high, "drug", None), if_none=np.where(high, "drug", "none"), if_drug="drug")
    log = log.assign(n_drug=1.0 * high, n_none=1.0 * ~high, d_drug=1.0, d_none=0.0)
    policies = {
        "function": Function(lambda seen, action: np.where(seen[:, 0] > 1, "drug", action), reads_action=True),
        "rule": Override(lambda seen: np.where(seen["obs_w"] > 1, "drug", None)),
        "column": Override("flag"),
        "columns": Chosen({"none": "if_none", "drug": "if_drug"}, reads_action=True),
        "shares": Probabilities({"none": "n_", "drug": "d_"}, reads_action=True),
    }
    result = poml.evaluate(log, policies, **PLAIN)
    truth = np.mean((high | (table["action"] == "drug")) * (1 + table["u"]) + table["u"])
    assert near(result.estimates["po_dr"], truth, 0.15)
    assert len({round(each.estimates["po_dr"].value, 9) for each in result.policies.values()}) == 1
    result.save(tmp_path)
    assert poml.Result.load(tmp_path).by("action").equals(result.by("action"))


def test_a_lookup_table_may_have_the_logged_action_as_a_key(table):
    log = table.assign(obs_w=1 * (table["obs_w"] > 0)).drop(columns="cov_x")
    rows = [(seen, staff, "drug" if seen else staff) for seen in (0, 1) for staff in ("drug", "none")]
    rule = Lookup(pd.DataFrame(rows, columns=["obs_w", "logged_action", "action"]), reads_action=True)
    same = Override(lambda seen: np.where(seen["obs_w"] > 0, "drug", None))
    assert values(poml.evaluate(log, rule, **PLAIN)) == values(poml.evaluate(log, same, **PLAIN))


@pytest.mark.long
@SOLVERS
def test_the_effect_on_the_treated(table, solver):
    found = poml.evaluate(table, {"all": Constant("drug"), "no": Constant("none")}, solver=solver, baselines=False).by(
        "action"
    )
    effects = found[(found["policy"] == "all") & (found["minus"] == "no")]
    truths = 1 + table.groupby("action")["u"].mean()[effects["group"]].to_numpy()
    assert (abs(effects["value"] - truths) < 3 * effects["se"]).all()
    assert effects["se"].max() < 0.1 < np.ptp(truths) / 5


def test_a_rule_on_covariates_uses_every_row(table):
    rule, always = (
        Function(lambda seen: np.where(seen[:, 1] + np.sin(seen[:, 1]) > 0, "drug", "none")),
        Constant("drug"),
    )
    result = poml.evaluate(table, {"rule": rule, "always": always}, **PLAIN)
    found, bridges, log = result["rule"].estimates["po_dr"], result["rule"].bridges, poml.read_table(table)
    assert near(
        found, np.mean((table["cov_x"] > 0) * (1 + table["u"]) + table["u"]), 3 * result["always"].estimates["po_dr"].se
    )
    assert (
        result["rule"].diagnostics["penalties"][0][0]["noise"]
        == result["always"].diagnostics["penalties"][0][0]["noise"]
    )
    start = bridges.value[0](bridges.inputs(log)[0], torch.tensor(rule.probabilities(log).to_numpy())).sum(1)
    assert start.mean().item() == pytest.approx(result["rule"].estimates["po_mql"].value, abs=0.01)


def test_a_bandits_policy_may_read_the_proxy(table):
    rule = Function(lambda seen: np.where(seen[:, 0] > -1, "drug", "none"), reads_proxy=True)
    truth = np.mean((table["proxy_z"] > -1) * (1 + table["u"]) + table["u"])
    assert near(poml.evaluate(table, rule, **PLAIN).estimates["po_dr"], truth, 0.15)


@pytest.mark.long
@SOLVERS
@pytest.mark.parametrize(
    "task", [{"gamma": 0.8}, {"gamma": 1, "horizon": 3, "burn_in": 1}], ids=["stationary", "horizon"]
)
def test_a_shift_and_following_the_staff_over_time(solver, task):
    process, policies = envs.Dosing(), {"more": Shift(0.5, high=8), "same": Override()}
    result = poml.evaluate(
        envs.collect(process, episodes=500, steps=8), policies, solver=solver, baselines=False, folds=2, **task
    )
    assert near(
        result["more"].estimates["po_dr"], envs.true_value(process, policies["more"], rollouts=4000, **task).value, 2
    )
    assert near(result.difference("same"), 0, 1.5)


@pytest.mark.long
def test_a_column_made_from_the_logged_action_is_named(table):
    swapped = table.assign(advice=table["action"].map({"drug": "none", "none": "drug"}))
    assert "reads_action=True" in poml.evaluate(swapped, Chosen("advice"), **PLAIN).warnings[0].message
    said = poml.evaluate(swapped, Chosen("advice", reads_action=True), **PLAIN)
    assert said.warnings == []
    assert near(said.estimates["po_dr"], np.mean((table["action"] == "none") * (1 + table["u"]) + table["u"]), 0.2)
    doses = envs.collect(envs.Dosing(once=True), episodes=500).to_frame().assign(advice=lambda t: 0.9 * t["action"])
    assert poml.evaluate(doses, Chosen("advice"), action_kind="continuous", **PLAIN).warnings[0].code == "copied_action"


def test_what_is_not_identified_is_refused_by_name(table):
    both = table.assign(advice=np.where(table["obs_w"] > 0, "drug", table["action"]))
    doses = envs.collect(envs.Dosing(), episodes=30, steps=4)
    cases = [
        (both, Chosen("advice", reads_action=True), "follows the observation as well"),
        (
            table,
            Function(np.sign, columns=["obs_w", "proxy_z"], reads_proxy=True),
            "both the observation and the proxy",
        ),
        (table, Shift(1), "changes a dose"),
        (doses, Function(np.sign, reads_proxy=True), "only in a bandit"),
        (doses, Function(lambda seen, dose: dose + seen[:, 0], reads_action=True), "bridges for each choice"),
    ]
    for log, policy, message in cases:
        with pytest.raises(poml.PomlError, match=message):
            poml.evaluate(log, policy, **PLAIN)


def test_scale_keeps_to_its_limits():
    log = envs.collect(envs.Demand(), episodes=200)
    assert np.array_equal(Scale(0.7, low=10, high=20).doses(log)[0], (0.7 * log.dose).clip(10, 20))


@pytest.mark.parametrize(
    "words", [["env=dosing_once", "policy=shift", "policy.by=0.5"], ["env=bandit_tabular", "policy=override"]]
)
def test_from_the_command_line_with_the_true_value(cli, words):
    assert cli("train", *words, "solver=linear", "baselines=false", "env.episodes=1500", "hydra.run.dir=run")[0] == 0
    result = json.loads(Path("run/result.json").read_text())
    found = result["estimates"]["po_dr"]
    assert abs(found["value"] - result["truth"]["value"]) < 3 * found["se"] < 0.2
