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
SWEEPS = 10  # of the alternating least squares in `_ranking`

Ranking = tuple[int, ...]  # all actions, from the best


@dataclass(frozen=True, eq=False)
class Examples:
    """Holds the training rows that a rule is fitted to."""

    seen: pd.DataFrame
    scores: Array  # [rows, actions]
    is_open: Array  # [rows, actions]: see `Limits.open`
    weight: Array  # [rows], which sum to 1 over all

    def among(self, rows: Array) -> "Examples":
        return Examples(self.seen[rows], self.scores[rows], self.is_open[rows], self.weight[rows])

    def earned(self, ranking: Ranking) -> Array:
        """[rows]: the weighted score of the first open action."""
        return self.weight * self.scores[np.arange(len(self.weight)), first_open(ranking, self.is_open)]


@dataclass(frozen=True)
class Tree:
    """A leaf, or a split: rows in which the `condition` holds go to `yes`."""

    ranking: Ranking
    shown: int = 1  # how many of its first actions the log's rows in this leaf get, and so are printed
    condition: Condition | None = None
    yes: "Tree | None" = None
    no: "Tree | None" = None

    @classmethod
    def fit(cls, examples: Examples, depth: int) -> "Tree":
        """Grows a regression tree (CART) on the actions' squashed regrets, and ranks the actions in each leaf.

        Splits are chosen by least squares and not by the value, as one may pay only with those below it. So some change
        no action, and `simplified` removes those.
        """
        regrets = _squashed_regrets(examples)

        def grow(rows: Array, parent_ranking: Ranking, depth_left: int) -> "Tree":
            inside = examples.among(rows)
            ranking = _ranking(inside, parent_ranking)
            condition = _best_split(inside, regrets[rows]) if depth_left else None
            if condition is None:
                return cls(ranking)
            holds = condition.holds(examples.seen[condition.column])
            yes = grow(rows & holds, ranking, depth_left - 1)
            no = grow(rows & ~holds, ranking, depth_left - 1)
            return cls(ranking).split(condition, yes, no)

        return grow(examples.weight > 0, tuple(range(examples.scores.shape[1])), depth)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tree":
        leaf = cls(tuple(stored["ranking"]), stored["shown"])
        if stored["condition"] is None:
            return leaf
        condition = Condition.from_dict(stored["condition"])
        return leaf.split(condition, cls.from_dict(stored["yes"]), cls.from_dict(stored["no"]))

    def split(self, condition: Condition, yes: "Tree", no: "Tree") -> "Tree":
        return replace(self, condition=condition, yes=yes, no=no)

    @property
    def action(self) -> int:
        return self.ranking[0]

    @property
    def columns(self) -> list[str]:
        columns = []
        for _, path in self.leaves():
            columns += [condition.column for condition, _ in path]
        return columns

    def leaves(self, path: Path = ()) -> Iterator[tuple["Tree", Path]]:
        """Yields each leaf with the conditions that lead to it."""
        if self.condition is None or self.yes is None or self.no is None:
            yield self, path
            return
        yield from self.yes.leaves((*path, (self.condition, True)))
        yield from self.no.leaves((*path, (self.condition, False)))

    def with_leaves(self, replacement: Callable[["Tree", Path], "Tree"], path: Path = ()) -> "Tree":
        """Returns the tree with a replacement for each leaf."""
        if self.condition is None or self.yes is None or self.no is None:
            return replacement(self, path)
        yes = self.yes.with_leaves(replacement, (*path, (self.condition, True)))
        no = self.no.with_leaves(replacement, (*path, (self.condition, False)))
        return self.split(self.condition, yes, no)

    def leaf_of(self, seen: pd.DataFrame) -> Array:
        """[rows]: the number of each row's leaf."""
        return np.argmax([path_holds(path, seen) for _, path in self.leaves()], axis=0)

    def scores(self, seen: pd.DataFrame) -> Array:
        """[rows, actions]: the higher, the earlier an action is in its leaf's ranking."""
        return np.array([_as_scores(leaf.ranking) for leaf, _ in self.leaves()])[self.leaf_of(seen)]

    def simplified(self, seen: pd.DataFrame, is_open: Array) -> "Tree":
        """Prunes the splits that change no action in these rows, and notes what must be printed for them."""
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
        yes = self.yes.simplified(seen[holds], is_open[holds])
        no = self.no.simplified(seen[~holds], is_open[~holds])
        return self.split(condition, yes, no)

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        """Prints a line for each leaf. A tree has no prices or lottery; the other rules need those arguments."""
        lines = []
        for leaf, path in self.leaves():
            shown = list(leaf.ranking[: leaf.shown])
            if len(shown) > 1:
                shown = [action for action in shown if action not in unused]
            advice = actions[shown[0]]
            if len(shown) > 1:
                fallbacks = ", and then ".join(actions[action] for action in shown[1:])
                advice += f"; where that is ruled out, {fallbacks}"
            when = f"if {' and '.join(path_text(path))}" if path else "always"
            lines.append(f"{when}: {advice}")
        return lines


