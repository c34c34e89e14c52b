"""`poml report`: runs and sweeps in tables and figures."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from poml.errors import require
from poml.io import plots, summary
from poml.io.grid import Grid, digits
from poml.io.overlap import thinnest_rows
from poml.io.storage import read_json
from poml.runs.folder import Run, typed
from poml.runs.report.answer import answer_figure, answer_grid, answers, explained_warnings, warned_of, what_mattered
from poml.runs.report.figures import measure_figure, setting_text, training_figure
from poml.runs.report.page import Report
from poml.runs.report.tidy import SEEDS, SOURCE, cell_statistics, differences, result_rows, sweep_rows, trust_statistics
from poml.runs.report.tree import tree_figure
from poml.runs.search import best_trial
from poml.runs.sweep import Sweep

NAMED_SETTINGS = 4


def build_report(folders: Path | list[Path]) -> Report:
    """Of one run, of one sweep, or of several of either on the same axes."""
    folders = [folders] if isinstance(folders, Path) else folders
    for folder in folders:
        state = Run(folder).state
        require(
            state in ("new", "finished"),
            f"The run in {folder} has no result ({state}). Finish it with `poml resume {typed(folder)}`.",
        )
        require(Sweep(folder).runs, f"There is no run in {folder}. Give a folder that `poml train` wrote.")
    if len(folders) == 1 and Run(folders[0]).state == "finished":
        return _run_report(folders[0])
    return _sweep_report(dict(zip(_short_names(folders), map(Sweep, folders), strict=True)))


def _short_names(folders: list[Path]) -> list[str]:
    """As few of the paths' last parts as tell them apart."""
    paths = [folder.resolve().parts for folder in folders]
    require(len(set(paths)) == len(paths), "A folder is given twice. Give each once.")
    length = 1
    while len({path[-length:] for path in paths}) < len(paths):
        length += 1
    return ["/".join(path[-length:]) for path in paths]


def _run_report(folder: Path) -> Report:
    result = read_json(folder / summary.RESULT_FILE, summary.RESULT_FORMAT)
    codes = dict.fromkeys(warning["code"] for each in result["policies"].values() for warning in each["warnings"])
    brief = [f"Warnings: {', '.join(codes)}." if codes else "No warnings."]
    if notes := result["data"]["notes"]:
        brief.append(f"The page has {len(notes)} note(s).")
    figures = {"dose_response": plots.dose_response_figure(result)} if "dose_response" in result else {}
    figures["estimates"] = plots.estimates_figure(result)
    figures["curves"] = plots.curves_figure(result)
    figures["weights"] = plots.weights_figure(result)
    if thinnest_rows(result):
        figures["overlap"] = plots.overlap_figure(result)

    lines, grids = [summary.headline(result)], summary.grids(result)
    # Each policy has a table, and the ranking follows them.
    answer = grids[0 if len(result["policies"]) == 1 else len(result["policies"])]
    if learning := result["data"].get("learning"):
        lines = [summary.verdict(result), *lines]
        answer, *further = summary.learning_grids(result)
        notes = [*summary.rule_lines(result), *notes]
        grids = further + grids
        if learning["leaves"]:
            figures = {"tree": tree_figure(learning["leaves"])} | figures
    printed = [answer, *summary.breakdowns(result)[:1]]
    return Report(
        title=f"poml run: {folder.resolve().name}",
        lines=lines,
        answer=printed,
        brief=brief,
        warnings=summary.warning_lines(result),
        notes=notes,
        grids=[grid for grid in grids if grid not in printed],
        table=pd.DataFrame(result_rows(result)),
        figures=figures,
    )


