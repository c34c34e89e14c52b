"""One decision: barred actions, budgets, and a printed rule that a person can follow."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import poml
from poml.learning.budget import prices_for
from poml.learning.decision import decide

KINDS = ["tree", "linear"]


def holds(condition, row):
    if either := re.fullmatch(r"\((.*) or missing\)", condition):
        return pd.isna(row[condition[1:].split()[0]]) or holds(either[1], row)
    name, test = condition.split(" ", 1)
    if test.endswith("missing"):
        return pd.isna(row[name]) == (test == "is missing")
    if pd.isna(row[name]):
        return False
    if test[0] in ">≤":
        return (row[name] > float(test[2:])) == (test[0] == ">")
    denied, levels = re.fullmatch(r"is (not |none of |one of |)\{?(.*?)\}?", test).groups()
    return (row[name] in levels.split(", ")) != denied.startswith("no")


def total(text, row):
    offset, *terms = re.split(r" (?=[+-][\d.e-]+·)", text)
    value = float(offset)
    for slope, name in (term.split("·") for term in terms):
        value += float(slope) * (holds(name[1:-1], row) if name[0] == "[" else np.nan_to_num(row[name]))
    return value


def by_hand(text, row, barred=()):
    """Follows a printed rule, with nothing of poml's."""
    lines = text.splitlines()
    for names, where in re.findall(r"^never (.*) where (.*), as the log", text, re.MULTILINE):
        barred = [*barred, *names.split(" or ")] if all(holds(each, row) for each in where.split(" and ")) else barred
    if two := re.fullmatch(r"(\S+) if (.*) > 0, else (\S+)", lines[0]):
        ranking = [two[1], two[3]][:: 1 if total(two[2], row) > 0 else -1]
    elif lines[0] == "the action with the highest score:":
        scores = dict(line.split(": ") for line in lines[1:] if ": " in line)
        ranking = sorted(scores, key=lambda name: -total(scores[name], row))
    else:
        leaves = (line.split(": ") for line in lines if ": " in line)
        [advice] = (
            then for way, then in leaves if way == "always" or all(holds(each, row) for each in way[3:].split(" and "))
        )
        ranking = re.split("; where that is ruled out, |, and then ", advice)
    return next(action for action in ranking if action not in barred)


def assert_followed(policy, log):
    text, rows = repr(policy), log.to_dict("records")
    barred = [[name[3:] for name, flag in row.items() if name.startswith("ok_") and not flag] for row in rows]
    assert [by_hand(text, *each) for each in zip(rows, barred, strict=True)] == list(policy.predict(log)), text


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_rule_reads_years_missing_values_and_many_categories(patients, learn, kind):
    def gain(log):
        is_odd = log["cov_shop"].str[-1].astype(int) % 2
        return np.where(log["cov_lab"].isna(), -2, 2.0 * is_odd + 2 * (log["cov_year"] >= 2020) - 3)

    log = patients(
        lambda log: {"treat": gain(log), "wait": 0},
        rows=3000,
        cov_year=lambda log, rng: rng.integers(2014, 2026, len(log)),
        cov_lab=lambda log, rng: np.where(rng.random(len(log)) < 0.3, np.nan, rng.normal(50, 10, len(log))),
        cov_shop=lambda log, rng: [f"s{each}" for each in rng.integers(24, size=len(log))],
    )
    policy = learn(log, kind, missing="impute").policy
    assert_followed(policy, log)
    assert np.mean((policy.predict(log) == "treat") * gain(log)) > 0.6 * np.mean(gain(log).clip(0))
    assert (policy.predict(log.assign(cov_lab=np.nan)) == "wait").mean() > 0.85


@pytest.mark.parametrize("kind", KINDS)
def test_the_next_best_action_stands_in_whatever_the_names(patients, learn, kind):
    log = patients(
        lambda log: {"a": -2, "b": 1 + log["cov_x"], "c": 0},
        may=lambda log: log[["ok_a", "ok_b", "ok_c"]],
        ok_a=lambda log, rng: True,
        ok_b=lambda log, rng: rng.random(len(log)) < 0.6,
        ok_c=lambda log, rng: True,
    )
    policy = learn(log, kind, allowed="ok_").policy
    advice = policy.predict(log)
    assert set(advice[~log["ok_b"]]) == {"c"}
    assert (advice == "b")[log["ok_b"] & (log["cov_x"] > -0.5)].mean() > 0.95
    assert_followed(policy, log)
    renamed = log.assign(action=log["action"].map({"a": "c", "b": "a", "c": "b"}), ok_a=log["ok_b"], ok_b=True)
    again = learn(renamed, kind, allowed="ok_").policy.predict(renamed)
    assert np.mean(pd.Series(again).map({"c": "a", "a": "b", "b": "c"}) == advice) > 0.995


