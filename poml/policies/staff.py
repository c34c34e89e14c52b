"""Policies that start from what the staff would have chosen."""

from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Episodes, by_index
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.errors import PomlError, require
from poml.policies.base import Policy, certain
from poml.policies.tables import choices_in


@dataclass(frozen=True, eq=False)
class _Modified(Policy):
    by: float
    low: float | None = None
    high: float | None = None
    reads_action: bool = field(default=True, init=False)
    reads_observation: bool | None = field(default=False, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("by", "low", "high"):
            value = getattr(self, name)
            valid = (value is None and name != "by") or (
                isinstance(value, int | float | np.number) and np.isfinite(value)
            )
            require(valid, f"policy.{name} is {value!r}; give a number.")
        require(self.low is None or self.high is None or self.low <= self.high, "policy.low is above policy.high.")

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        raise PomlError(f"{type(self).__name__} changes a dose. Set `action_kind` to continuous, or use Override.")

    def _limited(self, doses: Array) -> tuple[Array, Array]:
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        return doses.clip(low, high), np.zeros(len(doses))


@dataclass(frozen=True, eq=False)
class Shift(_Modified):
    """Gives the staff's dose plus `by`, clipped between `low` and `high`."""

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array]:
        return self._limited(log.staff_choice() + self.by)


@dataclass(frozen=True, eq=False)
class Scale(_Modified):
    """Gives the staff's dose times `by`, clipped between `low` and `high`."""

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array]:
        return self._limited(log.staff_choice() * self.by)


@dataclass(frozen=True, eq=False)
class Override(Policy):
    """Follows the staff, except where `rule` names an action. With no rule, it always follows them.

    `rule` is a column, or a function of what the policy sees as a DataFrame. A blank, None or NaN leaves the choice to
    the staff.
    """

    rule: str | Callable[[pd.DataFrame], Any] | None = None
    reads_action: bool = field(default=True, init=False)

    @property
    def is_computed(self) -> bool:
        return not isinstance(self.rule, str)

    def own_columns(self, log: Episodes) -> list[str]:
        header = Header(list(log.others.columns), log.source.name)
        return header.each(self.rule, "policy.rule") if isinstance(self.rule, str) else []

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array]:
        own = cells.numbers(self._overrides(log, burn_in, horizon), log.source)
        return np.where(np.isnan(own), log.staff_choice(), own), np.zeros(len(log))

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        own = choices_in(self._overrides(log, burn_in, horizon).to_frame(), log)
        staff = certain(log.staff_choice(), log).reindex(columns=own.columns, fill_value=0.0)
        return own.fillna(staff)

    def _overrides(self, log: Episodes, burn_in: int, horizon: int | None) -> "pd.Series[Any]":
        if isinstance(self.rule, str):
            return log.others[self.own_columns(log)[0]]
        found: Any = [None] * len(log) if self.rule is None else self.rule(self.view(log, burn_in, horizon))
        found = by_index(found, len(log))
        is_one_each = isinstance(found, Sized) and not isinstance(found, str) and len(found) == len(log)
        require(is_one_each, "An override's rule must give an action, or None, for each row.")
        return pd.Series(list(found), name="policy.rule")
