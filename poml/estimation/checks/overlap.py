"""Overlap given the covariates: whether what a target does was ever done in rows like each one.

No proxy mends a lack of it. The bridges then extrapolate from other rows, and the interval does not show that.
"""

import itertools
from dataclasses import dataclass, field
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

ROWS = 200_000  # decisions that are looked at
MOST_ACTIONS, LEAST_SHARE = 24, 0.002  # of a target's, that are looked at
COUNTED = 3  # of the commonest labels, whose earlier counts are searched
BANDS, NEAR = 16, 2.0  # between the 1st and the 99th percentile of the doses; and in bands, what counts as near one
FEWEST_NEAR, LEAST_NEAR = 3, 0.002  # logged doses near a band: their number, and their share


@dataclass(frozen=True, eq=False)
class Support:
    """What the log holds of one policy."""

    table: list[dict[str, Any]] = field(default_factory=list)  # see `Result.overlap`
    unsupported: float = 0.0  # the share of its decisions whose like the log lacks
    subgroups: dict[str, list[str]] = field(default_factory=dict)  # by column, what each subgroup lacks, or ""

    @property
    def can_be_trimmed(self) -> bool:
        return any(not row["supported"] and row["where"] != EVERYWHERE for row in self.table)

    def gaps(self) -> list[str]:
        """In words, the largest first."""
        lacking = sorted((row for row in self.table if not row["supported"]), key=lambda row: -row["share"])
        return [f"{row['where']}: {_count(row['taken'], row['rows'], row['action'])}" for row in lacking]


