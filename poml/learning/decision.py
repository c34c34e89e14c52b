"""The one function that turns scores into an action, with the limits that it keeps and the lots that break ties."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poml.data.conditions import Condition, Path, path_holds, path_text
from poml.data.episodes import Array, Episodes
from poml.estimation.checks.regions import regions_of

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly between 0 and 1
LOT_DIGITS = 4
DOSE_RANGE = 0.02  # the share of the logged doses at each end that is never advised
NEAR = 1 / 8  # of the doses' range: a logged dose supports those so near to it


@dataclass(frozen=True, eq=False)
class Limits:
    """Holds two masks [rows, actions] of what a row may get."""

    allowed: Array  # by the user's rule, which is never broken
    supported: Array  # by the log, which took the action in such rows

    @property
    def open(self) -> Array:
        """What a row may get: what is allowed and supported, or if nothing is both, what is allowed."""
        both = self.allowed & self.supported
        return np.where(both.any(1, keepdims=True), both, self.allowed)


def decide(scores: Array, is_open: Array) -> Array:
    """Returns each row's open action with the best score [rows, actions]. Any prices are already taken off."""
    return np.where(is_open, scores, -np.inf).argmax(1)


def lots_of(rows: pd.DataFrame) -> Array:
    """Returns each row's lot, from 0 to 1: (hash of its cells + k · GOLDEN) mod 1, for the k-th copy of that row.

    So a row draws the same lot each time, and equal rows get lots that are evenly spread.
    """
    cells = {}
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            cells[name] = column.astype(str)
        else:  # few digits, so that a file's format does not matter
            cells[name] = column.astype(np.float32).astype(float).map("{:.4g}".format)
    table = pd.DataFrame(cells, rows.index).assign(any_row=0)  # a table of no columns could not be hashed
    keys = pd.util.hash_pandas_object(table, index=False)
    earlier_copies = keys.groupby(keys).cumcount().to_numpy()
    return np.round((keys.to_numpy() / 2.0**64 + GOLDEN * earlier_copies) % 1, LOT_DIGITS)


@dataclass(frozen=True)
class Support:
    """Lists the regions in which the log hardly ever took an action. A policy avoids it there, as nothing is known.

    A region of no conditions is everywhere.
    """

    lacking: list[tuple[int, Path]]

    @classmethod
    def fit(cls, seen: pd.DataFrame, log: Episodes, rows: Array) -> "Support":
        """Finds each action's empty regions. `seen` is what the policy reads at those `rows` of the log."""
        lacking: list[tuple[int, Path]] = []
        for action in range(len(log.actions)):
            taken = _taken(log, rows, action)
            if not taken.any():
                lacking.append((action, ()))
                continue
            # Where an action is barred, its absence says nothing more.
            allowed = np.ones(len(rows), bool) if log.allowed is None else log.allowed[rows, action]
            episode = log.piece[rows][allowed]
            regions = regions_of(seen[allowed].reset_index(drop=True), taken[allowed], episode, sums=False)
            lacking += [(action, region.path) for region in regions if region.is_empty]
        return cls(lacking)

    @classmethod
    def from_list(cls, stored: list[Any]) -> "Support":
        lacking: list[tuple[int, Path]] = []
        for action, stored_path in stored:
            path = tuple((Condition.from_dict(condition), holds) for condition, holds in stored_path)
            lacking.append((action, path))
        return cls(lacking)

    @property
    def columns(self) -> list[str]:
        columns = []
        for _, path in self.lacking:
            columns += [condition.column for condition, _ in path]
        return columns

    @property
    def nowhere(self) -> list[int]:
        """The actions that it supports in no row."""
        return [action for action, path in self.lacking if not path]

    def __call__(self, seen: pd.DataFrame, actions: int) -> Array:
        """Returns the mask [rows, actions] of what is supported."""
        supported = np.ones((len(seen), actions), bool)
        for action, path in self.lacking:
            supported[:, action] &= ~path_holds(path, seen)
        return supported

    def lines(self, actions: list[str]) -> list[str]:
        avoided: dict[str, list[str]] = {}
        for action, path in self.lacking:
            if path:
                avoided.setdefault(" and ".join(path_text(path)), []).append(actions[action])
        return [
            f"never {' or '.join(names)} where {where}, as the log has none there" for where, names in avoided.items()
        ]


def _taken(log: Episodes, rows: Array, action: int) -> Array:
    """A mask of the rows that got a label, or a dose near this one. An extreme dose counts as never given."""
    if log.dose is None:
        return log.action[rows] == action
    doses = log.dose[rows]
    dose = log.grid[action]
    low, high = np.quantile(doses, [DOSE_RANGE, 1 - DOSE_RANGE])
    return (np.abs(doses - dose) <= NEAR * (high - low)) & (low <= dose <= high)
