"""Figures of one result, from the content of result.json."""

import itertools
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from zlib import crc32

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poml.io.overlap import thinnest_rows
from poml.io.summary import TITLES, title_of

COLOURS = {"dr": "#0072b2", "mql": "#009e73", "mwl": "#d55e00"}
BASELINE_COLOURS = {"dr": "#666666", "history_dr": "#e69f00", "two_stage": "#cc79a7"}
OWN_COLOURS = ("#56b4e9", "#7b3294", "#8c510a", "#b2182b", "#4d9221")
LETTERS_PER_INCH = 13  # of a legend
DASHES = {"po": "-", "": "--", "oracle": ":"}
EARLY = ("metric", "warm_up")  # the stages before there are bridges


def style(estimator: str) -> dict[str, Any]:
    """Colour by estimator; proximal solid, naive dashed, oracle dotted."""
    if estimator not in TITLES:  # a user's own
        return {
            "color": OWN_COLOURS[crc32(estimator.encode()) % len(OWN_COLOURS)],
            "linestyle": "-.",
            "label": estimator,
        }
    if estimator in BASELINE_COLOURS:
        return {"color": BASELINE_COLOURS[estimator], "linestyle": "--", "label": TITLES[estimator]}
    family, _, kind = estimator.rpartition("_")
    return {"color": COLOURS[kind], "linestyle": DASHES[family], "label": TITLES[estimator]}


def panels(count: int, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.2 * columns, 6.5), height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def add_legend(figure: Figure) -> None:
    handles = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = 3 if len(figure.axes) == 1 or len(handles) == 9 else 7
    letters = LETTERS_PER_INCH * figure.get_figwidth() * 10 / matplotlib.rcParams["font.size"]
    columns = max(1, min(columns, int(letters / (max(map(len, handles), default=0) + 7))))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)


@contextmanager
def plain_text() -> Iterator[None]:
    """Users' labels are text, never mathematics. A letter that the font lacks is no cause for a warning."""
    settings: Any = {"text.parse_math": False, "pdf.fonttype": 42, "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def estimates_figure(result: dict[str, Any]) -> Figure:
    with plain_text():
        figure, all_axes = panels(len(result["ranking"]), 2.6)
        for axes, name in zip(all_axes, result["ranking"], strict=True):
            each = result["policies"][name]
            for at, (key, estimate) in enumerate(each["estimates"].items()):
                colour = style(key)["color"]
                axes.plot(estimate.get("ci", []), [at] * len(estimate.get("ci", [])), color=colour, linewidth=2)
                axes.plot(
                    estimate["value"], at, "o", color=colour, markerfacecolor=colour if key[:3] == "po_" else "white"
                )
            axes.axvline(result["logged"]["value"], color="grey", linestyle="--", linewidth=1, label="logged policy")
            if truth := each["truth"]:
                axes.axvline(truth["value"], color="black", linewidth=1, label="true value")
                axes.axvspan(*(truth["value"] + side * 2 * truth["se"] for side in (-1, 1)), color="0.85", zorder=0)
            axes.set_yticks(range(len(each["estimates"])), [title_of(key) for key in each["estimates"]])
            axes.set(title=name, xlabel=f"value, with {100 * result['settings']['level']:g}% intervals")
            axes.invert_yaxis()
            if axes is not all_axes[0]:
                axes.sharex(all_axes[0])
                axes.autoscale(axis="x")
        add_legend(figure)
    return figure


def curves_figure(result: dict[str, Any]) -> Figure:
    with plain_text():
        figure, all_axes = panels(len(result["ranking"]))
        for axes, name in zip(all_axes, result["ranking"], strict=True):
            each = result["policies"][name]
            curves, truth = each["curves"], each["truth"]
            for key, values in curves["estimates"].items():
                axes.plot(curves["steps"], values, marker=".", markersize=3, **style(key))
            if "dr" in each["estimates"] and "dr" not in curves["estimates"]:
                axes.axhline(each["estimates"]["dr"]["value"], **style("dr"))
            if truth:
                axes.axhline(truth["value"], color="black", linewidth=1, label="true value")
            early = [step for step, stage in zip(curves["steps"], curves["stages"], strict=False) if stage in EARLY]
            if early:
                axes.axvspan(0, early[-1], color="0.93", label="metric and warm-up")
            axes.set(title=name, xlabel=curves["axis"], ylabel="estimate")
            axes.locator_params(axis="x", integer=True)
        add_legend(figure)
    return figure


def weights_figure(result: dict[str, Any]) -> Figure:
    with plain_text():
        figure, all_axes = panels(len(result["ranking"]), 2.4)
        for axes, name in zip(all_axes, result["ranking"], strict=True):
            weights = result["policies"][name]["weights"]
            axes.stairs(weights["counts"], np.array(weights["edges"]), fill=True, color=COLOURS["dr"])
            axes.set(title=name, xlabel="weight bridge on held-out transitions", ylabel="transitions")
    return figure


def overlap_figure(result: dict[str, Any]) -> Figure:
    """How often the log and the target take an action, in all rows and where the log takes it least."""
    rows = thinnest_rows(result)
    with plain_text():
        figure = Figure(figsize=(9, 1.5 + 0.42 * len(rows)), layout="constrained")
        axes = figure.add_subplot()
        for at, row in enumerate(rows):
            colour, logged = COLOURS["dr" if row["supported"] else "mwl"], row["taken"] / row["rows"]
            axes.barh(at, logged, 0.6, color=COLOURS["dr"], alpha=0.4, label="the log")
            name = "the target" if row["supported"] else "the target, with no overlap"
            axes.plot(row["wanted"], at, "o", color=colour, label=name)
            axes.text(1.04, at, f"{row['taken']:,} of {row['rows']:,}", va="center", color=colour)
        names = [f"{row['policy']}: {row['action']}\n{textwrap.shorten(row['where'], 55)}" for row in rows]
        axes.set_yticks(range(len(rows)), names, fontsize="small")
        axes.set(xlabel="share of these rows that get the action", xlim=(0, 1.02), ylim=(len(rows) - 0.5, -0.5))
        add_legend(figure)
    return figure


def dose_response_figure(result: dict[str, Any]) -> Figure:
    curve = result["dose_response"]
    with plain_text():
        figure, [axes] = panels(1, 3.6)
        for key in (key for key in TITLES if key in curve):
            look: dict[str, Any] = style(key) | ({} if key == "po_dr" else {"color": "0.45"})
            axes.plot(curve["doses"], [each["value"] for each in curve[key]], **look)
            low, high = zip(*(each["ci"] for each in curve[key]), strict=True)
            axes.fill_between(curve["doses"], low, high, color=look["color"], alpha=0.15, linewidth=0)
        bands = curve["overlap"]
        for (low, high), is_supported in zip(itertools.pairwise(bands["edges"]), bands["supported"], strict=True):
            if not is_supported:
                axes.axvspan(low, high, color=COLOURS["mwl"], alpha=0.12, linewidth=0, label="no overlap")
        if curve["truth"]:
            axes.plot(curve["truth"]["doses"], curve["truth"]["values"], "k.", label="true value")
        axes.set(xlabel="dose", ylabel=f"value, with {100 * result['settings']['level']:g}% bands")
        add_legend(figure)
    return figure
