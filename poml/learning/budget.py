"""Budgets: the largest share of the log's rows that may get each action.

A rule of scores keeps to them through prices. A tree shares them out among its leaves by a linear programme.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp, softmax

from poml.data.conditions import Condition, Path, between, path_holds
from poml.data.episodes import Array, Episodes
from poml.errors import require
from poml.learning.inputs import LOT
from poml.learning.tree import Examples, Ranking, Tree, first_open

PRICED_ROWS = 20_000
TEMPERATURES = (1e-1, 1e-2, 1e-3, 1e-4)  # as shares of the scores' spread
ATTEMPTS = 6
GRAIN = 0.003  # a share of the rows that is not worth a further cut
SLACK_PENALTY = 1e4  # M in `_best_mixture`, where no gain is above 1

Rule = TypeVar("Rule")


@dataclass(frozen=True, eq=False)
class Budget:
    """Holds the constraints P(the policy takes a) ≤ limitₐ."""

    limits: Array  # [actions]; 1 where there is none
    targets: Array  # a standard error inside the limits, so that new rows keep to them too
    masses: list[Array]  # [rows] each: equal weights, and any sampling weights. The limits hold under both

    @classmethod
    def of(cls, given: Mapping[Any, float] | None, log: Episodes, rows: Array) -> "Budget":
        """Builds the budget that counts some `rows` of a log. A limit p has the target p − √(p (1 − p) / episodes)."""
        limits = np.ones(len(log.actions))
        for name, limit in (given or {}).items():
            action = log.action_label(name)
            mend = f"the actions are {list(log.actions)[:20]}" if log.dose is None else "a dose takes a `cost` instead"
            require(action in log.actions, f"`budget` names {name!r}, but {mend}.")
            limits[log.actions.index(action)] = limit
        require(
            limits.sum() >= 1 - 1e-9, "The budgets sum to less than 1, which leaves some rows no action. Raise one."
        )
        margins = np.sqrt(limits * (1 - limits) / (log.piece[-1] + 1))
        if margins.any():  # where every action has a budget, the targets must still leave room for all rows
            margins *= np.clip((limits.sum() - 1) / margins.sum(), 0, 1)
        masses = [np.ones(len(rows))]
        if log.weight is not None:
            masses.append(log.weight[log.episode[rows]])
        return cls(limits, (limits - margins).clip(0), [mass / mass.sum() for mass in masses])

    @property
    def capped(self) -> Array:
        """The actions that have a budget."""
        return np.flatnonzero(self.limits < 1)

    def shares(self, chosen: Array) -> Array:
        """Returns each action's share [actions] of the `chosen` ones [rows], under the weights that make it largest."""
        return np.max([np.bincount(chosen, mass, len(self.limits)) for mass in self.masses], axis=0)

    def enforce(self, rule_for: Callable[[Array], Rule], chosen_by: Callable[[Rule], Array]) -> Rule:
        """Makes a rule for the targets, and again for lower ones while it overshoots. Returns the least overshooting.

        Args:
            rule_for: Makes a rule that aims at some targets [actions].
            chosen_by: Gives a rule's action in each row.
        """
        targets = self.targets
        rules = []
        overshoots = []
        for _ in range(ATTEMPTS):
            rule = rule_for(targets)
            excess = (self.shares(chosen_by(rule)) - self.limits - 1e-9).clip(0)
            rules.append(rule)
            overshoots.append(excess.sum())
            lowered = (targets - np.where(excess > 0, excess + GRAIN / 3, 0)).clip(0)
            if np.array_equal(lowered, targets):
                break
            targets = lowered
        return rules[int(np.argmin(overshoots))]


