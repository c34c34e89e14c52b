"""Settings compared on the same seeds, and how well each estimator ranks several policies."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from poml.io.grid import Grid, digits
from poml.io.summary import title_of
from poml.runs.folder import short_key
from poml.runs.report.metrics import Band
from poml.runs.report.tidy import SEEDS, setting_text

ALL_PAIRS = 5  # values of a setting, up to which all pairs are compared. More are each compared with the first
CHANCE = 0.05  # that any interval of one setting and measure misses


@dataclass(frozen=True)
class Comparison:
    """What changes in PO-DR between two cells that differ in `key` alone. A band is NaN with only one seed."""

    key: str
    first: str
    second: str
    where: str  # the other settings
    seeds: int
    error: Band  # the mean change of the absolute error, or with no true value of the estimate
    rmse_ratio: float  # NaN with no true value
    log_width: Band  # the mean change of the logarithm of the interval's width


def comparisons(runs: pd.DataFrame, factors: list[str], known: bool) -> list[Comparison]:
    """Policies are not compared, as each has its own value."""
    own = runs[runs["estimator"] == "po_dr"]
    seeds = [key for key in SEEDS if key in own]
    own = own.assign(pair=own.groupby(seeds, dropna=False).ngroup() if seeds else 0)
    found = []
    for key in [key for key in factors if key != "policy"]:
        others = [other for other in factors if other != key]
        pairs = []
        for values, part in own.groupby(others, dropna=False, sort=False) if others else [((), own)]:
            named = zip(others, values, strict=True)
            where = ", ".join(f"{short_key(name, factors)}={setting_text(value)}" for name, value in named)
            pairs += [(where, *pair) for pair in _pairs_of(part, key)]
        found += [_compared(key, *pair, known, CHANCE / len(pairs)) for pair in pairs]
    return found


def _pairs_of(part: pd.DataFrame, key: str) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each two cells of some runs, on the seeds that both have."""
    is_numeric = pd.api.types.is_numeric_dtype(part[key])
    cells = [cell.drop_duplicates("pair").set_index("pair") for _, cell in part.groupby(key, sort=is_numeric)]
    pairs = itertools.combinations(cells, 2) if len(cells) <= ALL_PAIRS else [(cells[0], cell) for cell in cells[1:]]
    aligned = [first.align(second, "inner", axis=0) for first, second in pairs]
    return [pair for pair in aligned if len(pair[0])]


def _compared(
    key: str, where: str, first: pd.DataFrame, second: pd.DataFrame, known: bool, chance: float
) -> Comparison:
    change = second["gap"].abs() - first["gap"].abs() if known else second["value"] - first["value"]
    with np.errstate(divide="ignore", invalid="ignore"):
        rmse_ratio = np.sqrt(np.divide((second["gap"] ** 2).mean(), (first["gap"] ** 2).mean()))
        log_widths = np.log(second["width"] / first["width"])
    before, after = (setting_text(cell[key].iloc[0]) for cell in (first, second))
    error, log_width = _student(change, chance), _student(log_widths, chance)
    return Comparison(key, before, after, where, len(first), error, rmse_ratio, log_width)


def _student(changes: Any, chance: float) -> Band:
    changes = changes[np.isfinite(changes)]
    margin = stdtrit(len(changes) - 1, 1 - chance / 2) * changes.sem()
    return changes.mean(), changes.mean() - margin, changes.mean() + margin


def _is_clear(band: Band) -> bool:
    return band[1] > 0 or band[2] < 0


def paired_grid(found: list[Comparison], known: bool) -> Grid:
    def cells(band: Band, error: float | None) -> list[str]:
        interval = "" if math.isnan(band[1]) else f"{digits(band[1], error)} to {digits(band[2], error)}"
        return ["" if math.isnan(band[0]) else digits(band[0], error), interval]

    rows = []
    for each in found:
        ratio, low, high = np.exp(np.clip(each.log_width, -50, 50))
        row = [each.key, each.first, each.second, each.where, str(each.seeds)]
        row += cells(each.error, np.nan_to_num(each.error[2] - each.error[0]) / 2 or abs(each.error[0]) / 2)
        rows.append(row + cells((ratio, low, high), np.nan_to_num(ratio) / 10))
    change = "Change of absolute error" if known else "Change of estimate"
    header = ["Setting", "From", "To", "Where", "Seeds", change, "Interval", "Width ratio", "Its interval"]
    return Grid("Paired differences: the same seeds, and PO-DR", header, rows, 4)


def verdicts(found: list[Comparison], factors: list[str], known: bool) -> list[str]:
    """A sentence on each setting. It gives the largest clear change of each measure, or else the largest seen."""
    lines = []
    for key in [key for key in factors if key != "policy"]:
        of_key = [each for each in found if each.key == key]
        if not of_key:
            lines.append(f"No two cells differ in {key} alone on the same seeds, so compare them by eye.")
            continue
        by_error = max(of_key, key=lambda each: (_is_clear(each.error), abs(each.error[0])))
        by_width = max(of_key, key=lambda each: (_is_clear(each.log_width), np.nan_to_num(abs(each.log_width[0]))))
        moved = f"the RMSE is {by_error.rmse_ratio:.3g} times as large"
        moved = moved if known else f"the estimate moves by {by_error.error[0]:+.2g}"
        widened = f"the intervals are {math.exp(by_width.log_width[0]):.3g} times as wide"
        is_clear = _is_clear(by_error.error) or _is_clear(by_width.log_width)
        opening = f"{key} mattered." if is_clear else f"{by_error.seeds} seed(s) do not show whether {key} matters."
        clauses = [_clause(by_error, moved, by_error.error), _clause(by_width, widened, by_width.log_width)]
        lines.append(" ".join([opening, *clauses]))
    return lines


def _clause(each: Comparison, change: str, band: Band) -> str:
    where = f" ({each.where})" if each.where else ""
    return f"From {each.first} to {each.second}{where}, {change}{'' if _is_clear(band) else ', which may be chance'}."


def ranking_grids(runs: pd.DataFrame, factors: list[str]) -> list[Grid]:
    """With several policies of known value: Spearman's correlation with the truth, and what the top policy loses."""
    factors = [key for key in factors if key != "policy"]
    ranked = []
    for keys, run in runs[runs["se"].notna()].groupby([*factors, "estimator", "run"], sort=False, dropna=False):
        if len(run) > 1 and run["truth"].notna().all():
            regret = run["truth"].max() - run["truth"].iloc[run["value"].argmax()]
            with np.errstate(invalid="ignore", divide="ignore"):
                ranked.append([*keys[:-1], run["value"].rank().corr(run["truth"].rank()), regret])
    if not ranked:
        return []
    table = pd.DataFrame(ranked, columns=[*factors, "estimator", "correlation", "regret"])
    rows = []
    for (*values, estimator), cell in table.groupby([*factors, "estimator"], sort=False, dropna=False):
        means = [_mean_text(cell[column]) for column in ("correlation", "regret")]
        rows.append([*map(setting_text, values), title_of(str(estimator)), str(len(cell)), *means])
    header = [*factors, "Estimator", "Runs", "Rank correlation", "Regret at 1"]
    return [Grid("How well the policies are ranked", header, rows, len(factors) + 1)]


def _mean_text(values: Any) -> str:
    if not values.count():
        return ""
    return f"{values.mean():.3g}" + (f" ± {values.sem():.2g}" if values.count() > 1 else "")
