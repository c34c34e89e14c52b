"""Columns that were made from the outcome. As covariates they would explain the action's effect away."""

import math

import numpy as np
import pandas as pd

from poml.data.episodes import NO_ACTION, Array, Episodes
from poml.data.media import plain

MOST_ROWS = 20_000  # that are looked at
FEWEST_ROWS = 10  # on each side of a flag, or half of those of a column of numbers
TESTED_LEVELS = 5  # the commonest of a categorical column
SAME_ORDER = 0.995  # a rank correlation, or the area under a flag's ROC curve, above which a column is a leak


def outcome_columns(log: Episodes) -> list[str]:
    """The covariates and proxies that tell their own row's reward or ending."""
    rows = np.flatnonzero(log.action != NO_ACTION)
    rows = rows[:: math.ceil(len(rows) / MOST_ROWS)]
    outcome_ranks = [pd.Series(outcome[rows]).rank().to_numpy() for outcome in (log.reward, log.terminated)]

    leaks = []
    for frame in (plain(log.covariates), plain(log.proxies)):
        for name, column in frame.items():
            readings = [values for values in _as_numbers(column.iloc[rows]) if not _follows_the_step(values, log, rows)]
            if any(_has_the_same_order(values, ranks) for values in readings for ranks in outcome_ranks):
                leaks.append(str(name))
    return leaks


def _follows_the_step(values: Array, log: Episodes, rows: Array) -> bool:
    """Whether many episodes have the same value at each step. A flag of the last visit was known beforehand."""
    by_step = pd.Series(values).groupby(log.step[rows])
    return bool(by_step.size().max() >= FEWEST_ROWS and by_step.nunique().max() == 1)


def _as_numbers(column: "pd.Series[float]") -> list[Array]:
    """A column of numbers with what is missing below the rest, or a flag for each of the commonest categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [(column == level).to_numpy(float) for level in column.value_counts().index[:TESTED_LEVELS]]
    return [column.fillna(column.min() - 1).fillna(0).to_numpy(float)]


def _has_the_same_order(values: Array, ranks: Array) -> bool:
    """Whether some values put the rows in the order of an outcome's ranks, or in the reverse one."""
    if np.ptp(values) == 0 or np.ptp(ranks) == 0:
        return False

    is_high = values == values.max()
    is_flag = (is_high | (values == values.min())).all()
    if is_flag:
        highs = int(is_high.sum())
        lows = len(values) - highs
        area_under_roc = (ranks[is_high].mean() - (highs + 1) / 2) / lows  # by Mann and Whitney's U
        return bool(min(highs, lows) >= FEWEST_ROWS and abs(area_under_roc - 0.5) > SAME_ORDER - 0.5)

    if len(values) <= 2 * FEWEST_ROWS:
        return False
    spearman = np.corrcoef(pd.Series(values).rank(), ranks)[0, 1]
    return bool(abs(spearman) > SAME_ORDER)