def prices_for(scores: Array, is_open: Array, targets: Array, temperatures: tuple[float, ...] = TEMPERATURES) -> Array:
    """Returns the lowest prices λ [actions] on the scores s [rows, actions] that keep each share within its target.

    They are the Lagrange multipliers of the budgets, and minimise the convex dual

        E[ maxₐ (sₐ − λₐ) ] + Σₐ λₐ targetₐ,    λ ≥ 0.

    The maximum is smoothed to τ · log Σₐ exp((sₐ − λₐ) / τ), at a falling temperature τ. All prices move together, so
    two actions that serve the same rows cannot pass those rows back and forth.
    """
    prices = np.zeros(len(targets))
    capped = np.flatnonzero(targets < 1)
    if not len(capped):
        return prices
    stride = len(scores) // PRICED_ROWS + 1
    spread = spread_of(scores)
    advantages = (scores - scores.mean(1, keepdims=True)) / spread
    advantages = np.where(is_open, advantages, -np.inf)[::stride]
    prohibitive = 1 + 2 * np.ptp(scores, axis=1).max() / spread  # at which an action goes only to rows with no other

    def dual_and_gradient(capped_prices: Array, temperature: float) -> tuple[float, Array]:
        prices[capped] = capped_prices
        logits = (advantages - prices) / temperature
        dual = temperature * logsumexp(logits, axis=1).mean() + capped_prices @ targets[capped]
        shares = softmax(logits, axis=1).mean(0)
        return dual, (targets - shares)[capped]

    lowest = np.where(targets[capped] == 0, prohibitive, 0.0)
    bounds = [(low, prohibitive) for low in lowest]
    tolerances = {"ftol": 1e-14, "gtol": 1e-4, "maxiter": 60}
    solution = lowest.astype(float)
    for temperature in temperatures:
        solution = minimize(
            dual_and_gradient, solution, (temperature,), "L-BFGS-B", jac=True, bounds=bounds, options=tolerances
        ).x
    prices[capped] = solution
    return prices * spread


def spread_of(scores: Array) -> float:
    """Returns √E[Varₐ sₐ], how far the scores [rows, actions] lie from their row's mean. It is 1 in place of 0."""
    return float(np.sqrt(scores.var(1).mean())) or 1.0


def tree_within_budgets(tree: Tree, examples: Examples, seen: pd.DataFrame, is_open: Array, targets: Array) -> Tree:
    """Gives the leaves the rankings that earn the most within the budgets. A leaf that gets several is cut.

    `seen` and `is_open` are of the rows that the budgets count. A candidate is a leaf with a ranking.
    """
    capped = np.flatnonzero(targets < 1)
    leaf_numbers = []
    rankings = []
    earned = []
    used = []
    for number, (leaf, path) in enumerate(tree.leaves()):
        leaf_examples = examples.among(path_holds(path, examples.seen))
        open_in_leaf = is_open[path_holds(path, seen)]
        for ranking in _candidate_rankings(leaf.ranking, capped):
            counts = np.bincount(first_open(ranking, open_in_leaf), minlength=len(targets))
            leaf_numbers.append(number)
            rankings.append(ranking)
            earned.append(leaf_examples.earned(ranking).sum())
            used.append(counts[capped] / len(seen))
    leaf_of = np.array(leaf_numbers)
    shares = _best_mixture(leaf_of, np.array(earned), np.array(used).T, targets[capped])

    paths = [path for _, path in tree.leaves()]

    def cut_leaf(leaf: Tree, path: Path) -> Tree:
        candidates = np.flatnonzero(leaf_of == paths.index(path))
        smallest_first = candidates[np.argsort(shares[candidates], kind="stable")]
        rows = seen[path_holds(path, seen)]
        mixture = [(rankings[candidate], shares[candidate] * len(rows)) for candidate in smallest_first]
        return _cut_up(mixture, examples.among(path_holds(path, examples.seen)), rows, GRAIN * len(seen))

    return tree.with_leaves(cut_leaf)


def _candidate_rankings(ranking: Ranking, capped: Array) -> list[Ranking]:
    """Lists a leaf's ranking, the one that spends the least, and that one with each budgeted action in front."""
    frugal = tuple(sorted(ranking, key=lambda action: action in capped))
    candidates = [ranking, frugal]
    for action in capped:
        others = [other for other in frugal if other != action]
        candidates.append((int(action), *others))
    return list(dict.fromkeys(candidates))


