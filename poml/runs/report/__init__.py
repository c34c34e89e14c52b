"""`poml report`: runs and sweeps in tables and figures."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from poml.errors import require
from poml.estimation.results.result_file import read_result
from poml.io import plots, summary
from poml.io.grid import Grid
from poml.io.overlap import thinnest_rows
from poml.runs.folder import Run, typed
from poml.runs.report.answer import answer_figure, answer_grid, answers, explained_warnings, warned_of
from poml.runs.report.cells import cell_grids
from poml.runs.report.figures import metric_figure, training_figure
from poml.runs.report.metrics import metric_table, with_errors
from poml.runs.report.page import Report
from poml.runs.report.paired import comparisons, paired_grid, ranking_grids, verdicts
from poml.runs.report.tidy import SOURCE, Runs, differences, is_of_the_solver, result_rows
from poml.runs.report.tree import tree_figure
from poml.runs.search import best_trial
from poml.runs.sweep import Sweep

NAMED_SETTINGS = 4


def build_report(folders: Path | list[Path]) -> Report:
    """Of one run, of one sweep, or of several of either on the same axes."""
    folders = [folders] if isinstance(folders, Path) else folders
    sources = sources_of(folders)
    if len(folders) == 1 and Run(folders[0]).state == "finished":
        return _run_report(folders[0])
    return _sweep_report(sources)


def sources_of(folders: list[Path]) -> dict[str, Sweep]:
    """The folders by their short names. Each must hold a finished run, or a sweep."""
    for folder in folders:
        state = Run(folder).state
        require(
            state in ("new", "finished"),
            f"The run in {folder} has no result ({state}). Finish it with `poml resume {typed(folder)}`.",
        )
        require(Sweep(folder).runs, f"There is no run in {folder}. Give a folder that `poml train` wrote.")
    return dict(zip(_short_names(folders), map(Sweep, folders), strict=True))


def _short_names(folders: list[Path]) -> list[str]:
    """As few of the paths' last parts as tell them apart."""
    paths = [folder.resolve().parts for folder in folders]
    require(len(set(paths)) == len(paths), "A folder is given twice. Give each once.")
    length = 1
    while len({path[-length:] for path in paths}) < len(paths):
        length += 1
    return ["/".join(path[-length:]) for path in paths]


def _run_report(folder: Path) -> Report:
    result = read_result(folder)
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
    table = pd.DataFrame(result_rows(result))
    grids += ranking_grids(with_errors(table).assign(run=""), [])
    printed = [answer, *summary.breakdowns(result)[:1]]
    return Report(
        title=f"poml run: {folder.resolve().name}",
        lines=lines,
        answer=printed,
        brief=brief,
        warnings=summary.warning_lines(result),
        notes=notes,
        grids=[grid for grid in grids if grid not in printed],
        table=table,
        figures=figures,
    )


def _sweep_report(sources: dict[str, Sweep]) -> Report:
    runs = Runs.of(sources)
    finished, factors, stopped = runs.finished, runs.factors, runs.table[runs.table["state"] != "finished"]
    counts = ", ".join(f"{count} {state}" for state, count in runs.tally.items())
    lines = [f"Jobs: {counts}. Varied: {', '.join(runs.varied) or 'nothing'}.", *_differing(sources)]
    [first, *others] = sources.values()
    is_search = not others and first.exists and first.plan.get("search")
    if is_search:
        lines += best_trial(first)

    answer, grids, figures = [], [], {}
    if len(finished):
        found, known = answers(finished, factors), bool(finished["truth"].notna().all())
        answer += [answer_grid(found, factors), *ranking_grids(finished, factors)]
        figures = {"answer": answer_figure(found, factors)} | _sweep_figures(finished, factors)
        grids = cell_grids(finished, factors)
        if not is_search:  # a search's answer is its best trial
            compared = comparisons(finished, factors, known)
            lines = verdicts(compared, factors, known) + lines
            grids = [paired_grid(compared, known)] * bool(compared) + grids
    if len(stopped):
        rows = stopped[["run", "state", "error"]].to_numpy().tolist()
        answer.append(Grid("Jobs with no result", ["Job", "State", "Cause"], rows))
    return Report(
        title=f"poml {'comparison' if others else 'sweep'}: {', '.join(sources)}",
        lines=lines,
        answer=answer,
        brief=runs.cautions + warned_of(finished),
        warnings=runs.cautions + explained_warnings(finished),
        notes=[],
        grids=grids,
        table=runs.table,
        figures=figures,
    )


def _differing(sources: dict[str, Sweep]) -> list[str]:
    """One line on the settings that set several folders apart, if there are any."""
    found = [f"{key} ({', '.join(values)})" for key, values in differences(sources).items()]
    if not found:
        return []
    more = f", and {len(found) - NAMED_SETTINGS} more" if len(found) > NAMED_SETTINGS else ""
    return [f"{' and '.join(sources)} differ in {', '.join(found[:NAMED_SETTINGS])}{more}."]


def _sweep_figures(finished: pd.DataFrame, factors: list[str]) -> dict[str, Figure]:
    def against_the_last(keys: list[str], metric: str, runs: pd.DataFrame) -> Figure:
        x = keys[-1] if keys else None
        others = [key for key in factors if key != x]
        return metric_figure(metric_table(runs, factors, metric), metric, x, others, runs["level"].iloc[0])

    metrics = {"estimates": "estimate"}
    if finished["truth"].fillna(0).any():
        metrics = {"relative_bias": "log_bias", "relative_mse": "log_mse"}
    # Each source takes a colour, which leaves room for only two estimators.
    shown = finished[finished["estimator"].isin(["po_dr", "dr"])] if SOURCE in factors else finished
    settings = [key for key in factors if key != SOURCE]
    figures = {name: against_the_last(settings, metric, shown) for name, metric in metrics.items()}

    own = finished[finished["estimator"] == "po_dr"]
    if of_the_solver := [key for key in factors if is_of_the_solver(key)]:  # only those leave the log as it is
        figures["held_out_score"] = against_the_last(of_the_solver, "held_out_score", own)
    if len(trained := own[own["curve"].map(bool)]):
        figures["curves"] = training_figure(trained, factors)
    return figures
