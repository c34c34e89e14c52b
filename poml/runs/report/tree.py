"""A learned tree, drawn from its leaves."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poml.io.plots import plain_text

WIDTH = 18  # characters in a box


def tree_figure(leaves: list[dict[str, Any]]) -> Figure:
    """The leaves come in order, each with the conditions that lead to it."""
    depth = max(len(leaf["if"]) for leaf in leaves)
    with plain_text():
        figure = Figure(figsize=(max(6.5, 1.5 * len(leaves)), 1.6 + 1.1 * depth), layout="constrained")
        axes = figure.add_subplot(xlim=(-0.6, len(leaves) - 0.4), ylim=(depth + 0.6, -0.3))
        _draw(axes, list(enumerate(leaves)), 0)
        axes.set_axis_off()
    return figure


def _draw(axes: Axes, leaves: list[tuple[int, dict[str, Any]]], level: int) -> float:
    """Returns where across the page this node is."""
    place, first = leaves[0]
    if len(leaves) == 1:
        lines = [textwrap.fill(f"action {first['action']}", WIDTH), f"{first['share']:.0%} of rows"]
        lines += [] if first["departs"] is None else [f"departs in {first['departs']:.0%}"]
        _box(axes, place, level, "\n".join(lines), "#dcecf7")
        return place
    question = leaves[-1][1]["if"][level]
    sides = {
        said: [each for each in leaves if (each[1]["if"][level] == question) == (said == "yes")]
        for said in ("no", "yes")
    }
    below = {said: _draw(axes, own, level + 1) for said, own in sides.items()}
    middle = sum(below.values()) / 2
    for said, end in below.items():
        axes.plot([middle, end], [level, level + 1], color="0.6", linewidth=1, zorder=0)
        axes.text((middle + end) / 2, level + 0.45, said, ha="center", va="center", size=8, backgroundcolor="white")
    _box(axes, middle, level, textwrap.fill(question, WIDTH), "white")
    return middle


def _box(axes: Axes, x: float, y: float, text: str, colour: str) -> None:
    box = {"boxstyle": "round", "facecolor": colour, "edgecolor": "0.6"}
    axes.text(x, y, text, ha="center", va="center", size=9, bbox=box)
