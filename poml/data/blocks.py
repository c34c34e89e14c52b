"""The blocks of columns that make up the bridges' input matrices: lags, averages and totals of a log's past."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Episodes

FADING = 0.6  # what the moving average of the older past keeps of itself at each step
CACHED_CELLS, FEWEST_ROWS = 1 << 17, 1024  # that are written at a time
LARGEST_OFFSET = 100.0  # in standard deviations; farther from 0, float32 would blur a column, as it does a date
LARGEST_FLOAT32 = 1e30  # with room to spare for sums
CHECKED_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Lagged:
    """A block as it was some steps earlier. It is held as an index, so that a wide block is not copied."""

    block: Array  # [rows, d]
    earlier: Array  # [rows]: the earlier row, or -1 where there is none

    @property
    def shape(self) -> tuple[int, ...]:
        return self.block.shape

    def __getitem__(self, rows: slice) -> Array:
        earlier = self.earlier[rows]
        values = self.block.take(earlier, 0).astype(float, copy=False)
        values[earlier < 0] = np.nan
        return values


Block = Array | Lagged


def lagged(blocks: list[Array], earlier: Array) -> list[Block]:
    """Each block at the `earlier` rows, and a flag for the rows that have no such past."""
    return [*(Lagged(block, earlier) for block in blocks), (earlier < 0)[:, None]]


def moving_average(blocks: list[Array], log: Episodes, lags: int) -> Array:
    """The exponential moving average of the known values more than `lags` steps before each row.

    It goes back to the episode's start, or to a gap. All episodes are advanced together, one step at a time.
    """
    rows = np.arange(len(log))
    age = rows - np.maximum.accumulate(np.where(np.roll(log.has_next, 1), 0, rows))
    rows_by_age = np.split(np.argsort(age, kind="stable"), np.bincount(age).cumsum()[:-1])
    average = np.full((len(log), sum(block.shape[1] for block in blocks)), np.nan)
    for at in rows_by_age[lags + 1 :]:
        before = average.take(at - 1, 0)
        new = np.concatenate([block.take(at - lags - 1, 0) for block in blocks], 1, dtype=float)
        blend = FADING * before + (1 - FADING) * new
        average[at] = np.where(np.isnan(blend), np.fmax(before, new), blend)  # fmax takes whichever is known
    return average


def total_before(block: Array, log: Episodes, lags: int) -> Array:
    """The sum of the known values more than `lags` steps before each row, back to the episode's start."""
    sums = pd.DataFrame(np.nan_to_num(block.astype(float))).groupby(log.episode).cumsum()
    return sums.groupby(log.episode).shift(lags + 1, fill_value=0.0).to_numpy()


def side_by_side(blocks: Sequence[Block], may_round: bool = False) -> Array:
    """`np.hstack` in float64. With `may_round` it is in float32, unless that would blur a column."""
    rows, width = blocks[0].shape[0], sum(block.shape[1] for block in blocks)
    rounds = may_round and all(_bears_float32(block) for block in blocks)
    joined = np.empty((rows, width), np.float32 if rounds else float)
    step = max(CACHED_CELLS // max(width, 1), FEWEST_ROWS)  # numpy passes over its whole output once for each block
    for begin in range(0, rows, step):
        chunk = slice(begin, begin + step)
        np.concatenate([block[chunk] for block in blocks], axis=1, out=joined[chunk])
    return joined


def _bears_float32(block: Block) -> bool:
    values = block.block if isinstance(block, Lagged) else block
    if values.dtype == bool or not values.size:
        return True
    if max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) > LARGEST_FLOAT32:
        return False
    sample = pd.DataFrame(values[:: len(values) // CHECKED_ROWS + 1])
    is_exact = (sample.astype(np.float32).eq(sample) | sample.isna()).all()
    spread = sample.std()
    is_centred = (sample.mean().abs() <= LARGEST_OFFSET * spread) & (spread > 1 / LARGEST_FLOAT32)
    return bool((is_exact | is_centred).all())
