"""A sweep's long tables, with a row for each cell."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

import pandas as pd

from poml.io.grid import Grid, digits
from poml.io.summary import title_of, truth_text
from poml.runs.report.metrics import METRICS
from poml.runs.report.tidy import setting_text


def cell_grids(finished: pd.DataFrame, factors: list[str]) -> list[Grid]:
    known = finished[finished["truth"].notna()]
    grids = [_each_estimator(finished, factors, bool(len(known)))]
    if len(known) and factors:
        rows = [
            [title_of(str(name)), _number(fmean(_metric(cell, "log_mse") for _, cell in _cells(own, factors)), ".2f")]
            for name, own in known.groupby("estimator", sort=False)
        ]
        grids.append(Grid("Mean over the cells", ["Estimator", "Log relative MSE"], rows))
    return grids + ([_trust(known, factors)] if len(known) else [])


def _cells(runs: pd.DataFrame, factors: list[str]) -> Iterator[tuple[list[str], pd.DataFrame]]:
    """Each cell's settings as text, and its runs."""
    for values, cell in runs.groupby(factors, dropna=False) if factors else [((), runs)]:
        yield [*map(setting_text, values)], cell


def _each_estimator(finished: pd.DataFrame, factors: list[str], known: bool) -> Grid:
    header = [*factors, "Estimator", "Runs", "Mean", "Mean s.e."]
    header += ["Truth", "Log bias", "Log MSE", "Covered"] * known + ["Warned", "Held-out score"]
    rows = []
    # An estimator with no error of its own follows the DR that is listed before it.
    for settings, cell in _cells(finished.assign(scale=finished["se"].ffill()), factors):
        for name, runs in cell.groupby("estimator", sort=False):
            of_the_mean: Any = runs["value"].sem()
            error = of_the_mean if of_the_mean > 0 else runs["scale"].mean()
            row = [*settings, title_of(str(name)), str(len(runs)), digits(runs["value"].mean(), error)]
            row.append(_number(runs["se"].mean(), ".2g"))
            if known:
                truth = runs["truth"].mean()
                row.append("" if pd.isna(truth) else truth_text(truth, runs["truth_se"].mean()))
                row += [_number(_metric(runs, metric), ".2f") for metric in ("log_bias", "log_mse")]
                row.append(_number(runs["covered"].mean(), ".0%"))
            of_the_fit = [f"{runs['warned'].mean():.0%}", _number(runs["held_out_score"].mean(), ".2g")]
            rows.append(row + (of_the_fit if name == "po_dr" else ["", ""]))
    return Grid("Each cell, over its seeds", header, rows, len(factors) + 1)


def _trust(known: pd.DataFrame, factors: list[str]) -> Grid:
    """How PO-DR's intervals and warnings did, in the value's own units."""
    cells: list[dict[str, str]] = []
    for settings, cell in _cells(known, factors):
        own, naive = (cell[cell["estimator"] == name] for name in ("po_dr", "dr"))
        figures = {
            "Runs": str(len(own)),
            "Bias": _number(_metric(own, "bias"), "+.2g"),
            "RMSE": _number(_metric(own, "rmse"), ".3g"),
            "Naive RMSE": _number(_metric(naive, "rmse"), ".3g"),
            "Covered": _number(own["covered"].mean(), ".0%"),
            "Half-width": _number(own["width"].median() / 2, ".3g"),
            "Warned": f"{own['warned'].mean():.0%}",
            "Unwarned misses": f"{((own['covered'] == 0) & ~own['warned']).mean():.0%}",
            "Seconds": f"{own['seconds'].mean():.1f}",
        }
        if known["curve_mse"].notna().any():
            figures["Median curve MSE"] = _number(own["curve_mse"].astype(float).median(), ".3g")
        cells.append(dict(zip(factors, settings, strict=True)) | figures)
    return Grid("PO-DR's intervals and warnings", list(cells[0]), [list(each.values()) for each in cells], len(factors))


def _metric(runs: pd.DataFrame, name: str) -> float:
    return METRICS[name].of(runs)[0]


def _number(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)
