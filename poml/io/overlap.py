"""The check of overlap in result.json, as tables."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from poml.io.grid import Grid

MOST_LISTED = 12


def overlap_rows(diagnostics: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """Of all policies, from each one's diagnostics."""
    rows = []
    for name, each in diagnostics.items():
        rows += [{"policy": name} | row for row in each["overlap"]["table"]]
    return rows


def thinnest_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    """The few in which a policy wants the most of what the log has the least of."""
    rows = overlap_rows({name: each["diagnostics"] for name, each in result["policies"].items()})
    rows.sort(key=lambda row: (row["supported"], -row["share"] * row["wanted"] * row["rows"] / (row["taken"] + 1)))
    return rows[:MOST_LISTED]


def overlap_grids(result: dict[str, Any]) -> list[Grid]:
    """Where overlap is missing, if it is anywhere."""
    rows = [
        [row["policy"], row["action"], row["where"], f"{row['taken']:,} of {row['rows']:,}", f"{row['share']:.1%}"]
        for row in thinnest_rows(result)
        if not row["supported"]
    ]
    header = ["Policy", "Gives", "Where", "Rows that got it", "Of its decisions"]
    return [Grid("What the log hardly ever did", header, rows, 3)] if rows else []


def doses_without_overlap(curve: dict[str, Any], doses: ArrayLike) -> NDArray[np.bool_]:
    """For each dose, whether some kind of row never got one near it."""
    bands = np.searchsorted(curve["overlap"]["edges"][1:-1], doses)
    return ~np.array(curve["overlap"]["supported"])[bands]
