"""A sweep's figures: one measure against the setting that was swept last, with a panel for each of the others."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from poml.io.plots import add_legend, panels, plain_text, style
from poml.runs.report.tidy import SOURCE

MOST_PANELS, MOST_LEVEL_TICKS, TITLE_WIDTH = 24, 6, 45
MOST_CURVES = 10
LABELS = {
    "bias": "log relative bias",
    "mse": "log relative MSE",
    "value": "estimate",
    "held_out_score": "held-out score",
}


def measure_figure(cells: pd.DataFrame, factors: list[str], measure: str) -> Figure:
    """Bands are two standard errors of the mean over a cell's runs."""
    cells = cells[cells["estimator"] == "po_dr"] if measure == "held_out_score" else cells
    sources = list(dict.fromkeys(cells[SOURCE])) if SOURCE in factors else []
    if sources:  # each gets a colour, which leaves room only for the estimators that have an interval
        cells = cells[cells["se"].notna() & (cells["estimator"] != "oracle_dr")]
    *others, across = [key for key in factors if key != SOURCE] or [""]
    groups: list[Any] = list(cells.groupby(others, dropna=False)) if others else [((), cells)]
    with plain_text():
        figure, all_axes = panels(min(len(groups), MOST_PANELS))
        for axes, (values, part) in zip(all_axes, groups, strict=False):
            ticks = list(dict.fromkeys(part[across])) if across else ["all runs"]
            for _, line in part.groupby([SOURCE, "estimator"] if sources else "estimator", sort=False):
                drawn = style(line["estimator"].iloc[0])
                if sources:
                    source = line[SOURCE].iloc[0]
                    drawn |= {"color": f"C{sources.index(source)}", "label": f"{source}: {drawn['label']}"}
                x = np.array([ticks.index(value) for value in line[across]] if across else [0])
                middle, margin = line[measure].to_numpy(float), 2 * line[f"{measure}_se"].fillna(0).to_numpy(float)
                low, high = middle - margin, middle + margin
                if measure in ("bias", "mse"):
                    size = np.abs(middle) + 1e-300  # a band that reaches 0 is cut a factor e² below the line
                    middle, low, high = np.log([size, np.maximum(size - margin, size / np.e**2), size + margin])
                axes.plot(x, middle, marker="o", markersize=3.5, **drawn)
                reach = x if len(x) > 1 else x + np.array([-0.05, 0.05])
                axes.fill_between(reach, low, high, color=drawn["color"], alpha=0.1, linewidth=0)
            axes.set_xticks(
                range(len(ticks)),
                [setting_text(tick, 4) for tick in ticks],
                rotation=90 * (len(ticks) > MOST_LEVEL_TICKS),
            )
            title = ", ".join(f"{name} = {setting_text(value)}" for name, value in zip(others, values, strict=True))
            axes.set(xlabel=across, ylabel=LABELS[measure], xlim=(-0.3, len(ticks) - 0.7))
            # Matplotlib's own wrapping reads dollar signs as mathematics.
            axes.set_title(textwrap.fill(title, TITLE_WIDTH), fontsize="medium")
        for axes in all_axes[1:]:
            axes.sharey(all_axes[0])
            axes.autoscale(axis="y")
        if len(groups) > MOST_PANELS:
            figure.suptitle(f"The first {MOST_PANELS} of {len(groups)} panels; the table has all")
        add_legend(figure)
    return figure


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


def setting_text(value: object, digits: int = 10) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
