"""The content of result.json in tables and words, for the terminal and the report. Needs no torch."""

import io
import math
import textwrap
from dataclasses import dataclass
from html import escape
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
LISTED_DOSES = 10
LEANED_ON = 5  # columns that are printed for each role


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
        console = Console(file=io.StringIO(), width=240, color_system=None, force_terminal=False, force_jupyter=False)
        with console.capture() as captured:
            console.print(table)
        return "\n".join([self.title, *(line.rstrip() for line in captured.get().splitlines())])

    def html(self, heading: str = "h2") -> str:
        rows = [("th", self.header), *(("td", row) for row in self.rows)]
        lines = ["<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>" for tag, row in rows]
        return f"<{heading}>{escape(self.title)}</{heading}><div><table>{''.join(lines)}</table></div>"


def digits(value: float, error: float | None) -> str:
    """A value to the place of its error's second digit. With no error to go by, to five digits."""
    if not (error and math.isfinite(error + value)) or error < 1e-12 * abs(value):
        return f"{value:.5g}"
    places = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    if -7 <= places <= 7:
        return f"{round(value, places) + 0.0:.{max(places, 0)}f}"
    return f"{round(value, places):.{max(places + math.floor(math.log10(max(abs(value), error))), 0)}e}"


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
        rows = [
            [TITLES[key], *_cells(estimate, each["estimates"][key.replace("mql", "dr").replace("mwl", "dr")]["se"])]
            for key, estimate in each["estimates"].items()
        ]
        header = ["Estimator", "Value", "s.e.", interval]
        if truth:
            header.append("Error")
            for row, estimate in zip(rows, each["estimates"].values(), strict=True):
                row.append(
                    f"{(estimate['value'] - truth['value']) / abs(truth['value']):+.1%}" if truth["value"] else ""
                )
            rows.append(
                [
                    "true value",
                    digits(truth["value"], max(truth["se"], each["estimates"]["po_dr"]["se"])),
                    digits(truth["se"], truth["se"]) if truth["se"] else "exact",
                    "",
                    "",
                ]
            )
        found.append(Grid(f"Policy: {name}", header, rows))
        contrasts.append((f"{name} minus logged", each["tests"]["logged"]))
        if "null_value" in each["tests"]:
            contrasts.append((f"{name} minus {result['settings']['null_value']:g}", each["tests"]["null_value"]))
        if each["confounding"]:
            contrasts.append((f"confounding in {name}: naive DR minus PO-DR", each["confounding"]))
    contrasts = [(f"{pair['first']} minus {pair['second']}", pair) for pair in result["differences"]] + contrasts
    header = ["Difference", "Value", "s.e.", interval, "p", "Sign", "Robustness"]
    found += [_ranking(result, interval), Grid("Paired differences", header, [_contrast(*each) for each in contrasts])]
    found += [_dose_response(result["dose_response"], interval)] if "dose_response" in result else []
    found += [_subgroups(name, rows, interval) for name, rows in result.get("by", {}).items()]
    bounded = [(name, each) for name, each in [*policies.items(), *contrasts] if "bounds" in each]
    if bounded:
        rows = [
            [name, _span(each["bounds"], each["se"] if "se" in each else each["estimates"]["po_dr"]["se"])]
            for name, each in bounded
        ]
        found.append(
            Grid(f"With leftover confounding of strength {result['settings']['leftover']:g}", ["", interval], rows)
        )
    leaned = [
        [
            name,
            role,
            ", ".join(f"{column} {share:.0%}" for column, share in [*shares.items()][:LEANED_ON] if share >= 0.02),
        ]
        for name, each in policies.items()
        for role, shares in each["diagnostics"].get("reliance", {}).items()
    ]
    return found + [Grid("Columns that the fit leaned on", ["Policy", "As", "Share"], leaned)] * bool(leaned)


