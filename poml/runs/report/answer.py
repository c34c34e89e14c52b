"""What a sweep found: each cell's estimate against the truth or the logged return."""

from collections import Counter

import pandas as pd
from matplotlib.figure import Figure

from poml.io.grid import Grid, digits
from poml.io.plots import add_legend, plain_text, style
from poml.io.summary import TITLES, truth_text
from poml.runs.report.tidy import setting_text

MOST_DRAWN = 60
OWN = "estimator "  # begins the column of a user's own


def answers(finished: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """One row a cell. The interval is that of a typical run: its ends are means over the cell's seeds."""
    runs = finished.assign(all="all runs")
    own, naive = (runs[runs["estimator"] == name].groupby(factors or ["all"], dropna=False) for name in ("po_dr", "dr"))
    cells = own[["value", "se", "ci_low", "ci_high", "truth", "truth_se", "logged"]].mean()
    codes = own["warnings"].agg(lambda each: " ".join(sorted({code for run in each for code in run.split()})))
    for name in _own_estimators(runs):
        of_name = runs[runs["estimator"] == name].groupby(factors or ["all"], dropna=False)
        cells[OWN + name] = of_name["value"].mean()
    return cells.assign(naive=naive["value"].mean(), warnings=codes).reset_index()


def _own_estimators(runs: pd.DataFrame) -> list[str]:
    return [name for name in runs["estimator"].unique() if name not in TITLES]


def answer_grid(cells: pd.DataFrame, factors: list[str]) -> Grid:
    against, own = _reference(cells), [column for column in cells.columns if column.startswith(OWN)]
    rows = [
        [
            *(setting_text(cell[key]) for key in factors),
            digits(cell["value"], cell["se"]),
            ""
            if pd.isna(cell["ci_low"])
            else " to ".join(digits(cell[end], cell["se"]) for end in ("ci_low", "ci_high")),
            *("" if pd.isna(cell[column]) else digits(cell[column], cell["se"]) for column in own),
            truth_text(cell[against], cell["truth_se"]) if against == "truth" else digits(cell[against], cell["se"]),
            cell["warnings"],
        ]
        for cell in cells.to_dict("records")
    ]
    return Grid(
        "The answer, in numbers",
        [
            *factors,
            "PO-DR",
            "Interval",
            *(column.removeprefix(OWN) for column in own),
            against.capitalize(),
            "Warnings",
        ],
        rows,
        len(factors),
    )


def warned_of(finished: pd.DataFrame) -> list[str]:
    """One line that counts each code, if there are any."""
    own = finished[finished["estimator"] == "po_dr"]
    counts = ", ".join(f"{code} {count}" for code, count in _codes(own).most_common())
    return [f"Warnings, among {len(own)} estimates: {counts}."] if counts else []


def _codes(own: pd.DataFrame) -> Counter[str]:
    return Counter(code for each in own["warnings"] for code in each.split())


def explained_warnings(finished: pd.DataFrame) -> list[str]:
    """Each code once, with its first run's message."""
    own = finished[finished["estimator"] == "po_dr"]
    counts = _codes(own)
    first = {
        code: (run, text) for run, said in own[["run", "messages"]].to_numpy()[::-1] for code, text in said.items()
    }
    return [
        f"{code}, in {count} of {len(own)} estimates. As in {first[code][0]}: {first[code][1]}"
        for code, count in counts.most_common()
    ]


def answer_figure(cells: pd.DataFrame, factors: list[str]) -> Figure:
    shown, against = cells.head(MOST_DRAWN), _reference(cells)
    rows, colour = range(len(shown)), style("po_dr")["color"]
    names = [", ".join(f"{key}={setting_text(cell[key], 4)}" for key in factors) for cell in shown.to_dict("records")]
    with plain_text():
        figure = Figure(figsize=(9, 1.6 + 0.28 * len(shown)), layout="constrained")
        axes = figure.add_subplot()
        axes.hlines(rows, shown["ci_low"], shown["ci_high"], color=colour, linewidth=2)
        axes.plot(shown["value"], rows, "o", color=colour, label="PO-DR and its interval")
        if shown["naive"].notna().any():
            axes.plot(shown["naive"], rows, "o", color="0.45", markerfacecolor="white", label="naive DR")
        label = "true value" if against == "truth" else "logged policy"
        axes.plot(shown[against], rows, "|", color="black", markersize=16, markeredgewidth=1.5, label=label)
        if against == "truth":
            margin = 2 * shown["truth_se"]
            axes.hlines(rows, shown["truth"] - margin, shown["truth"] + margin, color="0.8", linewidth=12, zorder=0)
        warned = [" (warned)" * bool(codes) for codes in shown["warnings"]]
        axes.set_yticks(rows, [(name[:70] or "all runs") + mark for name, mark in zip(names, warned, strict=True)])
        axes.set(xlabel="value", ylim=(len(shown) - 0.5, -0.5))
        if len(cells) > MOST_DRAWN:
            axes.set_title(f"The first {MOST_DRAWN} of {len(cells)} cells; the table has all")
        add_legend(figure)
    return figure


def _reference(cells: pd.DataFrame) -> str:
    return "truth" if cells["truth"].notna().all() else "logged"
