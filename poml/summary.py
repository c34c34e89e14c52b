"""The content of result.json in tables and words, for the terminal and the report. Needs no torch."""

import io
import textwrap
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

RESULT_FILE = "result.json"
RESULT_FORMAT = 1
TITLES = {
    "po_dr": "PO-DR",
    "po_mql": "PO-MQL",
    "po_mwl": "PO-MWL",
    "dr": "naive DR",
    "mql": "naive MQL",
    "mwl": "naive MWL",
    "oracle_dr": "oracle DR",
    "oracle_mql": "oracle MQL",
    "oracle_mwl": "oracle MWL",
}
WIDTH = 100


@dataclass(frozen=True)
class Grid:
    """A table of plain text."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        table = Table(
            *(Column(Text(name)) for name in self.header), box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False
        )
        for row in self.rows:
            table.add_row(*(Text(cell) for cell in row))
        console = Console(file=io.StringIO(), width=240, color_system=None, force_jupyter=False)
        with console.capture() as captured:
            console.print(table)
        return "\n".join([self.title, *(line.rstrip() for line in captured.get().splitlines())])


def headline(result: dict[str, Any]) -> str:
    settings, data = result["settings"], result["data"]
    horizon = "no horizon" if settings["horizon"] is None else f"horizon {settings['horizon']}"
    return (
        f"{data['transitions']:,} transitions in {data['episodes']:,} episodes; gamma {settings['gamma']:g}, "
        f"{horizon}; {settings['solver']} solver, {settings['folds']} fold(s); "
        f"fitted in {result['seconds']['fit']:.1f} s"
    )


def grids(result: dict[str, Any]) -> list[Grid]:
    interval = f"{100 * result['settings']['level']:g}% interval"
    policies, found, contrasts = result["policies"], [], []
    for name in result["ranking"]:
        each, truth = policies[name], policies[name]["truth"]
        rows = [[TITLES[key], *_cells(estimate)] for key, estimate in each["estimates"].items()]
        header = ["Estimator", "Value", "s.e.", interval]
        if truth:
            header.append("Error")
            for row, estimate in zip(rows, each["estimates"].values(), strict=True):
                row.append(
                    f"{(estimate['value'] - truth['value']) / abs(truth['value']):+.1%}" if truth["value"] else ""
                )
            rows.append(
                ["true value", f"{truth['value']:.5g}", f"{truth['se']:.2g}" if truth["se"] else "exact", "", ""]
            )
        found.append(Grid(f"Policy: {name}", header, rows))
        contrasts.append((f"{name} minus logged", each["tests"]["logged"]))
        if "null_value" in each["tests"]:
            contrasts.append((f"{name} minus {result['settings']['null_value']:g}", each["tests"]["null_value"]))
        if each["confounding"]:
            contrasts.append((f"confounding in {name}: naive DR minus PO-DR", each["confounding"]))
    ranks = [
        [
            str(rank),
            name,
            *_cells(policies[name]["estimates"]["po_dr"]),
            ", ".join(w["code"] for w in policies[name]["warnings"]),
        ]
        for rank, name in enumerate(result["ranking"], 1)
    ]
    ranks.append(["", "logged", *_cells(result["logged"]), ""])
    found.append(Grid("Ranking by PO-DR", ["Rank", "Policy", "Value", "s.e.", interval, "Warnings"], ranks))
    contrasts = [(f"{pair['first']} minus {pair['second']}", pair) for pair in result["differences"]] + contrasts
    rows = [
        [name, *_cells(each), "<0.001" if each["p_value"] < 1e-3 else f"{each['p_value']:.3f}"]
        for name, each in contrasts
    ]
    return [*found, Grid("Paired differences", ["Difference", "Value", "s.e.", interval, "p"], rows)]


def warning_lines(result: dict[str, Any]) -> list[str]:
    return [
        f"{warning['code']} ({name}): {warning['message']}"
        for name, each in result["policies"].items()
        for warning in each["warnings"]
    ]


def as_text(result: dict[str, Any]) -> str:
    notes = [f"Note: {note}" for note in result["data"]["notes"]]
    warnings = [f"Warning {line}" for line in warning_lines(result)] or ["No warnings."]
    closing = "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in notes + warnings)
    return "\n\n".join([headline(result), *(grid.text() for grid in grids(result)), closing])


def _cells(estimate: dict[str, Any]) -> list[str]:
    if "ci" not in estimate:
        return [f"{estimate['value']:.6g}", "", ""]
    return [f"{estimate['value']:.6g}", f"{estimate['se']:.2g}", "{:.5g} to {:.5g}".format(*estimate["ci"])]