def first_open(ranking: Ranking, is_open: Array) -> Array:
    """Returns a leaf's decision [rows]: the first action of its ranking that is open in each row."""
    return decide(_as_scores(ranking), is_open)


def _as_scores(ranking: Ranking) -> Array:
    """Returns minus each action's place in the ranking."""
    return -np.argsort(ranking).astype(float)


def _best_split(examples: Examples, targets: Array) -> Condition | None:
    """Finds the condition on any column that most lowers the squared error of the `targets` [rows, actions]."""
    has_choice = examples.is_open.sum(1) > 1  # a row with no choice tells nothing
    weight = examples.weight * has_choice
    best = None
    best_gain = 0.0
    for name, values in examples.seen.items():
        gain, condition = best_condition(str(name), values, targets, weight, SMALLEST_LEAF)
        if gain > best_gain:
            best = condition
            best_gain = gain
    return best


def _squashed_regrets(examples: Examples) -> Array:
    """Returns tanh((sₐ − max s) / 2c) [rows, actions], where c is CLIPPED times the spread of the open scores s.

    An action that is not open gets its mean over the other rows, and so moves no split.
    """
    scores = examples.scores
    is_open = examples.is_open
    centred = np.where(is_open, scores - np.mean(scores, 1, where=is_open, keepdims=True), 0)
    scale = CLIPPED * float(examples.weight @ np.mean(centred**2, 1, where=is_open)) ** 0.5
    regrets = scores - np.max(scores, 1, where=is_open, initial=-np.inf, keepdims=True)
    squashed = np.tanh(regrets / (2 * scale or 1.0))
    return np.where(is_open, squashed, _column_means(squashed, _choice_weights(examples)))


def _choice_weights(examples: Examples) -> Array:
    """[rows, actions]: the row's weight where an action is one of several open ones, and 0 elsewhere."""
    has_choice = examples.is_open.sum(1, keepdims=True) > 1
    return examples.weight[:, None] * examples.is_open * has_choice


def _column_means(values: Array, weights: Array) -> Array:
    return (weights * values).sum(0) / weights.sum(0).clip(1e-300)


def _ranking(examples: Examples, fallback: Ranking) -> Ranking:
    """Ranks the actions by their mean scores. Those that no row can choose come last, in the order of `fallback`.

    Actions may be open in different rows. So their means μ come from the two-way fixed-effects model sᵢₐ ≈ αᵢ + μₐ,
    which is fitted by alternating least squares.
    """
    scores = examples.scores
    is_open = examples.is_open
    weights = _choice_weights(examples)
    means = np.zeros(scores.shape[1])
    for _ in range(1 if is_open.all() else SWEEPS):
        row_effects = np.mean(scores - means, 1, where=is_open, keepdims=True)
        means = _column_means(scores - row_effects, weights)
    means = np.where(weights.any(0), means, -np.inf)
    return tuple(sorted(fallback, key=lambda action: -means[action]))
