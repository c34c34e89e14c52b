"""A yes-or-no question about one column, as a person would put it, and the search for the best one.

Trees of these say where a log lacks overlap, and what a learned rule does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, label

# How good one side of a split is, from its weighted sums of the targets [splits, k] and its weight [splits].
Purity = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Condition:
    """Holds for a number `above` a threshold, or for a category among `levels`. With neither, only if it is missing."""

    column: str
    above: float | None = None
    levels: tuple[str, ...] = ()
    missing: bool | None = None  # whether it holds for a missing value; None if the log had none

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Condition":
        return cls(stored["column"], stored["above"], tuple(stored["levels"]), stored["missing"])

    def holds(self, values: pd.Series) -> Array:
        if self.above is not None:
            found = values.to_numpy(float) > self.above
        else:
            codes, present = pd.factorize(values)
            found = np.append([label(each) in self.levels for each in present], False).astype(bool)[codes]
        return np.where(values.isna().to_numpy(), bool(self.missing), found)

    def text(self, holds: bool = True) -> str:
        """In words, or with `holds=False` its opposite."""
        if self.above is None and not self.levels:
            return f"{self.column} is missing" if holds else f"{self.column} is not missing"
        if self.above is not None:
            text = f"{self.column} {'>' if holds else '≤'} {_number_text(self.above)}"
        elif len(self.levels) == 1:
            text = f"{self.column} is {'' if holds else 'not '}{self.levels[0]}"
        else:
            text = f"{self.column} is {'one' if holds else 'none'} of {{{', '.join(self.levels)}}}"
        return f"({text} or missing)" if self.missing == holds else text


Path = tuple[tuple[Condition, bool], ...]  # down a tree: conditions, and whether each holds


def path_holds(path: Path, table: pd.DataFrame) -> Array:
    """A mask of the rows that it leads to."""
    members = np.ones(len(table), bool)
    for condition, holds in path:
        members &= condition.holds(table[condition.column]) == holds
    return members


def path_text(path: Path) -> list[str]:
    return [condition.text(holds) for condition, holds in path]


def squared_error(sums: Array, mass: Array) -> Array:
    """The `Purity` of least squares."""
    return np.square(sums).sum(1) / mass


def best_condition(
    name: str, values: pd.Series, targets: Array, weight: Array, least: float, purity: Purity = squared_error
) -> tuple[float, Condition | None]:
    """The condition on one column that gains the most purity, and that gain. Each side must weigh at least `least`.

    Numbers are cut between two neighbours. Categories are put in the order of their mean targets, and cut in the same
    way. Missing values are tried on either side.

    Args:
        values: [n].
        targets: [n, k].
        weight: [n].
    """
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    codes, distinct = pd.factorize(values, sort=not is_category)
    cell = np.where(codes < 0, len(distinct), codes)  # the last holds the missing values
    mass = np.bincount(cell, weight, len(distinct) + 1)
    sums = np.column_stack([np.bincount(cell, weight * each, len(mass)) for each in targets.T])
    order = _by_mean_target(sums[:-1], mass[:-1]) if is_category else np.arange(len(distinct))
    total_mass, total_sums = mass.sum(keepdims=True), sums.sum(0, keepdims=True)

    best_gain, best = 0.0, None
    for missing_is_high in (True, False) if mass[-1] else (True,):
        low_mass, low_sums = mass[order].cumsum(), sums[order].cumsum(0)
        if not missing_is_high:
            low_mass, low_sums = low_mass + mass[-1], low_sums + sums[-1]
        cuts = np.flatnonzero((low_mass >= least) & (total_mass - low_mass >= least))
        if len(cuts):
            low_mass, low_sums = low_mass[cuts], low_sums[cuts]
            both = purity(low_sums, low_mass) + purity(total_sums - low_sums, total_mass - low_mass)
            gain = float(both.max() - purity(total_sums, total_mass)[0])
            if gain > best_gain:
                best_gain, best = gain, (int(cuts[both.argmax()]) + 1, missing_is_high)
    if best is None:
        return 0.0, None

    count, missing_is_high = best
    low, high = np.asarray(distinct)[order[:count]], np.asarray(distinct)[order[count:]]
    missing = missing_is_high if mass[-1] else None
    if not len(high):
        return best_gain, Condition(name, missing=True)
    if not is_category:
        return best_gain, Condition(name, above=between(low[-1], high[0]), missing=missing)
    if len(low) < len(high):  # the shorter list is the easier to read
        high, missing = low, None if missing is None else not missing
    return best_gain, Condition(name, levels=tuple(sorted(map(label, high))), missing=missing)


def _number_text(number: float) -> str:
    """With every digit, so that a person gets the same answer."""
    return label(number) if float(number).is_integer() else repr(float(number))


def _by_mean_target(sums: Array, mass: Array) -> Array:
    """The order of some categories along the direction in which their mean targets differ most."""
    if not len(mass):
        return np.zeros(0, int)
    means = sums / mass.clip(1e-300)[:, None] - sums.sum(0) / max(mass.sum(), 1e-300)
    direction = np.linalg.eigh((means.T * mass) @ means).eigenvectors[:, -1]
    return np.argsort(means @ direction, kind="stable")


def between(low: float, high: float) -> float:
    """A number with few digits that is at least `low`, and below `high`. For whole numbers, it is whole."""
    middle = (low + high) / 2
    for digits in range(-math.ceil(math.log10(max(abs(low), abs(high)))), 330):
        for rounded in (round(float(middle), digits), round(float(low), digits)):
            if low <= rounded < high:
                return rounded + 0.0  # never −0
    return float(low)
