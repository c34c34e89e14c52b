"""What a result says of a learned policy beside its value: its departures, its leaves and its budgets."""

from dataclasses import replace
from typing import Any

import numpy as np

from poml.data.allowed import with_allowed
from poml.data.episodes import Array, Episodes
from poml.data.roles import FEW_ACTIONS
from poml.estimation.pipeline import estimate
from poml.estimation.settings import Settings
from poml.learning.learner import Population
from poml.learning.policy import LearnedPolicy, OneLeaf
from poml.learning.tree import Tree
from poml.solvers.linear import LinearSolver


def departures_of(policy: LearnedPolicy, log: Episodes, settings: Settings) -> float:
    """The share of the rows in which it does not do what the staff did."""
    return float(np.mean(_departs(policy, log, settings)[log.action >= 0]))


def _departs(policy: LearnedPolicy, log: Episodes, settings: Settings) -> Array:
    log = with_allowed(log, settings.allowed)
    return policy.choose(policy.inputs(log), log.allowed).numpy() != log.action


def leaves_of(policy: LearnedPolicy, log: Episodes, settings: Settings) -> list[dict[str, Any]]:
    """On held-out rows. In a bandit, a leaf's gain is that of following it there and the staff elsewhere, per row."""
    if not isinstance(policy.rule, Tree):
        return []
    leaf_of, departs = policy.rule.leaf_of(policy.inputs(log)), _departs(policy, log, settings)
    mass = (np.ones(len(log)) if log.weight is None else log.weight[log.episode]) * (log.action >= 0)
    leaves: list[dict[str, Any]] = []
    for number, (conditions, (own, _)) in enumerate(zip(policy.conditions(), policy.rule.leaves(), strict=True)):
        inside = mass * (leaf_of == number)
        advice = ", else ".join(policy.actions[action] for action in own.ranking[: own.shown])
        departing = float(inside @ departs / inside.sum()) if inside.any() else None
        leaves.append(
            {"if": conditions, "action": advice, "share": float(inside.sum() / mass.sum()), "departs": departing}
        )

    is_bandit = (
        settings.horizon == 1 and log.dose is None and len(log.actions) <= FEW_ACTIONS and (log.chosen >= 0).all()
    )
    one_each = {str(number): OneLeaf.of(policy, number) for number, leaf in enumerate(leaves) if leaf["departs"]}
    if is_bandit and one_each:
        quick = replace(settings, solver=LinearSolver(), baselines=False, tune=False, repeats=1, by=None, trim=False)
        result = estimate(log, one_each, quick)
        for name in one_each:
            leaf, gain = leaves[int(name)], result.difference(name)
            leaf["gain"] = {"value": gain.value / leaf["share"], "se": (gain.se or 0) / leaf["share"]}
            leaf["gain"] |= {"ci": [end / leaf["share"] for end in gain.ci or ()], "in_doubt": gain.in_doubt}
    return leaves


def budgets_of(policy: LearnedPolicy, population: Population) -> list[dict[str, Any]]:
    """Each budget with the share that the policy uses on the log's rows, and why that is more, if it is."""
    budget, limits, found = population.budget, population.limits, []
    chosen = policy.decided(population.seen, limits.allowed)
    shares, is_free = budget.shares(chosen), budget.limits == 1
    for action in budget.capped:
        why = ""
        if shares[action] > budget.limits[action] + 1e-9:
            own = chosen == action
            if limits.open[own][:, is_free].any(1).mean() > 0.5:
                why = "this class of rule cannot tell enough of the rows apart"
            elif limits.allowed[own][:, is_free].any(1).mean() > 0.5:
                why = "in those rows the log took no other action, so nothing is known of one"
            else:
                why = "in those rows every other action is barred, or has spent its own budget"
        limit, share = float(budget.limits[action]), float(shares[action])
        found.append({"action": policy.actions[action], "limit": limit, "share": share, "broken": why})
    return found
