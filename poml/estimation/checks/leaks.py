"""Columns that were made from the outcome. As covariates they would explain the action's effect away."""

import itertools
import math

import numpy as np
import pandas as pd

from poml.data.episodes import NO_ACTION, Array, Episodes, folded
from poml.data.media import plain

MOST_ROWS = 20_000  # that are looked at
FEWEST_ROWS = 10  # on each side of a flag, or half of those of a column of numbers
TESTED_LEVELS = 5  # the commonest of a categorical column
SAME_ORDER = 0.995  # a rank correlation, or the area under a flag's ROC curve, above which a column is a leak
NARROW_GAP = 0.1  # between the outcomes under the two values of a flag, as a share of the difference of their means


def outcome_columns(log: Episodes, trusted: list[str]) -> dict[str, bool]:
    """The covariates and proxies that tell their own row's reward or ending, and whether each is plainly made so."""
    rows = np.flatnonzero(log.action != NO_ACTION)
    rows = rows[:: math.ceil(len(rows) / MOST_ROWS)]
    outcomes = [1.0 * outcome[rows] for outcome in (log.reward, log.terminated)]
    ranked = [(outcome, pd.Series(outcome).rank().to_numpy()) for outcome in outcomes]

    leaks: dict[str, bool] = {}
    for name, column in [*plain(log.covariates).items(), *plain(log.proxies).items()]:
        if folded(name) in map(folded, trusted):
            continue
        for values, (outcome, ranks) in itertools.product(_as_numbers(column.iloc[rows]), ranked):
            if _has_the_same_order(values, ranks) and not _follows_the_step(values, log, rows):
                leaks[str(name)] = leaks.get(str(name), False) or not _may_be_a_cause(values, outcome)
    return leaks


def _may_be_a_cause(values: Array, outcome: Array) -> bool:
    """Whether a flag may just have a large effect. One that was cut from the outcome parts it exactly, with no gap."""
    if len(np.unique(values)) > 2 or len(np.unique(outcome)) <= FEWEST_ROWS:
        return False
    low, high = sorted((outcome[values == value] for value in np.unique(values)), key=np.mean)
    return not 0 <= high.min() - low.max() <= NARROW_GAP * (high.mean() - low.mean())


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
