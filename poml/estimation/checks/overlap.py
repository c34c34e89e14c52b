"""Overlap given the covariates: whether what a target does was ever done in rows like each one.

No proxy mends a lack of it. The bridges then extrapolate from other rows, and the interval widens: see unknown.py.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from poml.data.episodes import Array
from poml.data.media import plain
from poml.data.transitions import Transitions
from poml.estimation.checks.regions import EVERYWHERE, Region, regions_of
from poml.estimation.inference.subgroups import Subgroups
from poml.policies.base import Policy
from poml.solvers.calibration import THRESHOLDS

MOST_ROWS = 200_000  # decisions that are looked at
MOST_ACTIONS = 24  # a target's commonest actions, which are looked at
LEAST_SHARE = 0.002  # an action or a region with no more than this share of a target's decisions is left out
COUNTED_ACTIONS = 3  # the commonest labels, whose counts over the earlier steps may describe a region

BANDS = 16  # of doses, between their 1st and 99th percentiles
NEAR = 2.0  # a dose within so many band widths of a band's middle counts as near it
FEWEST_NEAR, LEAST_SHARE_NEAR = 3, 0.002  # a band with fewer logged doses near it, or a smaller share, is a gap


@dataclass(frozen=True, eq=False)
class Support:
    """How far the log holds what one policy does."""

    table: list[dict[str, Any]] = field(default_factory=list)  # a row for each action and region: see `Result.overlap`
    unsupported: float = 0.0  # the share of the policy's decisions whose like the log lacks
    subgroups: dict[str, list[str]] = field(default_factory=dict)  # for each column, what each subgroup lacks, or ""
    subgroup_shares: dict[str, list[float]] = field(default_factory=dict)  # and each subgroup's `unsupported`

    def as_reached(self, share: float) -> "Support":
        """With the gaps' shares of the logged rows scaled to their `share` of the rows that the target reaches."""
        factor = share / (self.unsupported or 1)
        table = [row if row["supported"] else row | {"share": factor * row["share"]} for row in self.table]
        return replace(self, table=table, unsupported=share)

    @property
    def can_be_trimmed(self) -> bool:
        """Whether some lack of overlap is in only a part of the rows, which could be left out."""
        return any(not row["supported"] and row["where"] != EVERYWHERE for row in self.table)

    def gaps(self) -> list[str]:
        """Each lack of overlap in words, the largest first."""
        unsupported = sorted(
            (row for row in self.table if not row["supported"] and row["share"]), key=lambda row: -row["share"]
        )
        return [f"{row['where']}: {_count_text(row['taken'], row['rows'], row['action'])}" for row in unsupported]


@dataclass(frozen=True, eq=False)
class Coverage:
    """What is known of a policy's overlap before its weights are fitted. See `share_reached` for the two arrays."""

    support: Support = Support()  # among the logged rows
    gaps: Array = field(default_factory=lambda: np.zeros(0))
    follows: Array = field(default_factory=lambda: np.zeros(0))


