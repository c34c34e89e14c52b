"""The one place that decides the folds, and what each episode and row weighs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poml.data.censoring import Censoring
from poml.data.episodes import FEWEST_EPISODES, FEWEST_PIECES, SHORTEST_PIECE, Array, Episodes
from poml.data.media import plain
from poml.data.row_status import BURN_IN, KEPT, UNSTARTED, row_status
from poml.errors import require

UNSEEN_SHARE = 0.05  # of held-out episodes with a category that their training folds lack
BLOCKS_OF_TIME = 30


@dataclass(frozen=True, eq=False)
class Design:
    """From the log's clusters, sampling weights and drop-out. Its episodes are those that reach the first step.

    One or a few long episodes are cut into pieces, which then stand for episodes. A piece keeps its past and its next
    row. Neighbours are dependent, so the clusters are long blocks of time.
    """

    log: Episodes
    horizon: int | None
    burn_in: int
    status: Array  # of each row: see `row_status`
    first: Array  # [episodes] the row at which each one's value is taken
    mass: Array  # [episodes] each one's share of the population
    cluster: Array | None  # [episodes] numbered from 0
    censoring: Censoring
    in_pieces: bool = False

    @classmethod
    def of(cls, log: Episodes, horizon: int | None = None, burn_in: int = 0) -> "Design":
        status, step = row_status(log, horizon, burn_in), log.step - burn_in
        first, final = np.flatnonzero(step == 0), np.inf if horizon is None else horizon - 1
        cluster = None if log.cluster is None else log.cluster[log.episode[first]]
        in_pieces = horizon is None and log.has_few_long_episodes and bool((status == KEPT).any())
        if in_pieces:
            kept = np.flatnonzero(status == KEPT)
            first = kept[np.diff(log.piece[kept], prepend=-1) > 0]
            earlier = np.searchsorted(np.sort(step[first]), step[first])  # episodes that ran side by side share blocks
            cluster = earlier * BLOCKS_OF_TIME // len(first)
        if cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        mass = np.ones(len(first)) if log.weight is None else log.weight[log.episode[first]]
        after_ending = np.roll(log.terminated & log.has_next, 1)
        at_risk = (status != UNSTARTED) & (status != BURN_IN) & (step <= final) & ~after_ending
        censoring = Censoring.of(log, at_risk, ~log.terminated & (step < final))
        return cls(log, horizon, burn_in, status, first, mass / (mass.sum() or 1), cluster, censoring, in_pieces)

    def with_next_actions(self) -> "Design":
        """For a policy that reads the staff's choice: a transition also needs that of its next row."""
        log, weights = self.log, self.censoring
        goes_on = log.has_next & ~log.terminated & (log.step - self.burn_in < (self.horizon or np.inf) - 1)
        onward = weights.onward * np.where(goes_on, np.roll(weights.action, -1), 1)
        status = row_status(log, self.horizon, self.burn_in, next_action=True)
        return replace(self, status=status, censoring=replace(weights, onward=onward))

    @property
    def units(self) -> Array:
        """The number of each episode's cluster, or its own where there are none. Units are independent."""
        return np.arange(len(self.first)) if self.cluster is None else self.cluster

    @property
    def depth(self) -> int:
        """The most steps that lie before a decision."""
        return int(self.log.step.max()) if self.horizon is None else self.burn_in + self.horizon - 1

    def episode_of(self, rows: Array) -> Array:
        return np.searchsorted(self.first, rows, "right") - 1

    def rows_of(self, episodes: Array) -> Array:
        """A mask of the log's rows, from a mask [episodes]."""
        owner = self.log.piece if self.in_pieces else self.log.episode
        return np.isin(owner, owner[self.first[episodes]])

    def steps_of(self, rows: Array) -> Array:
        """The step number of each of all transitions' `rows`, counted from where the value is taken."""
        if self.in_pieces:
            return np.arange(len(rows)) - np.searchsorted(rows, self.first[self.episode_of(rows)])
        return self.log.step[rows] - self.burn_in

    def censoring_weights(self, rows: Array) -> Array:
        """How many transitions each stands for.

        Without a horizon a step's total is free, so it is left at what was followed. A lone late visit then weighs 1.
        """
        weights = self.censoring.outcome[rows] * self.censoring.onward[rows]
        return weights if self.horizon else weights * self.censoring.usual[rows]

    def folds(self, count: int, seed: int) -> Array:
        """Each episode's fold. Clusters stay whole, unless a covariate names them: no bridge could adjust for that."""
        episodes, units = len(self.first), int(self.units.max(initial=-1)) + 1
        require(
            episodes >= 2 * count,
            f"The log has {episodes} usable episode(s), too few for folds={count}: an interval needs at least 2 in "
            f"each fold. Lower folds, or log more episodes. Fewer than {FEWEST_EPISODES} long ones are cut into blocks "
            f"of time, if there is no horizon and they have {FEWEST_PIECES * SHORTEST_PIECE} rows in all.",
        )
        require(
            units >= 2 * count,
            f"The log has {units} cluster(s), too few for folds={count}: an interval needs at least 2 in each fold. "
            "Lower folds, or make the column a covariate, for an answer about these very clusters.",
        )
        return self._dealt(np.random.default_rng(seed), lambda rank: rank % count)

    def held_out(self, share: float, seed: int) -> Array:
        """A mask of about that share of the episodes, by the same rule."""
        rng = np.random.default_rng([seed, 1])
        return self._dealt(rng, lambda rank: ((rank + 1) * share // 1 > rank * share // 1) * 1) > 0

    def _dealt(self, rng: np.random.Generator, part: Callable[[Array], Array]) -> Array:
        episodes = len(self.first)
        fold = part(rng.permutation(int(self.units.max()) + 1))[self.units]
        if self.cluster is not None and self.unseen_categories(fold)[0] > UNSEEN_SHARE:
            fold[np.lexsort((rng.permutation(episodes), self.cluster))] = part(np.arange(episodes))
        return fold

    def unseen_categories(self, fold: Array) -> tuple[float, list[str]]:
        """The share of episodes that begin with a covariate's level which no other fold has, and those covariates."""
        unseen, names = np.zeros(len(fold), bool), list[str]()
        for name, column in plain(self.log.covariates).items() if fold.any() else ():
            codes, levels = pd.factorize(column.iloc[self.first], use_na_sentinel=False)
            if isinstance(column.dtype, pd.CategoricalDtype) or len(levels) == 2:
                counts = np.zeros((len(levels), fold.max() + 1), int)
                np.add.at(counts, (codes, fold), 1)
                alone = counts[codes, fold] == counts.sum(1)[codes]
                unseen, names = unseen | alone, names + [str(name)] * bool(alone.any())
        return float(self.mass @ unseen), names
