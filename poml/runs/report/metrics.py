"""What a sweep's runs show of each estimator: its bias, error, coverage and width, each with a band."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

BAND = 2  # standard errors of a mean over runs, to each side
DEEPEST = math.e**2  # on a logarithmic scale, a band that reaches 0 is cut so many times below its line

Band = tuple[float, float, float]  # a value, and the low and the high end around it


def with_errors(finished: pd.DataFrame) -> pd.DataFrame:
    """Adds each row's `gap` to the truth, its interval's `width`, and whether that `covered` it.

    A Monte Carlo value is off by its own error, so the interval is widened by that in quadrature.
    """
    runs = finished.astype(dict.fromkeys(("value", "se", "ci_low", "ci_high", "truth", "truth_se", "level"), float))
    gap = runs["value"] - runs["truth"]
    reach = (runs["value"] - runs["ci_low"]).where(gap > 0, runs["ci_high"] - runs["value"])
    reach = np.hypot(reach, ndtri(0.5 + runs["level"] / 2) * runs["truth_se"])
    covered = (gap.abs() <= reach).astype(float).where(reach.notna() & gap.notna())
    return runs.assign(gap=gap, width=runs["ci_high"] - runs["ci_low"], covered=covered, warned=runs["warnings"] != "")


def _mean(values: Any, shared_se: float = 0.0) -> Band:
    """`shared_se` is an error that all runs have in common, so that more of them do not shrink it."""
    mean, margin = values.mean(), BAND * math.hypot(np.nan_to_num(values.sem()), shared_se)
    return mean, mean - margin, mean + margin


def _bias(runs: pd.DataFrame, unit: pd.Series | float = 1.0) -> Band:
    return _mean(runs["gap"] / unit, (runs["truth_se"] / unit).abs().mean())


def _mse(runs: pd.DataFrame, unit: pd.Series | float = 1.0) -> Band:
    errors = runs["gap"] / unit
    return _sized(_mean(errors**2, 2 * abs(errors.mean()) * (runs["truth_se"] / unit).abs().mean()))


def _sized(band: Band) -> Band:
    """The band of a value's size, which stays above 0."""
    size, margin = abs(band[0]), band[2] - band[0]
    return size, max(size - margin, size / DEEPEST), size + margin


def _through(function: Callable[[float], float], band: Band) -> Band:
    with np.errstate(divide="ignore"):
        return function(band[0]), function(band[1]), function(band[2])


def _coverage(runs: pd.DataFrame) -> Band:
    """With Wilson's band."""
    count, share = runs["covered"].count(), runs["covered"].mean()
    if not count:
        return math.nan, math.nan, math.nan
    pull = BAND**2 / count
    centre, margin = share + pull / 2, math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return share, (centre - margin) / (1 + pull), (centre + margin) / (1 + pull)


def _truth(runs: pd.DataFrame) -> pd.Series:
    return runs["truth"].replace(0, np.nan)


class Metric(NamedTuple):
    label: str
    of: Callable[[pd.DataFrame], Band]  # from the runs of one cell and estimator
    needs_truth: bool = True
    ideal: float | None = None  # drawn as a line


METRICS = {
    "bias": Metric("bias", _bias, ideal=0.0),
    "rmse": Metric("RMSE", lambda runs: _through(np.sqrt, _mse(runs))),
    "log_bias": Metric("log relative bias", lambda runs: _through(np.log, _sized(_bias(runs, _truth(runs))))),
    "log_mse": Metric("log relative MSE", lambda runs: _through(np.log, _mse(runs, _truth(runs)))),
    "coverage": Metric("coverage", _coverage),
    "width": Metric("interval width", lambda runs: _sized(_mean(runs["width"])), needs_truth=False),
    "estimate": Metric("estimate", lambda runs: _mean(runs["value"]), needs_truth=False),
    "held_out_score": Metric("held-out score", lambda runs: _mean(runs["held_out_score"]), needs_truth=False),
}


def metric_table(runs: pd.DataFrame, factors: list[str], metric: str) -> pd.DataFrame:
    """A row for each cell and estimator: its settings, the number of `runs`, the metric, and its `low` and `high`."""
    rows = []
    for keys, of_cell in runs.groupby([*factors, "estimator"], sort=False, dropna=False):
        rows.append([*keys, len(of_cell), *METRICS[metric].of(of_cell)])
    table = pd.DataFrame(rows, columns=[*factors, "estimator", "runs", metric, "low", "high"])
    numeric = [key for key in factors if pd.api.types.is_numeric_dtype(table[key])]
    return table.sort_values(numeric, kind="stable") if numeric else table
