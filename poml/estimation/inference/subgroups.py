"""Which episodes make up each subgroup.

A covariate that is fixed within each episode only selects episodes. So a subgroup needs no fit of its own: its value
comes from its episodes' scores. results/subgroup_table.py works that out.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poml.data.design import Design
from poml.data.episodes import Array, Episodes, folded, label
from poml.data.media import plain
from poml.data.roles import FEW_ACTIONS
from poml.errors import PomlError, suggestion

MOST_LEVELS = 12  # a column of numbers with more distinct values is cut at its quartiles
MOST_GROUPS = 100  # a column that was not asked for is kept only if all subgroups together stay within this number
MOST_GROUPS_IF_ASKED = 1000
FEWEST_DIGITS, MOST_DIGITS = 4, 17  # of a quartile in a subgroup's name; 17 tell any two floats apart


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The columns that can split the episodes into subgroups, and each episode's place in them."""

    codes: dict[str, Array]  # for each column, [episodes]: each episode's level, as its place in `levels`
    levels: dict[str, list[str]]  # for each column, the names of its subgroups
    refused: dict[str, str]  # for each other column of the log, why it makes no subgroups
    mass: Array  # [episodes]: each episode's share of the population
    action: str | None = None  # the column of a bandit's logged action, if it makes subgroups. It comes last

    @classmethod
    def of(cls, design: Design, wanted: Sequence[str] = ()) -> "Subgroups":
        """The subgroups of the `wanted` columns, and of as many other columns as cost little."""
        log = design.log
        codes: dict[str, Array] = {}
        levels: dict[str, list[str]] = {}
        refused = _refusals_by_role(log)

        asked = {folded(name) for name in wanted}
        asked_first = sorted(map(str, plain(log.covariates)), key=lambda name: folded(name) not in asked)
        for name in asked_first:
            if _changes_within_an_episode(log.covariates[name], log.episode):
                refused[name] = (
                    "it changes within an episode, so a policy could move it. Add its first value as a covariate."
                )
                continue
            column_codes, names = _codes_and_levels(log.covariates[name].iloc[design.first])
            groups_so_far = sum(map(len, levels.values()))
            limit = MOST_GROUPS_IF_ASKED if folded(name) in asked else MOST_GROUPS
            if groups_so_far + len(names) > limit:
                refused[name] = (
                    f"it has {len(names):,} subgroups, which were not kept. Evaluate with by={name!r}, or group them."
                )
                continue
            codes[name] = column_codes
            levels[name] = names

        action = log.column_of("action")
        splits_by_action = _can_split_by_action(design)
        if splits_by_action:
            codes[action] = log.chosen[design.first]
            levels[action] = list(log.actions[: codes[action].max() + 1])
        else:
            refused[action] = f"only a bandit with up to {FEW_ACTIONS} labels has subgroups by its logged action."

        refused = {name: reason for name, reason in refused.items() if name not in codes}
        subgroups = cls(codes, levels, refused, design.mass, action if splits_by_action else None)
        for name in wanted:
            subgroups.column(name)  # raises now, before any fit, if that column cannot serve
        return subgroups

    def masks(self) -> Array:
        """[episodes, groups]: a mask of everyone, and then one of each subgroup of the covariates."""
        masks = [np.ones((len(self.mass), 1), bool)]
        for name, codes in self.codes.items():
            if name != self.action:
                masks.append(codes[:, None] == np.arange(len(self.levels[name])))
        return np.hstack(masks)

    def column(self, name: str) -> str:
        """A column's name as the log spells it. If it makes no subgroups, the error says why."""
        if name in self.codes:
            return name
        spellings = {folded(column): column for column in (*self.refused, *self.codes)}
        if self.action:
            spellings["action"] = self.action
        column = spellings.get(folded(name), spellings.get(folded(f"cov_{name}")))
        if column in self.codes:
            return column
        if column in self.refused:
            reason = self.refused[column]
        else:
            reason = f"the log has no such covariate.{suggestion(name, self.codes)}"
        raise PomlError(f"There are no subgroups by {name!r}: {reason}")

    def first_group(self, column: str) -> int:
        """The place of a column's first subgroup among the `masks`."""
        columns = list(self.levels)
        earlier_columns = columns[: columns.index(column)]
        return 1 + sum(len(self.levels[name]) for name in earlier_columns)

    def unweighted(self, scores: Array) -> Array:
        """[episodes]: scores with the sampling weights taken out again. It undoes `population_scores`."""
        return scores.mean() + (scores - scores.mean()) / (self.mass * len(self.mass)).clip(1e-300)


def _refusals_by_role(log: Episodes) -> dict[str, str]:
    """For the log's columns, why they make no subgroups unless they are covariates."""
    refused = dict.fromkeys([*log.roles, *map(str, log.others)], "the bridges do not read it. Make it a covariate.")
    for frame, role in ((log.observations, "an observation"), (log.proxies, "a proxy")):
        for name in frame:
            refused[str(name)] = f"it is {role}, and only a covariate can make subgroups."
    return refused


def _changes_within_an_episode(column: pd.Series, episode: Array) -> bool:
    codes, _ = pd.factorize(column, use_na_sentinel=False)
    return bool(((np.diff(codes) != 0) & (np.diff(episode) == 0)).any())


def _can_split_by_action(design: Design) -> bool:
    """Whether the log is a bandit's with a few labels, and every episode's action is known."""
    log = design.log
    if design.horizon != 1 or log.dose is not None or len(log.actions) > FEW_ACTIONS:
        return False
    return bool((log.chosen[design.first] >= 0).all())


def _codes_and_levels(column: "pd.Series[float]") -> tuple[Array, list[str]]:
    """Each entry's subgroup, and the subgroups' names. Missing entries are a subgroup of their own."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > MOST_LEVELS:
        edges = np.unique(column.quantile([0, 0.25, 0.5, 0.75, 1]))
        codes = np.where(column.isna(), -1, np.searchsorted(edges[1:-1], column))
        names = _range_names(edges)
    else:
        codes, values = pd.factorize(column, sort=True)
        names = [label(value) for value in values]

    is_missing = codes < 0
    if is_missing.any():
        return np.where(is_missing, len(names), codes), [*names, "missing"]
    return codes, names


def _range_names(edges: Array) -> list[str]:
    """Names such as "1.5 to 2.25" for the ranges between edges, with enough digits to tell the edges apart."""
    for digits in range(FEWEST_DIGITS, MOST_DIGITS + 1):
        if len({f"{edge:.{digits}g}" for edge in edges}) == len(edges):
            break
    whole_digits = len(f"{np.abs(edges).max():.0f}")
    digits = max(digits, whole_digits)  # with fewer, a large edge would be written as a power of ten
    return [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in itertools.pairwise(edges)]