def _ranking(result: dict[str, Any], interval: str) -> Grid:
    """Its title names a winner only if the log settles every one of its differences."""
    policies, ranking = result["policies"], result["ranking"]
    rows = [
        [
            "?" if policies[name]["warnings"] else str(rank),
            name,
            *_cells(policies[name]["estimates"]["po_dr"]),
            ", ".join(warning["code"] for warning in policies[name]["warnings"]),
        ]
        for rank, name in enumerate(ranking, 1)
    ]
    leads = [pair.get("settled") for pair in result["differences"] if pair["first"] == ranking[0]]
    logged, verdict = policies[ranking[0]]["tests"]["logged"], "the log does not settle which is best"
    if logged.get("settled") and logged["value"] < 0:
        verdict = "the logged policy beats them all"
    elif all(leads):
        verdict = (
            f"{ranking[0]} is best"
            if logged.get("settled")
            else f"{ranking[0]} leads, but may not beat the logged policy"
        )
    title = "Ranking by PO-DR" + (f": {verdict}" if leads and None not in leads else "")
    header = ["Rank", "Policy", "Value", "s.e.", interval, "Warnings"]
    return Grid(title, header, [*rows, ["", "logged", *_cells(result["logged"]), ""]])


def _subgroups(column: str, rows: list[dict[str, Any]], interval: str) -> Grid:
    def cells(row: dict[str, Any]) -> list[str]:
        sign = "in doubt" if row["in_doubt"] else "settled" * row["settled"]
        name = f"{row['policy']} minus {row['minus']}" if row["minus"] else row["policy"]
        return [
            row["group"],
            f"{row['episodes']:,}",
            name,
            digits(row["value"], row["se"]),
            _span([row["joint_low"], row["joint_high"]], row["se"]),
            sign,
        ]

    return Grid(
        f"By {column}", ["Group", "Episodes", "Policy", "Value", f"Joint {interval}", "Sign"], [*map(cells, rows)]
    )


def _dose_response(curve: dict[str, Any], interval: str) -> Grid:
    rows, count = [], len(curve["doses"])
    for at in sorted({round((count - 1) * step / (LISTED_DOSES - 1)) for step in range(LISTED_DOSES)}):
        naive = _cells(curve["dr"][at])[::2] if "dr" in curve else []
        rows.append([f"{curve['doses'][at]:.4g}", *_cells(curve["po_dr"][at]), *naive])
    header = ["Dose", "PO-DR", "s.e.", interval] + ["naive DR", interval] * ("dr" in curve)
    return Grid("Dose–response curve, over the logged doses", header, rows)


def _contrast(name: str, each: dict[str, Any]) -> list[str]:
    """Older results have neither a verdict nor a robustness value."""
    if each.get("in_doubt"):
        return [name, *_cells(each), "", "in doubt: see the warnings", ""]
    sign = {True: "settled", False: "too close to tell", None: ""}[each.get("settled")]
    p_value, robustness = "<0.001" if each["p_value"] < 1e-3 else f"{each['p_value']:.3f}", each.get("robustness")
    return [name, *_cells(each), p_value, sign, "" if robustness is None else f"{robustness:.1%}"]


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


def as_html(result: dict[str, Any]) -> str:
    """For a notebook. The class names keep MathJax from reading a label's dollar signs."""
    style = "background: #fff4e0; color: #1c2430; border-left: 4px solid #d98200; padding: .5em .8em"
    parts = [f"<p>{escape(headline(result))}</p>"]
    parts += [f'<p style="{style}">Warning {escape(line)}</p>' for line in warning_lines(result)] or [
        "<p>No warnings.</p>"
    ]
    parts += [grid.html("h4") for grid in grids(result)]
    parts += [f"<p>Note: {escape(note)}</p>" for note in result["data"]["notes"]]
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _cells(estimate: dict[str, Any], error: float | None = None) -> list[str]:
    """An estimate with no error of its own has the digits of `error`."""
    if "ci" not in estimate:
        return [digits(estimate["value"], error), "", ""]
    error = estimate["se"]
    return [digits(estimate["value"], error), digits(error, error), _span(estimate["ci"], error)]


def _span(ends: list[float], error: float) -> str:
    return " to ".join(digits(end, error) for end in ends)
