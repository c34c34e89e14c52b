"""Values by subgroup. A covariate that is fixed within each episode only selects episodes, so their scores serve."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poml.data.design import Design
from poml.data.episodes import Array, folded, label
from poml.data.media import plain
from poml.data.roles import FEW_ACTIONS
from poml.errors import PomlError, suggestion
from poml.estimation.inference import Difference
from poml.estimation.scores import Errors, Scores, joint_level

MOST_LEVELS, MOST_GROUPS = 12, 100  # of a column of numbers, beyond which it is cut at its quartiles; and unasked
MOST_ASKED = 1000
FEWEST_UNITS = 5  # behind an interval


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

    def among(self, members: Array, totals: Scores) -> Scores | None:
        """A subgroup's scores, from unweighted ones whose mean is its value times its share. None if too few."""
        units = members.sum() if totals.cluster is None else len(np.unique(totals.cluster[members]))
        if totals.cluster is not None and units < FEWEST_UNITS:  # as within one site, whose episodes are then the units
            totals, units = replace(totals, cluster=None), members.sum()
        if units < FEWEST_UNITS:
            return None
        share = self.mass @ members
        value = self.mass @ totals.values / share
        values = (
            value + len(members) * self.mass * (totals.values - value * members) / share * (units / (units - 1)) ** 0.5
        )
        return Scores(values, totals.cluster, totals.errors * (1 / share), int(units) - 1, totals.widening)


def _levels(column: "pd.Series[float]") -> tuple[Array, list[str]]:
    if not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > MOST_LEVELS:
        edges = np.unique(column.quantile([0, 0.25, 0.5, 0.75, 1]))
        names = [f"{low:.4g} to {high:.4g}" for low, high in itertools.pairwise(edges)]
        codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
    else:
        codes, found = pd.factorize(column, sort=True)
        names = [label(each) for each in found]
    return np.where(codes < 0, len(names), codes), names + ["missing"] * bool((codes < 0).any())


def subgroup_table(
    subgroups: Subgroups,
    name: str,
    policies: dict[str, tuple[Scores, Array, Array | None]],
    logged: Scores,
    doubted: set[str],
    level: float,
) -> list[dict[str, Any]]:
    """The rows of `Result.by`. Each policy has its scores, the errors of every group, and any scores by action."""
    column, found = subgroups.column(name), dict[tuple[int, str], Scores]()
    first, levels = subgroups.first_group(column), subgroups.levels[column]
    for at in range(len(levels)):
        members = subgroups.codes[column] == at
        for policy, (scores, errors, by_action) in (policies | {"logged": (logged, None, None)}).items():
            own = by_action is not None and column == subgroups.action
            values = by_action[:, at] if own else subgroups.unweighted(scores.values) * members  # type: ignore[index]
            totals = (
                Scores(values, scores.cluster)
                if errors is None
                else replace(scores, values=values, errors=Errors.from_row(errors[first + at]))
            )
            if among := subgroups.among(members, totals):
                found[at, policy] = among
    unit = dict(zip(found, np.eye(len(found)), strict=True))
    family = list(found.values())
    family = (
        family
        if len({each.cluster is None for each in family}) < 2
        else [replace(each, cluster=None) for each in family]
    )
    pairs = [(a, b) for a, b in itertools.combinations(found, 2) if a[0] == b[0]]
    of_values = joint_level(family, np.array(list(unit.values())), level)
    of_pairs = joint_level(family, np.array([unit[a] - unit[b] for a, b in pairs]), level)
    rows = []
    for key, other in sorted([*((key, None) for key in found), *pairs], key=lambda pair: pair[0][0]):
        each = Difference.of(found[key] - (found[other] if other else 0.0), level, of_pairs if other else of_values)
        each = replace(each, in_doubt=bool({key[1], other and other[1]} & doubted))
        assert each.ci and each.joint_ci  # noqa: PT018
        row = {"group": levels[key[0]], "episodes": int((subgroups.codes[column] == key[0]).sum()), "policy": key[1]}
        row |= {"minus": other[1] if other else "", "value": each.value, "se": each.se}
        row |= dict(zip(("ci_low", "ci_high", "joint_low", "joint_high"), (*each.ci, *each.joint_ci), strict=True))
        rows.append(row | {"in_doubt": each.in_doubt, "settled": bool(other) and each.settled})
    return rows
