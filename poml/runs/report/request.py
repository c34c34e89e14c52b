"""One figure of a sweep, as in `poml report FOLDER x=env.episodes metric=rmse estimators=[po_dr,dr]`."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from poml.errors import require, require_choice
from poml.io.grid import Grid
from poml.io.ownership import write_recorded
from poml.io.summary import title_of
from poml.runs.report.figures import metric_figure
from poml.runs.report.metrics import METRICS, metric_table
from poml.runs.report.page import as_csv, as_latex, drawn
from poml.runs.report.tidy import Runs, is_of_the_solver, setting_text

PRINT_DPI = 300


@dataclass(frozen=True)
class Request:
    """What is None has a default: the key that was swept last, the RMSE, and the estimators that have intervals."""

    x: str | None = None
    metric: str | None = None
    estimators: list[str] | None = None

    def write(self, runs: Runs, folder: Path) -> str:
        """Writes the figure as PNG and PDF, and its numbers as CSV and LaTeX. Returns what to print."""
        x, metric, estimators = self._checked(runs)
        finished = runs.finished[runs.finished["estimator"].isin(estimators)]
        finished = finished.sort_values("estimator", key=lambda names: names.map(estimators.index), kind="stable")
        table = metric_table(finished, runs.factors, metric)
        others = [key for key in runs.factors if key != x]
        figure = metric_figure(table, metric, x, others, finished["level"].iloc[0])

        rows = []
        for keys, cell in table.groupby([*others, x], sort=False, dropna=False):
            texts = {each["estimator"]: _number(each[metric]) for each in cell.to_dict("records")}
            rows.append(
                [*map(setting_text, keys), str(cell["runs"].max()), *(texts.get(name, "") for name in estimators)]
            )
        title = f"{METRICS[metric].label[0].upper()}{METRICS[metric].label[1:]} by {x}"
        grid = Grid(title, [*others, x, "Runs", *map(title_of, estimators)], rows, len(others) + 1)

        name = re.sub(r"\W+", "_", f"{metric}_by_{x}")  # LaTeX takes a dot for the start of the file's ending
        files = {f"{name}.{kind}": drawn(figure, kind, PRINT_DPI) for kind in ("png", "pdf")}
        write_recorded(folder, files | {f"{name}.csv": as_csv(table), f"{name}.tex": as_latex(grid)})
        return "\n".join([grid.text(), "", *runs.cautions, f"Wrote {folder / name}.png, .pdf, .csv and .tex"])

    def _checked(self, runs: Runs) -> tuple[str, str, list[str]]:
        finished, metric = runs.finished, self.metric or "rmse"
        require(len(finished), "No job has finished, so there is nothing to draw.")
        require(runs.factors, "Nothing but the seed varies here, so there is no x axis. Sweep a setting too.")
        x = self.x or [key for key in runs.factors if key != "policy" or len(runs.factors) == 1][-1]
        x = f"config.{x}" if f"config.{x}" in runs.factors else x
        require_choice("x", x, tuple(runs.factors))
        require_choice("metric", metric, tuple(METRICS))
        plain = ", ".join(name for name, each in METRICS.items() if not each.needs_truth)
        require(
            not METRICS[metric].needs_truth or finished["truth"].notna().any(),
            f"{metric} needs a true value, which these runs lack. Sweep with truth=…, or choose one of {plain}.",
        )
        require(
            metric != "held_out_score" or is_of_the_solver(x),
            f"Held-out scores compare only between solvers on one log, and {x} is no setting of the solver.",
        )

        with_interval = list(dict.fromkeys(finished["estimator"][finished["se"].notna()]))
        valid = with_interval if metric in ("coverage", "width") else list(dict.fromkeys(finished["estimator"]))
        valid = ["po_dr"] if metric == "held_out_score" else valid
        estimators = list(dict.fromkeys(self.estimators or [name for name in with_interval if name in valid]))
        for name in estimators:
            require_choice(f"For {metric}, an entry of `estimators`", name, tuple(valid))
        return x, metric, estimators


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:#.3g}".rstrip(".")