def _sweep_report(sources: dict[str, Sweep]) -> Report:
    table, varied = sweep_rows(sources)
    finished, stopped = table[table["state"] == "finished"], table[table["state"] != "finished"]
    factors = [key for key in varied if key not in SEEDS]
    if len(sources) > 1:
        factors.insert(0, SOURCE)
    if finished["policy"].nunique() > 1:
        factors.append("policy")

    tally: Counter[str] = Counter()
    for sweep in sources.values():
        tally.update(sweep.tally())
    counts = ", ".join(f"{count} {state}" for state, count in tally.items())
    lines = [f"Jobs: {counts}. Varied: {', '.join(varied) or 'nothing'}.", *_differing(sources)]
    [first, *others] = sources.values()
    is_search = not others and first.exists and first.plan.get("search")
    if is_search:
        lines += best_trial(first)

    cautions = []
    if tally.total() > tally["finished"]:
        cautions.append("Some jobs have no result. The means cover finished jobs only.")
    if finished["earlier_release"].nunique() > 1:
        cautions.append(
            "This sweep mixes releases: an earlier one fitted some jobs, with other solvers. report.csv marks them."
        )
    answer, grids, figures = [], [], {}
    if len(finished):
        found, cells = answers(finished, factors), cell_statistics(finished, factors)
        known = bool(cells["mse"].notna().any())
        if not is_search:  # a search's answer is its best trial
            lines = what_mattered(found, factors) + lines
        answer.append(answer_grid(found, factors))
        figures = {"answer": answer_figure(found, factors)} | _sweep_figures(finished, cells, factors, known)
        grids = _cell_grids(cells, factors, known)
        if known:
            grids.append(_trust_grid(trust_statistics(finished[finished["truth"].notna()], factors), factors))
    if len(stopped):
        rows = stopped[["run", "state", "error"]].to_numpy().tolist()
        answer.append(Grid("Jobs with no result", ["Job", "State", "Cause"], rows))
    return Report(
        title=f"poml {'comparison' if others else 'sweep'}: {', '.join(sources)}",
        lines=lines,
        answer=answer,
        brief=cautions + warned_of(finished),
        warnings=cautions + explained_warnings(finished),
        notes=[],
        grids=grids,
        table=table,
        figures=figures,
    )


def _differing(sources: dict[str, Sweep]) -> list[str]:
    """One line on the settings that set several folders apart, if there are any."""
    found = [f"{key} ({', '.join(values)})" for key, values in differences(sources).items()]
    if not found:
        return []
    more = f", and {len(found) - NAMED_SETTINGS} more" if len(found) > NAMED_SETTINGS else ""
    return [f"{' and '.join(sources)} differ in {', '.join(found[:NAMED_SETTINGS])}{more}."]


def _sweep_figures(finished: pd.DataFrame, cells: pd.DataFrame, factors: list[str], known: bool) -> dict[str, Figure]:
    measures = {"relative_bias": "bias", "relative_mse": "mse"} if known else {"estimates": "value"}
    measures["held_out_score"] = "held_out_score"
    figures = {name: measure_figure(cells, factors, measure) for name, measure in measures.items()}
    trained = finished[(finished["estimator"] == "po_dr") & finished["curve"].map(bool)]
    if len(trained):
        figures["curves"] = training_figure(trained, factors)
    return figures


def _cell_grids(cells: pd.DataFrame, factors: list[str], known: bool) -> list[Grid]:
    def number(value: Any, form: str) -> str:
        return "" if pd.isna(value) else format(value, form)

    def log(value: float) -> float:
        return math.log(abs(value)) if value else -math.inf

    header = [*factors, "Estimator", "Runs", "Mean", "Mean s.e."]
    header += ["Truth", "Log bias", "Log MSE", "Covered"] * known + ["Warned", "Held-out score"]
    rows = []
    # An estimator with no error of its own follows the DR that is listed before it.
    for cell in cells.assign(scale=cells["se"].ffill()).to_dict("records"):
        row = [*(setting_text(cell[key]) for key in factors), summary.title_of(cell["estimator"]), str(cell["runs"])]
        error = cell["value_se"] if cell["value_se"] > 0 else cell["scale"]  # of the mean, or of the one run
        row += [digits(cell["value"], error), number(cell["se"], ".2g")]
        if known:
            row += [
                "" if pd.isna(cell["truth"]) else summary.truth_text(cell["truth"]),
                number(log(cell["bias"]), ".2f"),
                number(log(cell["mse"]), ".2f"),
            ]
            row.append(number(cell["covered"], ".0%"))
        own = cell["estimator"] == "po_dr"
        rows.append(row + ([number(cell["warned"], ".0%"), number(cell["held_out_score"], ".2g")] if own else ["", ""]))
    grids = [Grid("Each cell, over its seeds", header, rows, len(factors) + 1)]
    if known and factors:
        means = cells["mse"].map(log).groupby(cells["estimator"], sort=False).mean()
        overall = [[summary.title_of(str(name)), f"{mean:.2f}"] for name, mean in means.items()]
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