class Overlap:
    """Where a log's decisions lack each action. `coverage` compares that with what a policy wants.

    Doses are put into bands, which then stand for the actions. A band counts as taken by any dose near it. In shapes,
    `rows` are the decisions that are looked at.
    """

    def __init__(self, data: Transitions, most_rows: int = MOST_ROWS) -> None:
        design = data.design
        log = design.log
        self.design = design

        # A bandit's row counts even if its outcome is unknown, so that trimming leaves out whole regions.
        rows = design.first if design.horizon == 1 else data.row
        stride = math.ceil(len(rows) / most_rows)  # of a large log, one episode in so many is kept
        self.rows = rows[log.piece[rows] % stride == 0]
        self.episode = design.episode_of(self.rows)
        self.step = log.step[self.rows] - design.burn_in
        self.mass = design.mass[self.episode] / design.mass[self.episode].sum()

        # How many earlier actions the bridges read.
        if data.layout.earlier_totals:
            self.depth = design.depth
        else:
            self.depth = max(data.layout.earlier_actions, data.layout.memory)
        self.covariates = self._covariates_with_history()

        self.has_doses = log.dose is not None
        if log.dose is None:
            self.edges = np.zeros(0)
            self.actions = [f"action {action!r}" for action in log.actions]
        else:
            self.edges = _band_edges(log.dose[data.row])
            self.actions = [f"a dose near {(low + high) / 2:.3g}" for low, high in itertools.pairwise(self.edges)]
        self._regions: dict[int, list[Region]] = {}

    def _covariates_with_history(self) -> pd.DataFrame:
        """[rows, columns] that may describe a region: the covariates, and what else the bridges know without noise."""
        log = self.design.log
        columns = plain(log.covariates).reindex(self.rows).reset_index(drop=True)
        if (self.design.horizon or 1) > 1:  # each step has bridges of its own
            columns["step"] = pd.Categorical(self.step)
        if log.dose is not None:
            return columns

        if self.depth > 0:
            previous_row = log.earlier(1)[self.rows]
            previous_action = np.where(previous_row < 0, -1, log.action[previous_row])
            columns["the last action"] = pd.Categorical.from_codes(previous_action, pd.Index(log.actions))
        if self.depth > 1:
            counts = np.bincount(log.action[self.rows].clip(0))
            for action in np.argsort(-counts)[:COUNTED_ACTIONS]:
                columns[f"the earlier count of {log.actions[action]!r}"] = self._count_before(log.action == action)
        return columns

    def taken(self, action: int) -> Array:
        """[rows]: a mask of those that got a label, or a dose near a band."""
        log = self.design.log
        if log.dose is None:
            return log.action[self.rows] == action
        low, high = self.edges[action : action + 2]
        is_near = np.abs(log.dose[self.rows] - (low + high) / 2) <= NEAR * (high - low)
        return is_near & (log.action[self.rows] >= 0)

    def regions(self, action: int) -> list[Region]:
        """The region of all rows, and then those parts of them that lack the action: see `regions_of`."""
        if action not in self._regions:
            taken = self.taken(action)
            fewest = max(FEWEST_NEAR, LEAST_SHARE_NEAR * len(taken)) if self.has_doses else 1
            everywhere = Region((), np.ones(len(taken), bool), is_empty=bool(taken.sum() < fewest))
            parts = [] if everywhere.is_empty else regions_of(self.covariates, taken, self.episode)
            self._regions[action] = [everywhere, *parts]
        return self._regions[action]

    def wanted(self, policy: Policy, pi: Array) -> Array:
        """[rows, actions]: the target's chance of each label or band. `pi` is on the log's own rows and labels."""
        design = self.design
        if not self.has_doses:
            return pi[self.rows]

        # `pi` is of no use here: it splits a dose between its logged neighbours, however far they are.
        doses = policy.doses(design.log, design.burn_in, design.horizon)
        if doses is not None:
            mean, spread = doses
            return self._band_probabilities(mean[self.rows], spread[self.rows])
        mixture = policy.probabilities(design.log, design.burn_in, design.horizon)
        grid = np.array([float(str(name).split()[-1]) for name in mixture.columns])  # as in `Episodes.grid`
        return mixture.to_numpy()[self.rows] @ self._band_probabilities(grid, np.zeros(len(grid)))

    def _count_before(self, marked: Array) -> Array:
        """[rows]: how many of the `depth` steps before each are marked. `marked` is a mask of all the log's rows."""
        episode = self.design.log.episode
        episode_start = np.searchsorted(episode, episode[self.rows])
        window_start = np.maximum(episode_start, self.rows - self.depth)
        running_count = np.append(0.0, np.cumsum(marked))
        return running_count[self.rows] - running_count[window_start]

    def _follows(self, pi: Array) -> Array:
        """[the log's rows]: a mask of those whose action the target might take, as it might the `depth` before."""
        log = self.design.log
        follows = np.ones(len(log), bool)
        if not self.has_doses:
            leaves_the_target = (pi[np.arange(len(log)), log.action] == 0) & (log.step >= self.design.burn_in)
            follows[self.rows] = ~leaves_the_target[self.rows] & (self._count_before(leaves_the_target) == 0)
        return follows

    def _band_probabilities(self, mean: Array, spread: Array) -> Array:
        """[n, bands]: the chance of each band under n normal doses. The outer bands take all that lies beyond them."""
        spread = spread.clip(1e-12 * np.ptp(self.edges))  # a fixed dose has none
        below_edge = ndtr((self.edges[1:-1] - mean[:, None]) / spread[:, None])
        return np.diff(below_edge, prepend=0, append=1)

    def coverage(self, policy: Policy, pi: Array, subgroups: Subgroups) -> Coverage:
        """How far the log holds what a policy does in the logged rows. `pi` is on the log's own rows and labels."""
        wanted = self.wanted(policy, pi)
        table = []
        lacking = {}  # for each action, a mask [rows] of the regions that are without it
        for action in self._common_actions(wanted):
            taken = self.taken(action)
            lacking[action] = np.zeros(len(wanted), bool)
            for region in self.regions(action):
                if not wanted[region.members, action].any():
                    continue
                table.append(self._table_row(action, region, taken, wanted))
                if region.is_empty:
                    lacking[action] |= region.members
        unsupported = sum(row["share"] for row in table if not row["supported"])
        gaps = np.full(len(self.design.log), np.nan)
        gaps[self.rows] = sum(wanted[:, action] * members for action, members in lacking.items())
        reasons, shares = {}, {}
        for name in subgroups.codes:
            reasons[name], shares[name] = self._what_subgroups_lack(wanted, lacking, subgroups, name)
        return Coverage(Support(table, float(unsupported), reasons, shares), gaps, self._follows(pi))

    def _table_row(self, action: int, region: Region, taken: Array, wanted: Array) -> dict[str, Any]:
        """One row of `Result.overlap`."""
        members = region.members
        return {
            "action": self.actions[action],
            "where": region.where,
            "rows": int(members.sum()),
            "taken": int(taken[members].sum()),
            "wanted": self._wanted_rate(wanted[members].sum(0), action),
            "share": float(self.mass[members] @ wanted[members, action]),
            "supported": not region.is_empty,
        }

    def _wanted_rate(self, totals: Array, action: int) -> float:
        """The share of a target's `totals` [actions] that `taken` would count for an action."""
        distances = np.abs(np.arange(len(totals)) - action)
        if self.has_doses:
            counted = (NEAR + 0.5 - distances).clip(0, 1)  # the part of each band that is near
        else:
            counted = distances == 0
        return float(totals @ counted / totals.sum())

    def unsupported_regions(self, wanted: Array) -> list[Region]:
        """The regions of the covariates in which a policy does what the log never did there."""
        regions = []
        for action in self._common_actions(wanted):
            _, *parts = self.regions(action)
            for region in parts:
                if region.is_empty and self.mass[region.members] @ wanted[region.members, action] > LEAST_SHARE:
                    regions.append(region)
        return regions

    def by_dose(self) -> dict[str, Any]:
        """The bands' edges, and for each band whether all kinds of row got doses near it."""
        supported = []
        for band in range(len(self.actions)):
            share_without = sum(float(self.mass @ region.members) for region in self.regions(band) if region.is_empty)
            supported.append(share_without <= THRESHOLDS.unsupported)
        return {"edges": self.edges.tolist(), "supported": supported}

    def _common_actions(self, wanted: Array) -> list[int]:
        """The actions that a target takes often enough to be looked at."""
        shares = self.mass @ wanted
        commonest = np.argsort(-shares)[:MOST_ACTIONS]
        return sorted(int(action) for action in commonest if shares[action] > LEAST_SHARE)

    def _what_subgroups_lack(
        self, wanted: Array, lacking: dict[int, Array], subgroups: Subgroups, column: str
    ) -> tuple[list[str], list[float]]:
        """For each subgroup of a column, its lack of overlap in words, or "", and as a share of its decisions.

        A subgroup lacks what its regions lack, and any action that none of its own rows got.
        """
        group_of_row = subgroups.codes[column][self.episode]
        groups = len(subgroups.levels[column])
        if not lacking:
            return [""] * groups, [0.0] * groups

        def sum_by_group(values: Array | None) -> Array:
            return np.bincount(group_of_row, values, groups)

        actions = list(lacking)
        times_taken = []  # [actions, groups]
        unsupported_mass = []  # [actions, groups]
        for action in actions:
            counts = sum_by_group(self.taken(action))
            is_unsupported = lacking[action]
            if column != subgroups.action:  # a subgroup by the logged action has only that one, by its definition
                is_unsupported = is_unsupported | (counts == 0)[group_of_row]
            times_taken.append(counts)
            unsupported_mass.append(sum_by_group(self.mass * wanted[:, action] * is_unsupported))
        unsupported = np.sum(unsupported_mass, 0) / sum_by_group(self.mass).clip(1e-300)
        sizes = sum_by_group(None)

        reasons = []
        for group, worst in enumerate(np.argmax(unsupported_mass, 0)):
            action_name = self.actions[actions[worst]]
            if unsupported[group] <= THRESHOLDS.unsupported:
                reasons.append("")
            elif times_taken[worst][group] > 0:
                reasons.append(f"{unsupported[group]:.0%} of it has no overlap, as for {action_name}")
            else:
                reasons.append(_count_text(0, sizes[group], action_name))
        return reasons, unsupported.tolist()


def _count_text(taken: int, rows: int, action: str) -> str:
    return f"{taken:,} of {rows:,} rows got {action}"


def _band_edges(doses: Array) -> Array:
    """The edges of even bands over the logged doses. Doses far beyond the rest fall into the outer bands."""
    low, high = np.quantile(doses, [0.01, 0.99])
    span = high - low
    if span == 0:  # nearly all doses are the same
        span = np.ptp(doses) or 1.0
    start = max(doses.min(), low - span / 2)
    stop = min(doses.max(), high + span / 2)
    bands = max(round(BANDS * (stop - start) / span), 2)
    return np.linspace(start, stop, bands + 1)
