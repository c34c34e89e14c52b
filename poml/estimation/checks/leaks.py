"""Columns that were made from the outcome. As covariates they would explain the action's effect away."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from poml.data.episodes import NO_ACTION, Array, Episodes
from poml.data.media import plain

ROWS = 20_000
LEAST = 10  # rows on each side of a flag
SAME_ORDER = 0.995  # a rank correlation, or the area under a flag's ROC curve


def outcome_columns(log: Episodes) -> list[str]:
    """The covariates and proxies that tell their own row's reward or ending."""
    rows = np.flatnonzero(log.action != NO_ACTION)
    rows = rows[:: -(-len(rows) // ROWS)]
    outcomes = [pd.Series(each[rows]).rank().to_numpy() for each in (log.reward, log.terminated)]
    return [
        str(name)
        for frame in map(plain, (log.covariates, log.proxies))
        for name, column in frame.iloc[rows if frame.shape[1] else []].items()
        if any(_tells(values, ranks) for values in _readings(column) for ranks in outcomes)
    ]


def _readings(column: "pd.Series[float]") -> Iterator[Array]:
    """A column as numbers, or each of its commoner categories as a flag."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        yield column.fillna(column.min() - 1).fillna(0).to_numpy(float)
        return
    for level in column.value_counts().index[:5]:
        yield (column == level).to_numpy(float)


def _tells(values: Array, ranks: Array) -> bool:
    if np.ptp(values) == 0 or np.ptp(ranks) == 0:
        return False
    high = values == values.max()
    if (high | (values == values.min())).all():
        count = int(high.sum())
        area = (ranks[high].mean() - (count + 1) / 2) / (len(values) - count)
        return bool(min(count, len(values) - count) >= LEAST and abs(area - 0.5) > SAME_ORDER - 0.5)
    return bool(len(values) > 2 * LEAST and abs(np.corrcoef(pd.Series(values).rank(), ranks)[0, 1]) > SAME_ORDER)