class Overlap:
    """Of a log's decisions. Doses are put into bands, and a band counts as taken by any dose near it."""

    def __init__(self, data: Transitions, most_rows: int = ROWS) -> None:
        self.design, log = data.design, data.design.log
        # A bandit's row counts even if its outcome is unknown, so that trimming leaves out whole regions.
        rows = self.design.first if self.design.horizon == 1 else data.row
        self.rows = rows[log.episode[rows] % -(-len(rows) // most_rows) == 0]
        self.episode = self.design.episode_of(self.rows)
        self.mass = self.design.mass[self.episode] / self.design.mass[self.episode].sum()
        # Of the last actions, how many the bridges read.
        self.depth = (
            self.design.depth if data.layout.earlier_totals else max(data.layout.earlier_actions, data.layout.memory)
        )

        covariates = plain(log.covariates).reindex(self.rows).reset_index(drop=True)
        self.step = log.step[self.rows] - self.design.burn_in
        if (self.design.horizon or 1) > 1:  # each step has bridges of its own
            covariates["step"] = pd.Categorical(self.step)
        if log.dose is None and self.depth:
            before = log.earlier(1)[self.rows]
            last = np.where(before < 0, -1, log.action[before])
            covariates["the last action"] = pd.Categorical.from_codes(last, pd.Index(log.actions))
            for action in np.argsort(-np.bincount(log.action[self.rows].clip(0)))[: COUNTED if self.depth > 1 else 0]:
                covariates[f"the earlier count of {log.actions[action]!r}"] = self._count_before(log.action == action)
        self.covariates = covariates

        if log.dose is None:
            self.edges = np.zeros(0)
            self.actions = [f"action {action!r}" for action in log.actions]
        else:
            self.edges = _band_edges(log.dose[data.row])
            self.actions = [f"a dose near {(low + high) / 2:.3g}" for low, high in itertools.pairwise(self.edges)]
        self._regions: dict[int, list[Region]] = {}

    def taken(self, action: int) -> Array:
        """[rows]: a mask of those that got a label, or a dose near a band."""
        log = self.design.log
        if log.dose is None:
            return log.action[self.rows] == action
        low, high = self.edges[action : action + 2]
        is_near = np.abs(log.dose[self.rows] - (low + high) / 2) <= NEAR * (high - low)
        return is_near & (log.action[self.rows] >= 0)

    def regions(self, action: int) -> list[Region]:
        """All rows, and then those parts of them that lack the action."""
        if action not in self._regions:
            taken = self.taken(action)
            is_gap = len(self.edges) > 0 and taken.sum() < max(FEWEST_NEAR, LEAST_NEAR * len(taken))
            found = [Region((), np.ones(len(taken), bool), is_empty=bool(is_gap or not taken.any()))]
            if not found[0].is_empty:
                found += regions_of(self.covariates, taken, self.episode)
            self._regions[action] = found
        return self._regions[action]

    def wanted(self, policy: Policy, pi: Array) -> Array:
        """[rows, actions]: the target's chance of each label or band. `pi` is on the log's own rows and labels."""
        log, task = self.design.log, (self.design.burn_in, self.design.horizon)
        if log.dose is None:
            return pi[self.rows] * self._reach(pi)[:, None]
        # `pi` is of no use here: it splits a dose between its logged neighbours, however far they are.
        doses = policy.doses(log, *task)
        if doses is not None:
            return self._in_bands(doses[0][self.rows], doses[1][self.rows])
        mixture = policy.probabilities(log, *task)
        labels = np.array([float(str(name).split()[-1]) for name in mixture.columns])  # as in `Episodes.grid`
        return mixture.to_numpy()[self.rows] @ self._in_bands(labels, np.zeros(len(labels)))

    def _count_before(self, marks: Array) -> Array:
        """[rows]: how many of the steps that the bridges read before each are marked. `marks` has each of the log's."""
        episode = self.design.log.episode
        first = np.maximum(np.searchsorted(episode, episode[self.rows]), self.rows - self.depth)
        running = np.append(0.0, np.cumsum(marks))
        return running[self.rows] - running[first]

    def _reach(self, pi: Array) -> Array:
        """[rows]: weights with a mean of 1, which are 0 after an action that the target never takes.

        It does not matter what the log went on to do there.
        """
        log = self.design.log
        strays = (pi[np.arange(len(log)), log.action] == 0) & (log.step >= self.design.burn_in)
        is_reached = self._count_before(strays) == 0
        step = self.step if self.design.horizon else np.zeros_like(self.step)
        return is_reached * (np.bincount(step) / np.bincount(step, is_reached).clip(1))[step]

    def _in_bands(self, mean: Array, spread: Array) -> Array:
        """[rows, bands], for normal doses. The outer bands take all that lies beyond them."""
        below = ndtr((self.edges[1:-1] - mean[:, None]) / spread.clip(1e-12 * np.ptp(self.edges))[:, None])
        return np.diff(below, prepend=0, append=1)

    def support(self, wanted: Array, subgroups: Subgroups) -> Support:
        """Of a policy, from `wanted`."""
        table, lacking = [], {}
        for action in self._looked_at(wanted):
            taken, lacking[action] = self.taken(action), np.zeros(len(wanted), bool)
            for region in self.regions(action):
                inside = region.members
                if not wanted[inside, action].any():
                    continue
                row: dict[str, Any] = {"action": self.actions[action], "where": region.where}
                row |= {"rows": int(inside.sum()), "taken": int(taken[inside].sum())}
                row |= {"wanted": self._rate(wanted[inside].sum(0), action)}
                row |= {"share": float(self.mass[inside] @ wanted[inside, action]), "supported": not region.is_empty}
                table.append(row)
                if region.is_empty:
                    lacking[action] |= inside
        unsupported = sum(row["share"] for row in table if not row["supported"])
        by_column = {name: self._of_subgroups(wanted, lacking, subgroups, name) for name in subgroups.codes}
        return Support(table, float(unsupported), by_column)

    def _rate(self, totals: Array, action: int) -> float:
        """The share of a target's `totals` [actions] that `taken` would count for an action."""
        distances = np.abs(np.arange(len(totals)) - action)
        counted = (NEAR + 0.5 - distances).clip(0, 1) if len(self.edges) else distances == 0
        return float(totals @ counted / totals.sum())

    def outside(self, wanted: Array) -> list[Region]:
        """The regions of the covariates in which a policy does what the log never did there."""
        return [
            region
            for action in self._looked_at(wanted)
            for region in self.regions(action)[1:]
            if region.is_empty and self.mass[region.members] @ wanted[region.members, action] > LEAST_SHARE
        ]

    def by_dose(self) -> dict[str, Any]:
        """The bands' edges, and for each band whether all kinds of row got doses near it."""
        shares = [
            sum(float(self.mass @ region.members) for region in self.regions(band) if region.is_empty)
            for band in range(len(self.actions))
        ]
        return {"edges": self.edges.tolist(), "supported": [share <= THRESHOLDS.unsupported for share in shares]}

    def _looked_at(self, wanted: Array) -> list[int]:
        shares = self.mass @ wanted
        return sorted(int(each) for each in np.argsort(-shares)[:MOST_ACTIONS] if shares[each] > LEAST_SHARE)

    def _of_subgroups(self, wanted: Array, lacking: dict[int, Array], subgroups: Subgroups, column: str) -> list[str]:
        """A subgroup lacks what its regions lack, and any action that none of its own rows got."""
        group, count = subgroups.codes[column][self.episode], len(subgroups.levels[column])
        if not lacking:
            return [""] * count
        shares, counts = [], []
        for action, in_a_region in lacking.items():
            counts.append(np.bincount(group, self.taken(action), count))
            never = (counts[-1] == 0) & (column != subgroups.action)
            shares.append(np.bincount(group, self.mass * wanted[:, action] * (in_a_region | never[group]), count))
        unsupported = np.sum(shares, 0) / np.bincount(group, self.mass, count).clip(1e-300)
        worst, rows, reasons = np.argmax(shares, 0), np.bincount(group, minlength=count), []
        for at in range(count):
            action, taken = self.actions[list(lacking)[worst[at]]], int(counts[worst[at]][at])
            if unsupported[at] <= THRESHOLDS.unsupported:
                reasons.append("")
            elif taken:
                reasons.append(f"{unsupported[at]:.0%} of it has no overlap, as for {action}")
            else:
                reasons.append(_count(0, rows[at], action))
        return reasons


def _count(taken: int, rows: int, action: str) -> str:
    return f"{taken:,} of {rows:,} rows got {action}"


def _band_edges(doses: Array) -> Array:
    """Even steps over the logged doses. Those far beyond the rest fall into the outer bands."""
    low, high = np.quantile(doses, [0.01, 0.99])
    span = high - low or np.ptp(doses) or 1.0
    first, last = max(doses.min(), low - span / 2), min(doses.max(), high + span / 2)
    return np.linspace(first, last, max(round(BANDS * (last - first) / span), 2) + 1)
