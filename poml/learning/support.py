"""Which actions the log supports in a row. A learned policy avoids the others, as nothing is known of them there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poml.data.conditions import Condition, Path, path_holds, path_text
from poml.data.episodes import Array, Episodes
from poml.estimation.checks.regions import regions_of

DOSE_RANGE = 0.02  # the share of the logged doses at each end that is never advised
NEAR = 1 / 8  # of the doses' range: a logged dose supports those so near to it


@dataclass(frozen=True)
class Support:
    """Each action with the regions in which the log hardly ever took it. A region of no conditions is everywhere."""

    lacking: list[tuple[int, Path]]

    @classmethod
    def fit(cls, seen: pd.DataFrame, log: Episodes, rows: Array) -> "Support":
        """`seen` is what the policy reads at those `rows` of the log."""
        lacking: list[tuple[int, Path]] = []
        for action in range(len(log.actions)):
            taken = _taken(log, rows, action)
            if not taken.any():
                lacking.append((action, ()))
                continue
            # Where an action is barred, its absence says nothing more.
            may = np.ones(len(rows), bool) if log.allowed is None else log.allowed[rows, action]
            regions = regions_of(seen[may].reset_index(drop=True), taken[may], log.episode[rows][may], sums=False)
            lacking += [(action, region.path) for region in regions if region.is_empty]
        return cls(lacking)

    @classmethod
    def from_list(cls, stored: list[Any]) -> "Support":
        return cls(
            [(action, tuple((Condition.from_dict(each), holds) for each, holds in path)) for action, path in stored]
        )

    @property
    def columns(self) -> list[str]:
        return [condition.column for _, path in self.lacking for condition, _ in path]

    @property
    def nowhere(self) -> list[int]:
        """The actions that it supports in no row."""
        return [action for action, path in self.lacking if not path]

    def __call__(self, seen: pd.DataFrame, actions: int) -> Array:
        """[rows, actions], a mask."""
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
    doses, dose = log.dose[rows], log.grid[action]
    low, high = np.quantile(doses, [DOSE_RANGE, 1 - DOSE_RANGE])
    return (np.abs(doses - dose) <= NEAR * (high - low)) & (low <= dose <= high)
