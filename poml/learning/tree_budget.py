"""A tree under budgets. A linear programme shares them out, and a leaf that gets only a part is cut."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from poml.data.conditions import Condition, Path, between, path_holds
from poml.data.episodes import Array
from poml.learning.budget import GRAIN
from poml.learning.inputs import LOT
from poml.learning.tree import Examples, Tree, first_open

Ranking = tuple[int, ...]


def within_budgets(tree: Tree, examples: Examples, seen: pd.DataFrame, is_open: Array, targets: Array) -> Tree:
    """The same tree with other rankings. `seen` and `is_open` are of the rows that the budgets count."""
    capped = np.flatnonzero(targets < 1)
    candidates, earned, used = [], [], []
    for number, (leaf, path) in enumerate(tree.leaves()):
        own, counted = examples.among(path_holds(path, examples.seen)), is_open[path_holds(path, seen)]
        for ranking in _rankings(leaf.ranking, capped):
            candidates.append((number, ranking))
            earned.append(own.earned(ranking).sum())
            used.append(np.bincount(first_open(ranking, counted), minlength=len(targets))[capped] / len(seen))
    leaf_of = np.array([number for number, _ in candidates])
    shares = _best_mixture(leaf_of, np.array(earned), np.array(used).T, targets[capped])

    numbers = iter(range(leaf_of.max() + 1))

    def shared_out(leaf: Tree, path: Path) -> Tree:
        own = np.flatnonzero(leaf_of == next(numbers))
        rows = seen[path_holds(path, seen)]
        mixture = [(candidates[at][1], shares[at] * len(rows)) for at in own[np.argsort(shares[own], kind="stable")]]
        return _cut_up(mixture, examples.among(path_holds(path, examples.seen)), rows, GRAIN * len(seen))

    return tree.with_leaves(shared_out)


def _rankings(own: Ranking, capped: Array) -> list[Ranking]:
    """A leaf's own; the one that spends the least; and that with each budgeted action in front."""
    frugal = tuple(sorted(own, key=lambda action: action in capped))
    spending = [(int(action), *(other for other in frugal if other != action)) for action in capped]
    return list(dict.fromkeys([own, frugal, *spending]))


def _best_mixture(leaf_of: Array, earned: Array, used: Array, targets: Array) -> Array:
    """[candidates]: the share of its leaf that each gets. It uses `used` [budgets, candidates] of the budgets.

    A budget that cannot be kept is overspent by as little as possible.
    """
    budgets, one_each = len(targets), leaf_of == np.arange(leaf_of.max() + 1)[:, None]
    gains = earned - (one_each @ earned / one_each.sum(1))[leaf_of]
    found = linprog(
        np.append(-gains / (np.abs(gains).max() or 1.0), np.full(budgets, 1e4)),
        A_ub=np.hstack([used, -np.eye(budgets)]),
        b_ub=targets,
        A_eq=np.hstack([one_each, np.zeros((len(one_each), budgets))]),
        b_eq=np.ones(len(one_each)),
    )
    return found.x[: len(earned)]


def _cut_up(mixture: list[tuple[Ranking, float]], examples: Examples, rows: pd.DataFrame, grain: float) -> Tree:
    """A leaf's `rows` in parts. `mixture` has each part's ranking and its number of rows. The last takes the rest."""
    (ranking, count), *others = mixture
    if not others:
        return Tree(ranking)
    cut = None
    if count > grain / 3:
        cut = _best_cut(examples.seen, examples.earned(ranking) - examples.earned(others[-1][0]), rows, count, grain)
    if cut is None:
        return _cut_up(others, examples, rows, grain)
    condition, side = cut
    rest = rows[condition.holds(rows[condition.column]) != side]
    if condition.column != LOT:
        examples = examples.among(condition.holds(examples.seen[condition.column]) != side)
    part, remainder = Tree(ranking), _cut_up(others, examples, rest, grain)
    return part.split(condition, part, remainder) if side else part.split(condition, remainder, part)


def _best_cut(
    taught: pd.DataFrame, gains: Array, rows: pd.DataFrame, count: float, grain: float
) -> tuple[Condition, bool] | None:
    """The threshold, and its side, that takes `count` of the rows and the most `gains` of the `taught` ones.

    It may take `grain` fewer. If no column can cut so finely, the lot does.
    """
    best, most = None, -np.inf
    for name in taught.select_dtypes("number"):
        for side in (True, False):
            condition = _taking(rows[name], count, side)
            if condition and (condition.holds(rows[name]) == side).sum() >= count - grain:
                gain = gains[condition.holds(taught[name]) == side].sum()
                best, most = ((condition, side), gain) if gain > most else (best, most)
    if best:
        return best
    by_lot = _taking(rows[LOT], count, False)
    return (by_lot, False) if by_lot else None


def _taking(values: pd.Series, count: float, above: bool) -> Condition | None:
    """The threshold with as many values as possible on one side, but no more than `count`. Missing ones stay out."""
    distinct, counts = np.unique(values.dropna(), return_counts=True)
    below = counts.cumsum()[:-1]
    taken = counts.sum() - below if above else below
    cuts = np.flatnonzero(taken <= count)
    if not len(cuts):
        return None
    at = cuts[taken[cuts].argmax()]
    missing = not above if values.isna().any() else None
    return Condition(str(values.name), above=between(distinct[at], distinct[at + 1]), missing=missing)
