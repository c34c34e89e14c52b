"""Values by subgroup. A covariate that is fixed within each episode only selects episodes, so their scores serve."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poml.data.design import Design
from poml.data.episodes import Array, folded, label
from poml.data.media import plain
from poml.data.roles import FEW_ACTIONS
from poml.errors import PomlError, suggestion

MOST_LEVELS, MOST_GROUPS = 12, 100  # of a column of numbers, beyond which it is cut at its quartiles; and unasked
MOST_ASKED = 1000


@dataclass(frozen=True, eq=False)
class Subgroups:
    codes: dict[str, Array]  # by column: each episode's level
    levels: dict[str, list[str]]
    refused: dict[str, str]  # why a column is not among them
    mass: Array  # each episode's share of the population
    action: str | None = None  # the column of a bandit's logged action, if it is among them. It comes last

    @classmethod
    def of(cls, design: Design, wanted: Sequence[str] = ()) -> "Subgroups":
        """The columns that are `wanted`, and then as many others as cost little."""
        log, codes, levels = design.log, dict[str, Array](), dict[str, list[str]]()
        action = log.column_of("action")
        refused = dict.fromkeys([*log.roles, *map(str, log.others)], "the bridges do not read it. Make it a covariate.")
        for frame, role in ((log.observations, "an observation"), (log.proxies, "a proxy")):
            refused |= dict.fromkeys(map(str, frame), f"it is {role}, and only a covariate can make subgroups.")
        asked = {folded(name) for name in wanted}
        for name in sorted(map(str, plain(log.covariates)), key=lambda name: folded(name) not in asked):
            values = pd.factorize(log.covariates[name], use_na_sentinel=False)[0]
            if ((np.diff(values) != 0) & (np.diff(log.episode) == 0)).any():
                refused[name] = (
                    "it changes within an episode, so a policy could move it. Add its first value as a covariate."
                )
                continue
            own, names = _levels(log.covariates[name].iloc[design.first])
            if len(names) + sum(map(len, levels.values())) > (MOST_ASKED if folded(name) in asked else MOST_GROUPS):
                refused[name] = (
                    f"it has {len(names):,} subgroups, which were not kept. Evaluate with by={name!r}, or group them."
                )
                continue
            codes[name], levels[name] = own, names
        refused[action] = f"only a bandit with up to {FEW_ACTIONS} labels has subgroups by its logged action."
        has_action = design.horizon == 1 and log.dose is None and len(log.actions) <= FEW_ACTIONS
        if has_action := has_action and bool((log.chosen[design.first] >= 0).all()):
            codes[action] = log.chosen[design.first]
            levels[action] = list(log.actions[: codes[action].max() + 1])
        refused = {name: why for name, why in refused.items() if name not in codes}
        found = cls(codes, levels, refused, design.mass, action if has_action else None)
        for name in wanted:
            found.column(name)
        return found

    def masks(self) -> Array:
        """[episodes, groups]: everyone, and then each subgroup of the covariates."""
        parts = [
            codes[:, None] == np.arange(len(self.levels[name]))
            for name, codes in self.codes.items()
            if name != self.action
        ]
        return np.hstack([np.ones((len(self.mass), 1), bool), *parts])

    def column(self, name: str) -> str:
        """As the log spells it, or an error that says why it cannot serve."""
        spelt = {folded(each): each for each in (*self.refused, *self.codes)} | (
            {"action": self.action} if self.action else {}
        )
        own = name if name in self.codes else spelt.get(folded(name), spelt.get(folded(f"cov_{name}")))
        if own in self.codes:
            return own
        why = self.refused.get(own or "", f"the log has no such covariate.{suggestion(name, self.codes)}")
        raise PomlError(f"There are no subgroups by {name!r}: {why}")

    def first_group(self, column: str) -> int:
        """Its first subgroup's place among the masks."""
        names = list(self.levels)
        return 1 + sum(len(self.levels[name]) for name in names[: names.index(column)])

    def unweighted(self, scores: Array) -> Array:
        """Each episode's own score, from those that hold the sampling weights."""
        return scores.mean() + (scores - scores.mean()) / (self.mass * len(self.mass)).clip(1e-300)


def _levels(column: "pd.Series[float]") -> tuple[Array, list[str]]:
    if not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > MOST_LEVELS:
        edges = np.unique(column.quantile([0, 0.25, 0.5, 0.75, 1]))
        digits = next(count for count in range(4, 18) if len({f"{edge:.{count}g}" for edge in edges}) == len(edges))
        digits = max(digits, len(f"{np.abs(edges).max():.0f}"))  # never as a power of ten
        names = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in itertools.pairwise(edges)]
        codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
    else:
        codes, found = pd.factorize(column, sort=True)
        names = [label(each) for each in found]
    return np.where(codes < 0, len(names), codes), names + ["missing"] * bool((codes < 0).any())