@pytest.mark.long
@settings(max_examples=6)
@given(st.sampled_from([*KINDS, "network"]), st.lists(st.floats(0, 0.4), min_size=3, max_size=3), st.integers(0, 99))
def test_limits_hold_for_random_budgets_and_masks(patients, learn, kind, budgets, seed):
    flags = {f"ok_{name}": lambda log, rng: rng.random(len(log)) < rng.uniform(0.5, 1.2) for name in "abc"}
    log = patients(
        lambda log: {"a": 2 + 0.1 * log["cov_x"], "b": 2, "c": 1 + log["cov_x"], "none": 0},
        rows=800,
        seed=seed,
        may=lambda log: log.filter(like="ok_").assign(none=True),
        **flags,
    )
    found = learn(log, kind, budget=dict(zip("abc", budgets, strict=True)), allowed="ok_", depth=2)
    advice = found.policy.predict(log)
    for name, budget in zip("abc", budgets, strict=True):
        assert np.mean(advice == name) <= budget
        assert log[f"ok_{name}"][advice == name].all()
    if sum(budgets) < 0.6:
        assert np.mean(advice == "a") > budgets[0] - 0.05
    if kind != "network":
        assert_followed(found.policy, log)


def test_prices_earn_what_the_linear_programme_does():
    rng = np.random.default_rng(0)
    scores, targets = rng.normal([2, 2, 2, 1, 0], [0.1, 0.1, 1, 1, 0.1], (300, 5)), np.array([0.1, 0.2, 0.1, 0.3, 1])
    is_open = (rng.random(scores.shape) < 0.8) | (targets == 1)
    chosen = decide(scores - prices_for(scores, is_open, targets), is_open)
    one_each, shares = np.kron(np.eye(300), np.ones(5)), np.tile(np.eye(5), 300) / 300
    best = linprog(
        -scores.ravel(), shares, targets, one_each, np.ones(300), [(0, each) for each in 1.0 * is_open.ravel()]
    )
    assert scores[np.arange(300), chosen].sum() == pytest.approx(-best.fun, rel=0.01)
    assert (np.bincount(chosen) / 300 < targets + 0.01).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reads", [["cov_ward"], ["cov_ward", "cov_x"]], ids=["by lot", "by another column"])
def test_a_budget_is_used_where_the_best_group_is_larger(patients, learn, kind, reads):
    log = patients(lambda log: {"treat": 1 + 2 * (log["cov_ward"] == "east"), "wait": 0}, rows=2000)
    policy = learn(log, kind, reads=reads, budget={"treat": 0.2}, depth=1).policy
    for treated in (policy.predict(log) == "treat", policy.predict_proba(log)["treat"]):
        assert 0.18 < treated.mean() <= 0.2
        assert not treated[log["cov_ward"] != "east"].any()
    assert ("lot" in repr(policy)) == (len(reads) == 1)
    assert_followed(policy, log.assign(lot=np.linspace(0, 1, len(log))))


@pytest.mark.parametrize("kind", KINDS)
def test_a_budget_that_cannot_hold_is_the_first_line(patients, learn, kind):
    log = patients(
        lambda log: {"treat": 1, "wait": 0},
        may=lambda log: np.column_stack([np.ones(len(log), bool), log["cov_ward"] != "east"]),
    )
    found = learn(log, kind, budget={"treat": 0.1})
    assert " ".join(repr(found).split()).startswith("The budget of 0.1 for treat does not hold: 3")
    assert "the log took no other action" in " ".join(repr(found).split())
    assert not found.improves
    assert ((found.policy.predict(log) == "treat") == (log["cov_ward"] == "east")).all()
    assert_followed(found.policy, log)


@pytest.mark.parametrize("task", [{"gamma": 0.7}, {"gamma": 1, "horizon": 3, "burn_in": 1}])
def test_a_constant_added_to_every_reward_changes_no_rule(learn, task):
    log = poml.envs.collect(poml.envs.Process1d(), episodes=200, steps=5).to_frame()
    first, second = (learn(log.assign(reward=log["reward"] + more), "linear", turns=2, **task) for more in (0, 100))
    assert np.mean(first.policy.predict(log) == second.policy.predict(log)) > 0.999
