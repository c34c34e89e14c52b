"""A shallow tree from a matrix of scores [rows, actions]. Each leaf ranks the actions, in case its first is barred."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poml.data.conditions import Condition, Path, best_condition, path_holds, path_text
from poml.data.episodes import Array
from poml.learning.decision import decide

SMALLEST_LEAF = 0.02  # as a share of the rows
CLIPPED = 0.5  # of the scores' spread: beyond that an action is simply better, and the splits seek the border
SWEEPS = 10  # of the fit of a leaf's means


@dataclass(frozen=True, eq=False)
class Examples:
    """What a rule is fitted to."""

    seen: pd.DataFrame
    scores: Array  # [rows, actions]
    is_open: Array  # [rows, actions]: see `Limits.open`
    weight: Array  # [rows], which sum to 1 over all

    def among(self, rows: Array) -> "Examples":
        return Examples(self.seen[rows], self.scores[rows], self.is_open[rows], self.weight[rows])

    def earned(self, ranking: tuple[int, ...]) -> Array:
        """[rows]: the weighted score of the first open action."""
        return self.weight * self.scores[np.arange(len(self.weight)), first_open(ranking, self.is_open)]


@dataclass(frozen=True)
class Tree:
    """A leaf, or a split: rows in which the `condition` holds go to `yes`."""

    ranking: tuple[int, ...]  # of all actions, from the best
    shown: int = 1  # how many of those the log's rows in this leaf get
    condition: Condition | None = None
    yes: "Tree | None" = None
    no: "Tree | None" = None

    @classmethod
    def fit(cls, examples: Examples, depth: int) -> "Tree":
        """Greedy splits by least squares, as a split may pay only with those below it. Some stay idle."""
        borders = _borders(examples)

        def grown(rows: Array, fallback: tuple[int, ...], left: int) -> "Tree":
            own = examples.among(rows)
            ranking, best_gain, best = _ranking(own, fallback), 0.0, None
            weight = own.weight * (own.is_open.sum(1) > 1)  # a row with no choice tells nothing
            for name, values in own.seen.items() if left else ():
                gain, condition = best_condition(str(name), values, borders[rows], weight, SMALLEST_LEAF)
                if gain > best_gain:
                    best_gain, best = gain, condition
            if best is None:
                return cls(ranking)
            holds = best.holds(examples.seen[best.column])
            return cls(
                ranking, 1, best, grown(rows & holds, ranking, left - 1), grown(rows & ~holds, ranking, left - 1)
            )

        return grown(examples.weight > 0, tuple(range(examples.scores.shape[1])), depth)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tree":
        leaf = cls(tuple(stored["ranking"]), stored["shown"])
        if stored["condition"] is None:
            return leaf
        return leaf.split(Condition.from_dict(stored["condition"]), *map(cls.from_dict, (stored["yes"], stored["no"])))

    def split(self, condition: Condition, yes: "Tree", no: "Tree") -> "Tree":
        return replace(self, condition=condition, yes=yes, no=no)

    @property
    def action(self) -> int:
        return self.ranking[0]

    @property
    def columns(self) -> list[str]:
        return [condition.column for _, path in self.leaves() for condition, _ in path]

    def leaves(self, path: Path = ()) -> Iterator[tuple["Tree", Path]]:
        """Each with the way to it."""
        if self.condition is None or self.yes is None or self.no is None:
            yield self, path
            return
        yield from self.yes.leaves((*path, (self.condition, True)))
        yield from self.no.leaves((*path, (self.condition, False)))

    def with_leaves(self, new: Callable[["Tree", Path], "Tree"], path: Path = ()) -> "Tree":
        """With each leaf replaced, in their order."""
        if self.condition is None or self.yes is None or self.no is None:
            return new(self, path)
        yes = self.yes.with_leaves(new, (*path, (self.condition, True)))
        return self.split(self.condition, yes, self.no.with_leaves(new, (*path, (self.condition, False))))

    def leaf_of(self, seen: pd.DataFrame) -> Array:
        """[rows]: the number of each row's leaf."""
        return np.argmax([path_holds(path, seen) for _, path in self.leaves()], axis=0)

    def scores(self, seen: pd.DataFrame) -> Array:
        """[rows, actions]: the higher, the earlier an action is in its leaf's ranking."""
        return np.array([_as_scores(leaf.ranking) for leaf, _ in self.leaves()])[self.leaf_of(seen)]

    def simplified(self, seen: pd.DataFrame, is_open: Array) -> "Tree":
        """Without the splits that change nothing in these rows, and with all that it needs to print for them."""
        if self.condition is None or self.yes is None or self.no is None:
            places = np.argsort(self.ranking)[first_open(self.ranking, is_open)]
            return replace(self, shown=int(places.max(initial=0)) + 1)
        chosen = decide(self.scores(seen), is_open)
        for leaf, _ in self.leaves():
            if (first_open(leaf.ranking, is_open) == chosen).all():
                return leaf.simplified(seen, is_open)
        condition = self.condition
        if condition.missing is None and seen[condition.column].isna().any():
            condition = replace(condition, missing=False)
        holds = condition.holds(seen[condition.column])
        yes, no = self.yes.simplified(seen[holds], is_open[holds]), self.no.simplified(seen[~holds], is_open[~holds])
        return self.split(condition, yes, no)

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        lines = []
        for leaf, path in self.leaves():
            first, *others = (actions[at] for at in leaf.ranking[: leaf.shown] if at not in unused or leaf.shown == 1)
            advice = first + (f"; where that is ruled out, {', and then '.join(others)}" if others else "")
            lines.append((f"if {' and '.join(path_text(path))}" if path else "always") + f": {advice}")
        return lines


def first_open(ranking: tuple[int, ...], is_open: Array) -> Array:
    """[rows]: the decision of a leaf."""
    return decide(_as_scores(ranking), is_open)


def _as_scores(ranking: tuple[int, ...]) -> Array:
    return -np.argsort(ranking).astype(float)


def _borders(examples: Examples) -> Array:
    """[rows, actions]: each action's regret, squashed. One that is not open gets its mean, and moves no split."""
    scores, is_open, weight = examples.scores, examples.is_open, examples.weight
    centred = np.where(is_open, scores - np.mean(scores, 1, where=is_open, keepdims=True), 0)
    size = CLIPPED * float(weight @ np.mean(centred**2, 1, where=is_open)) ** 0.5
    regrets = scores - np.max(scores, 1, where=is_open, initial=-np.inf, keepdims=True)
    borders = np.tanh(regrets / (2 * size or 1.0))
    mass = weight[:, None] * is_open * (is_open.sum(1, keepdims=True) > 1)
    return np.where(is_open, borders, (mass * borders).sum(0) / mass.sum(0).clip(1e-300))


def _ranking(examples: Examples, fallback: tuple[int, ...]) -> tuple[int, ...]:
    """By each action's mean score. Those that no row has to choose from come last, in the order of `fallback`.

    Actions that are open in different rows are compared by the fit  score = the row's level + the action's mean.
    """
    scores, is_open = examples.scores, examples.is_open
    mass = examples.weight[:, None] * is_open * (is_open.sum(1, keepdims=True) > 1)
    means = np.zeros(scores.shape[1])
    for _ in range(1 if is_open.all() else SWEEPS):
        levels = np.mean(scores - means, 1, where=is_open, keepdims=True)
        means = (mass * (scores - levels)).sum(0) / mass.sum(0).clip(1e-300)
    means = np.where(mass.any(0), means, -np.inf)
    return tuple(sorted(fallback, key=lambda action: -means[action]))
