"""Which columns each bridge reads, and their encoding as numbers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from poml.data.cells import yes_no
from poml.data.episodes import Array, Episodes, label
from poml.errors import PomlError, require, require_choice, require_count

Lags = int | Literal["all"]
FIELDS = ("observation", "action", "reward")
CACHED_ROWS = 8192
MAX_CELLS = 1_500_000_000


@dataclass(frozen=True)
class Proxy:
    """The part of the past that joins the log's own proxy columns.

    `lags=None` takes one step more than the target policy remembers. `skip` leaves out the last so many
    observations, for sensor errors that last, and takes as many steps more.
    """

    lags: Lags | None = None
    fields: tuple[str, ...] = FIELDS
    first_action_unconfounded: bool = False
    skip: int = 0

    def __post_init__(self) -> None:
        if self.lags not in (None, "all"):
            require_count("proxy.lags", self.lags, 0)
        require_count("proxy.skip", self.skip, 0)
        fields = (self.fields,) if isinstance(self.fields, str) else tuple(self.fields)
        object.__setattr__(self, "fields", fields)
        for name in self.fields:
            require_choice("an entry of proxy.fields", name, FIELDS)


@dataclass(frozen=True)
class Layout:
    """A recipe from a log to the two input matrices. It is stored with fitted bridges.

    What is unknown (no history yet, a missing number) is NaN beside a flag; scalers put it at the mean.
    """

    levels: dict[str, list[str]]  # of each categorical column
    flagged: list[str]  # columns with missing values
    observations: list[str]
    proxies: list[str]
    covariates: list[str]
    actions: list[str]
    lags: int
    fields: list[str]
    memory: int = 0
    memory_since: int = 0
    unconfounded_step: int | None = None
    skip: int = 0

    @classmethod
    def of(cls, log: Episodes, **history: object) -> "Layout":
        frames = (log.observations, log.proxies, log.covariates)
        columns = {str(name): frame[name] for frame in frames for name in frame}
        levels = {
            name: [label(level) for level in column.cat.categories]
            for name, column in columns.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
        }
        flagged = [name for name, column in columns.items() if column.isna().any()]
        observations, proxies, covariates = ([str(name) for name in frame] for frame in frames)
        return cls(levels, flagged, observations, proxies, covariates, list(log.actions), **history)  # type: ignore[arg-type]

    def matrices(self, log: Episodes) -> tuple[Array, Array]:
        """[rows, d] inputs of the value bridge (O, X) and of the weight bridge (Z, X)."""
        self._check_size(len(log))
        seen = self._encode(log.observations, self.observations, len(log))
        context = self._encode(log.covariates, self.covariates, len(log))
        codes = np.append(pd.Index(self.actions).get_indexer(pd.Index(log.actions)), -1)[log.action]
        past = {
            "observation": seen,
            "action": codes[:, None] == np.arange(len(self.actions)),
            "reward": log.reward[:, None],
        }
        shared = [context]
        for lag in range(1, self.memory + 1):
            shared += _shifted([seen, context, past["action"]], log.earlier(lag, self.memory_since), lag)
        proxy = [self._encode(log.proxies, self.proxies, len(log))]
        for lag in range(1, self.lags + 1):
            proxy += _shifted([past[name] for name in self._fields_at(lag)], log.earlier(lag), lag)
        if self.unconfounded_step is not None:
            proxy.append(np.where((log.step == self.unconfounded_step)[:, None], seen, np.nan))
        return _side_by_side([seen, *shared]), _side_by_side([*proxy, *shared])

    def names(self) -> tuple[list[str], list[str]]:
        """For each column of the two matrices, the log's column that it comes from. A flag of no history has none."""
        seen, context = self.encoded(self.observations), self.encoded(self.covariates)
        past = {"observation": seen, "action": ["action"] * len(self.actions), "reward": ["reward"]}

        def lagged(names: list[str], lag: int) -> list[str]:
            return [*(f"{name}_lag{lag}" for name in names), ""]

        shared, proxy = list(context), self.encoded(self.proxies)
        for lag in range(1, self.memory + 1):
            shared += lagged(seen + context + past["action"], lag)
        for lag in range(1, self.lags + 1):
            proxy += lagged([name for field in self._fields_at(lag) for name in past[field]], lag)
        return seen + shared, proxy + seen * (self.unconfounded_step is not None) + shared

    def _fields_at(self, lag: int) -> list[str]:
        held = lag <= self.memory and self.memory_since == 0  # already there as a covariate
        fields = [name for name in self.fields if name == "reward" or not held]
        return [name for name in fields if name != "observation" or lag > self.skip]

    def encoded(self, names: list[str]) -> list[str]:
        """For each number that stands for these columns, the column that it comes from."""
        labelled = {name: levels for name, levels in self.levels.items() if yes_no(levels) is None}
        return [name for name in names for _ in range(len(labelled.get(name, [name])) + (name in self.flagged))]

    def _check_size(self, rows: int) -> None:
        names = self.observations + self.proxies + self.covariates
        width = sum(len(self.levels.get(name, "1")) for name in names) + len(self.actions)
        cells = rows * width * (1 + self.lags + 2 * self.memory)
        require(
            cells <= MAX_CELLS,
            f"The encoded log would hold {cells:,} numbers, above the limit of {MAX_CELLS:,}. "
            "Use fewer proxy.lags, columns or categories.",
        )

    def _encode(self, frame: pd.DataFrame, names: list[str], rows: int) -> Array:
        blocks: list[Array] = [np.empty((rows, 0))]
        for name in names:
            require(name in frame, f"The bridges read column {name!r}, which this log lacks. Add it.")
            column = frame[name]
            if name in self.levels:
                blocks.append(self._one_hot(name, column))
            else:
                blocks.append(column.to_numpy(float)[:, None])
            if name in self.flagged:
                blocks.append(column.isna().to_numpy()[:, None])
        return _side_by_side(blocks)

    def _one_hot(self, name: str, column: "pd.Series[float]") -> Array:
        codes, found = pd.factorize(column)
        places = pd.Index(self.levels[name]).get_indexer(pd.Index([label(level) for level in found]))
        if (places < 0).any():
            raise PomlError(
                f"Column {name!r} holds {found[int(places.argmin())]!r}, which the bridges never saw. Fit them again."
            )
        level, truths = np.append(places, -1)[codes], yes_no(self.levels[name])
        if truths is not None:  # the same numbers as a column of 0 and 1
            return np.append(truths, np.nan)[level][:, None]
        hot: Array = level[:, None] == np.arange(len(self.levels[name]))
        return hot


def _shifted(blocks: list[Array], earlier: Array, lag: int) -> list[Array]:
    unknown, shifted = earlier < 0, [np.roll(block, lag, 0).astype(float, copy=False) for block in blocks]
    for block in shifted:
        block[np.flatnonzero(unknown)] = np.nan
    return [*shifted, unknown[:, None]]


def _side_by_side(blocks: list[Array]) -> Array:
    """`np.hstack`, on rows that fit in the cache: it passes over its whole output once for each block."""
    joined = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)))
    for at in range(0, len(joined), CACHED_ROWS):
        np.concatenate([block[at : at + CACHED_ROWS] for block in blocks], axis=1, out=joined[at : at + CACHED_ROWS])
    return joined