def _best_mixture(leaf_of: Array, earned: Array, used: Array, targets: Array) -> Array:
    """Solves the linear programme for the share p [candidates] of its leaf that each candidate gets:

        maximise  earned · p − M Σ s    subject to    used p ≤ targets + s,    p, s ≥ 0,    Σ p = 1 in each leaf.

    The slack s has a large penalty M, so a budget that cannot be kept is overspent by as little as possible.

    Args:
        leaf_of: [candidates], the number of each one's leaf.
        earned: [candidates], its weighted scores if it had the whole leaf.
        used: [budgets, candidates], the share of all rows that it would then spend of each budget.
        targets: [budgets].
    """
    budgets = len(targets)
    in_leaf = leaf_of == np.arange(leaf_of.max() + 1)[:, None]  # [leaves, candidates]
    leaf_means = in_leaf @ earned / in_leaf.sum(1)
    gains = earned - leaf_means[leaf_of]
    largest_gain = np.abs(gains).max() or 1.0
    solution = linprog(
        np.append(-gains / largest_gain, np.full(budgets, SLACK_PENALTY)),
        A_ub=np.hstack([used, -np.eye(budgets)]),
        b_ub=targets,
        A_eq=np.hstack([in_leaf, np.zeros((len(in_leaf), budgets))]),
        b_eq=np.ones(len(in_leaf)),
    )
    return solution.x[: len(earned)]


def _cut_up(mixture: list[tuple[Ranking, float]], examples: Examples, rows: pd.DataFrame, grain: float) -> Tree:
    """Cuts a leaf's `rows` into the parts of a `mixture`, each a ranking and a count. The last takes the rest."""
    ranking, count = mixture[0]
    later_parts = mixture[1:]
    if not later_parts:
        return Tree(ranking)
    cut = None
    if count > grain / 3:
        last_ranking, _ = mixture[-1]
        gains = examples.earned(ranking) - examples.earned(last_ranking)
        cut = _best_cut(examples.seen, gains, rows, count, grain)
    if cut is None:
        return _cut_up(later_parts, examples, rows, grain)

    condition, side = cut
    remaining_rows = rows[condition.holds(rows[condition.column]) != side]
    if condition.column != LOT:  # the examples have no lots
        examples = examples.among(condition.holds(examples.seen[condition.column]) != side)
    part = Tree(ranking)
    remainder = _cut_up(later_parts, examples, remaining_rows, grain)
    if side:
        return part.split(condition, yes=part, no=remainder)
    return part.split(condition, yes=remainder, no=part)


def _best_cut(
    training: pd.DataFrame, gains: Array, rows: pd.DataFrame, count: float, grain: float
) -> tuple[Condition, bool] | None:
    """Finds the threshold, and its side, that takes `count` of the `rows` and the most `gains` of the training ones.

    It may take `grain` fewer. If no column can cut so finely, the lot does.
    """
    best_cut = None
    best_gain = -np.inf
    for name in training.select_dtypes("number"):
        for side in (True, False):
            condition = _threshold_taking(rows[name], count, side)
            if condition is None or (condition.holds(rows[name]) == side).sum() < count - grain:
                continue
            gain = gains[condition.holds(training[name]) == side].sum()
            if gain > best_gain:
                best_cut = (condition, side)
                best_gain = gain
    if best_cut is not None:
        return best_cut
    by_lot = _threshold_taking(rows[LOT], count, above=False)
    return None if by_lot is None else (by_lot, False)


def _threshold_taking(values: pd.Series, count: float, above: bool) -> Condition | None:
    """Finds the threshold with the most values on one side, but no more than `count`. Missing ones stay out."""
    distinct, counts = np.unique(values.dropna(), return_counts=True)
    below = counts.cumsum()[:-1]
    taken = counts.sum() - below if above else below
    feasible = np.flatnonzero(taken <= count)
    if not len(feasible):
        return None
    at = feasible[taken[feasible].argmax()]
    missing = not above if values.isna().any() else None
    return Condition(str(values.name), above=between(distinct[at], distinct[at + 1]), missing=missing)
