"""`poml report`: a run or a sweep in tables and figures."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from poml.errors import require
from poml.io import plots, summary
from poml.io.grid import Grid, digits
from poml.io.storage import read_json
from poml.runs.folder import Run, Sweep, typed
from poml.runs.report.answer import answer_figure, answer_grid, answers, explained_warnings, what_mattered
from poml.runs.report.figures import measure_figure, setting_text
from poml.runs.report.page import Report
from poml.runs.report.tidy import SEEDS, cell_statistics, result_rows, sweep_rows, trust_statistics
from poml.runs.report.tree import tree_figure
from poml.runs.search import best_trial


def build_report(folder: Path) -> Report:
    state = Run(folder).state
    if state == "finished":
        return _run_report(folder)
    require(
        state == "new", f"The run in {folder} has no result ({state}). Finish it with `poml resume {typed(folder)}`."
    )
    require(Sweep(folder).runs, f"There is no run in {folder}. Give a folder that `poml train` wrote.")
    return _sweep_report(Sweep(folder))


def _run_report(folder: Path) -> Report:
    result = read_json(folder / summary.RESULT_FILE, summary.RESULT_FORMAT)
    warnings = summary.warning_lines(result)
    lines = [summary.headline(result), *result["data"]["notes"], *([] if warnings else ["No warnings."])]
    figures = {
        "estimates": plots.estimates_figure(result),
        "curves": plots.curves_figure(result),
        "weights": plots.weights_figure(result),
    }
    figures = ({"dose_response": plots.dose_response_figure(result)} if "dose_response" in result else {}) | figures
    table, grids = pd.DataFrame(result_rows(result)), summary.grids(result)
    if learning := result["data"].get("learning"):
        lines = [summary.verdict(result), *summary.rule_lines(result)[bool(learning["leaves"]) :], *lines]
        grids = summary.learning_grids(result) + grids
        figures = ({"tree": tree_figure(learning["leaves"])} if learning["leaves"] else {}) | figures
    return Report(f"poml run: {folder.resolve().name}", lines, warnings, grids, table, figures)


def _sweep_report(sweep: Sweep) -> Report:
    (table, varied), tally = sweep_rows(sweep), sweep.tally()
    finished, stopped = table[table["state"] == "finished"], table[table["state"] != "finished"]
    factors = [key for key in varied if key not in SEEDS] + (["policy"] if finished["policy"].nunique() > 1 else [])
    counts = ", ".join(f"{count} {state}" for state, count in tally.items())
    lines = [f"Jobs: {counts}. Varied: {', '.join(varied) or 'nothing'}."]
    is_search = sweep.exists and sweep.plan.get("search")
    lines += best_trial(sweep) if is_search else []
    warnings = ["Some jobs have no result. The means cover finished jobs only."] * (
        sum(tally.values()) > tally["finished"]
    )
    if finished["earlier_release"].nunique() > 1:
        warnings.append(
            "This sweep mixes releases: an earlier one fitted some jobs, with other solvers. report.csv marks them."
        )
    grids, figures = [], {}
    if len(stopped):
        grids.append(
            Grid(
                "Jobs with no result", ["Job", "State", "Cause"], stopped[["run", "state", "error"]].to_numpy().tolist()
            )
        )
    if len(finished):
        cells = cell_statistics(finished, factors)
        known = bool(cells["mse"].notna().any())
        names = {"relative_bias": "bias", "relative_mse": "mse"} if known else {"estimates": "value"}
        found = answers(finished, factors)
        lines = lines if is_search else what_mattered(found, factors) + lines  # a search's answer is its best trial
        warnings += explained_warnings(finished)
        figures = {"answer": answer_figure(found, factors)} | {
            name: measure_figure(cells, factors, measure)
            for name, measure in (names | {"held_out_score": "held_out_score"}).items()
        }
        grids = [answer_grid(found, factors), *grids, *_cell_grids(cells, factors, known)]
        if known:
            grids.append(_trust_grid(trust_statistics(finished[finished["truth"].notna()], factors), factors))
    return Report(f"poml sweep: {sweep.path.resolve().name}", lines, warnings, grids, table, figures)


def _cell_grids(cells: pd.DataFrame, factors: list[str], known: bool) -> list[Grid]:
    def number(value: Any, form: str) -> str:
        return "" if pd.isna(value) else format(value, form)

    def log(value: float) -> float:
        return math.log(abs(value)) if value else -math.inf

    header = [*factors, "Estimator", "Runs", "Mean", "Mean s.e."]
    header += ["Truth", "Log bias", "Log MSE", "Covered"] * known + ["Warned", "Held-out score"]
    rows = []
    # An estimator with no error of its own follows its cell's PO-DR, which is listed before it.
    for cell in cells.assign(scale=cells["se"].ffill()).to_dict("records"):
        row = [*(setting_text(cell[key]) for key in factors), summary.TITLES[cell["estimator"]], str(cell["runs"])]
        error = cell["value_se"] if cell["value_se"] > 0 else cell["scale"]  # of the mean, or of the one run
        row += [digits(cell["value"], error), number(cell["se"], ".2g")]
        if known:
            row += [
                "" if pd.isna(cell["truth"]) else digits(cell["truth"], error),
                number(log(cell["bias"]), ".2f"),
                number(log(cell["mse"]), ".2f"),
            ]
            row.append(number(cell["covered"], ".0%"))
        own = cell["estimator"] == "po_dr"
        rows.append(row + ([number(cell["warned"], ".0%"), number(cell["held_out_score"], ".2g")] if own else ["", ""]))
    grids = [Grid("Each cell, over its seeds", header, rows, len(factors) + 1)]
    if known and factors:
        means = cells["mse"].map(log).groupby(cells["estimator"], sort=False).mean()
        overall = [[summary.TITLES[str(name)], f"{mean:.2f}"] for name, mean in means.items()]
        grids.append(Grid("Mean over the cells", ["Estimator", "Log relative MSE"], overall))
    return grids


def _trust_grid(cells: pd.DataFrame, factors: list[str]) -> Grid:
    columns = {
        "Runs": ("runs", "d"),
        "Bias": ("gap", "+.2g"),
        "RMSE": ("rmse", ".3g"),
        "Naive RMSE": ("naive_rmse", ".3g"),
        "Covered": ("covered", ".0%"),
        "Half-width": ("half_width", ".3g"),
        "Warned": ("warned", ".0%"),
        "Unwarned misses": ("unwarned_miss", ".0%"),
        "Seconds": ("seconds", ".1f"),
    } | ({"Median curve MSE": ("curve_mse", ".3g")} if cells["curve_mse"].notna().any() else {})
    rows = [
        [setting_text(cell[key]) for key in factors]
        + ["" if pd.isna(cell[key]) else format(cell[key], form) for key, form in columns.values()]
        for cell in cells.to_dict("records")
    ]
    return Grid("PO-DR's intervals and warnings", [*factors, *columns], rows, len(factors))
