"""A sweep's figures: one metric against one setting, with a panel for each value of the others."""

import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from poml.io.plots import add_legend, panels, plain_text, style
from poml.runs.folder import short_key
from poml.runs.report.metrics import METRICS
from poml.runs.report.tidy import SOURCE, setting_text

MOST_PANELS, MOST_LEVEL_TICKS, TITLE_WIDTH = 24, 6, 45
MOST_CURVES = 10
COLUMN, PAGE = 3.3, 6.8  # inches: a column of a paper, and both
PRINT: Any = {"font.size": 8, "axes.titlesize": 8, "lines.linewidth": 1.2, "legend.fontsize": 7.5}
WIDE_RANGE = 8  # a ratio of the largest number to the smallest, from which an axis is logarithmic
MARKERS = "osD^vPX*h"  # so that the lines differ in grey too


def metric_figure(table: pd.DataFrame, metric: str, x: str | None, others: list[str], level: float) -> Figure:
    """Of a `metric_table`. One panel fits a paper's column, and several its page. Sources share their panels."""
    is_score = metric == "held_out_score"  # those of different logs are on different scales
    sources = list(dict.fromkeys(table[SOURCE])) if SOURCE in others and not is_score else []
    others = [key for key in others if key != SOURCE or not sources]
    groups: list[Any] = list(table.groupby(others, dropna=False, sort=False)) if others else [((), table)]
    keys = [*others, x or ""]
    count = min(len(groups), MOST_PANELS)
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    estimators = list(dict.fromkeys(table["estimator"]))
    ideal = level if metric == "coverage" else METRICS[metric].ideal

    with plain_text(), matplotlib.rc_context(PRINT):
        figure = Figure(figsize=(COLUMN if count == 1 else PAGE, 2.1 * rows + 0.5), layout="constrained")
        for at, (values, part) in enumerate(groups[:count]):
            shared = figure.axes[0] if at and not is_score else None
            axes = figure.add_subplot(rows, columns, at + 1, sharey=shared)
            places = _lay_out_x(axes, part[x] if x else pd.Series(["all runs"]))
            for _, line in part.groupby([SOURCE, "estimator"] if sources else "estimator", sort=False):
                estimator = line["estimator"].iloc[0]
                drawn = style(estimator) | {"marker": MARKERS[estimators.index(estimator) % len(MARKERS)]}
                if sources:
                    source = line[SOURCE].iloc[0]
                    drawn |= {"color": f"C{sources.index(source)}", "label": f"{source}: {drawn['label']}"}
                _draw_line(axes, [places[value] for value in line[x]] if x else [0], line, metric, drawn)
            if ideal is not None:
                axes.axhline(ideal, color="black", linewidth=0.6)
            axes.set(xlabel=short_key(x, keys) if x else "", ylabel=METRICS[metric].label if at % columns == 0 else "")
            # Matplotlib's own wrapping reads dollar signs as mathematics.
            titles = [
                f"{short_key(name, keys)} = {setting_text(value)}" for name, value in zip(others, values, strict=True)
            ]
            axes.set_title("\n".join(textwrap.fill(title, TITLE_WIDTH) for title in titles))
        if metric in ("rmse", "width") and _is_wide(table[metric].dropna()):
            figure.axes[0].set_yscale("log")
            figure.axes[0].yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
            if table[metric].max() < WIDE_RANGE**3 * table[metric].min():
                figure.axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        if len(groups) > MOST_PANELS:
            figure.suptitle(f"The first {MOST_PANELS} of {len(groups)} panels; the table has all")
        add_legend(figure)
    return figure


def _lay_out_x(axes: Axes, values: pd.Series) -> dict[Any, float]:
    """Puts a tick at each value, and returns their places. Numbers keep their distances."""
    ticks = list(dict.fromkeys(values))
    is_numeric = pd.api.types.is_numeric_dtype(values)
    places = dict(zip(ticks, ticks if is_numeric else range(len(ticks)), strict=True))
    if is_numeric and _is_wide(values):
        axes.set_xscale("log")
        axes.xaxis.set_ticks([], minor=True)
    elif not is_numeric:
        axes.set_xlim(-0.3, len(ticks) - 0.7)
    labels = [setting_text(tick, 4) for tick in ticks]
    axes.set_xticks(list(places.values()), labels, rotation=90 * (len(ticks) > MOST_LEVEL_TICKS))
    return places


def _is_wide(numbers: pd.Series) -> bool:
    return bool(numbers.min() > 0 and numbers.max() >= WIDE_RANGE * numbers.min())


def _draw_line(axes: Axes, places: list[float], line: pd.DataFrame, metric: str, drawn: dict[str, Any]) -> None:
    order = np.argsort(places)
    across, (middle, low, high) = np.array(places)[order], line[[metric, "low", "high"]].to_numpy(float)[order].T
    axes.plot(across, middle, markersize=3.5, **drawn)
    if len(across) > 1:
        axes.fill_between(across, low, high, color=drawn["color"], alpha=0.12, linewidth=0)
    else:
        axes.vlines(across, low, high, color=drawn["color"])


def training_figure(trained: pd.DataFrame, factors: list[str]) -> Figure:
    """PO-DR while it trains, in the first run of each cell. `trained` has PO-DR's rows that have a curve."""
    cells = trained.drop_duplicates(factors) if factors else trained.head(1)
    shown = cells.head(MOST_CURVES)
    with plain_text():
        figure, [axes] = panels(1, 3.8)
        for run in shown.to_dict("records"):
            steps, values = zip(*run["curve"], strict=True)
            name = ", ".join(f"{key}={setting_text(run[key], 4)}" for key in factors) or "the first run"
            axes.plot(steps, values, marker=".", markersize=3, label=textwrap.shorten(name, TITLE_WIDTH))
        for truth in shown["truth"].dropna().unique():
            axes.axhline(truth, color="black", linewidth=1, label="true value")
        lengths = [run[-1][0] for run in shown["curve"]]
        if max(lengths) > 10 * max(min(lengths), 1):
            axes.set_xscale("symlog")
        axes.set(xlabel="training step", ylabel="PO-DR", xlim=(0, None))
        if len(cells) > MOST_CURVES:
            axes.set_title(f"The first {MOST_CURVES} of {len(cells)} cells")
        add_legend(figure)
    return figure
