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
from poml.solvers.closed_form import LinearSolver


def departures_of(policy: LearnedPolicy, log: Episodes, settings: Settings) -> float:
    """The share of the rows in which it does not do what the staff did."""
    return float(np.mean(_departs(policy, log, settings)[log.action >= 0]))


def _departs(policy: LearnedPolicy, log: Episodes, settings: Settings) -> Array:
    log = with_allowed(log, settings.allowed)
    return policy.choose(policy.inputs(log), log.allowed).numpy() != log.action


def leaves_of(policy: LearnedPolicy, log: Episodes, settings: Settings) -> list[dict[str, Any]]:
    """Describes each leaf of a tree on the held-out `log`: its share of the rows, its departures and its gain."""
    if not isinstance(policy.rule, Tree):
        return []
    leaf_of_row = policy.rule.leaf_of(policy.inputs(log))
    departs = _departs(policy, log, settings)
    weight = np.ones(len(log)) if log.weight is None else log.weight[log.episode]
    mass = weight * (log.action >= 0)

    conditions = policy.conditions()
    leaves: list[dict[str, Any]] = []
    for number, (leaf, _) in enumerate(policy.rule.leaves()):
        inside = mass * (leaf_of_row == number)
        leaves.append(
            {
                "if": conditions[number],
                "action": ", else ".join(policy.actions[action] for action in leaf.ranking[: leaf.shown]),
                "share": float(inside.sum() / mass.sum()),
                "departs": float(inside @ departs / inside.sum()) if inside.any() else None,
            }
        )

    has_few_labels = log.dose is None and len(log.actions) <= FEW_ACTIONS
    if settings.horizon == 1 and has_few_labels and (log.chosen >= 0).all():
        _add_gains(leaves, policy, log, settings)
    return leaves


def _add_gains(leaves: list[dict[str, Any]], policy: LearnedPolicy, log: Episodes, settings: Settings) -> None:
    """Gives each leaf that departs from the staff its gain per row, in a bandit.

    gain = (value of following the tree in that leaf and the staff elsewhere − logged value) / the leaf's share.
    """
    leaf_policies = {str(number): OneLeaf.of(policy, number) for number, leaf in enumerate(leaves) if leaf["departs"]}
    if not leaf_policies:
        return
    quick = replace(settings, solver=LinearSolver(), baselines=False, tune=False, repeats=1, by=None, trim=False)
    result = estimate(log, leaf_policies, quick)
    for name in leaf_policies:
        leaf = leaves[int(name)]
        gain = result.difference(name)
        leaf["gain"] = {
            "value": gain.value / leaf["share"],
            "se": (gain.se or 0) / leaf["share"],
            "ci": [end / leaf["share"] for end in gain.ci or ()],
            "in_doubt": gain.in_doubt,
        }


def budgets_of(policy: LearnedPolicy, population: Population) -> list[dict[str, Any]]:
    """Lists each budget with the share of the log's rows that the policy uses, and the reason if that is more."""
    budget = population.budget
    chosen = policy.decided(population.seen, population.limits.allowed)
    shares = budget.shares(chosen)
    budgets = []
    for action in budget.capped:
        limit = float(budget.limits[action])
        share = float(shares[action])
        reason = _why_broken(population, chosen == action) if share > limit + 1e-9 else ""
        budgets.append({"action": policy.actions[action], "limit": limit, "share": share, "broken": reason})
    return budgets


def _why_broken(population: Population, gets_action: Array) -> str:
    """Says what kept most of the rows that get an overspent action from one that has no budget."""
    has_no_budget = population.budget.limits == 1
    if population.limits.open[gets_action][:, has_no_budget].any(1).mean() > 0.5:
        return "this class of rule cannot tell enough of the rows apart"
    if population.limits.allowed[gets_action][:, has_no_budget].any(1).mean() > 0.5:
        return "in those rows the log took no other action, so nothing is known of one"
    return "in those rows every other action is barred, or has spent its own budget"
