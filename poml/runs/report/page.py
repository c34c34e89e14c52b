"""A report's files: one self-contained page, a tidy CSV and the figures."""

import base64
import io
import re
from dataclasses import dataclass, field, replace
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from poml.io.grid import Grid, wrapped
from poml.io.ownership import RECORD, write_recorded
from poml.io.plots import plain_text
from poml.io.storage import inert
from poml.runs.report.tidy import NOT_IN_THE_CSV

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1080px; margin: 2em auto; padding: 0 1em }
p { white-space: pre-wrap; margin: .4em 0 }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em } img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em .6em; border-bottom: 1px solid #dde2e8; white-space: pre }
th { background: #f1f4f7; white-space: normal }
section { display: flex; flex-wrap: wrap; column-gap: 2em }
.warning { background: #fff4e0; border-left: 4px solid #d98200; padding: .5em .8em }
"""
SCREEN_LINES = 26
PRINTED_ROWS = 12
OPENING = '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>'


@dataclass(frozen=True, eq=False)
class Report:
    """The terminal gets `lines`, the `answer` and `brief`. The page has all else too."""

    title: str
    lines: list[str]
    answer: list[Grid]
    brief: list[str]  # what is warned of, in a line or two
    warnings: list[str]  # the same in full
    notes: list[str]
    grids: list[Grid]
    table: pd.DataFrame
    figures: dict[str, Figure] = field(default_factory=dict)

    def text(self) -> str:
        """It fits on one screen."""
        lines = [line if line.startswith("poml ") else wrapped(line) for line in self.lines]  # a command stays whole
        for rows in range(PRINTED_ROWS // max(len(self.answer), 1), 1, -1):
            grids = [_first_rows(grid, rows) for grid in self.answer]
            text = "\n\n".join(part for part in ["\n".join(lines), *grids, wrapped("\n".join(self.brief))] if part)
            if len(text.splitlines()) <= SCREEN_LINES:
                break
        return text

    def write(self, folder: Path) -> Path:
        files = {
            f"{name}.{kind}": drawn(figure, kind) for name, figure in self.figures.items() for kind in ("pdf", "png")
        }
        body = [f"<h1>{escape(self.title)}</h1>", *(f"<p>{escape(line)}</p>" for line in self.lines)]
        pictures = [_picture(figure, name, files[f"{name}.png"]) for name, figure in self.figures.items()]
        grids, said = [grid.html() for grid in (*self.answer, *self.grids)], [escape(line) for line in self.warnings]
        # The answer comes first: the first picture, what is warned of, and the first table.
        body += [*pictures[:1], *(f'<p class="warning">{line}</p>' for line in said), *grids[:1]]
        body += [f"<p>{escape(note)}</p>" for note in self.notes]
        body += [f"<section>{''.join(pictures[1:])}</section>", *grids[1:]]
        head = f"{OPENING}{escape(self.title)}</title><style>{STYLE}</style>"
        files["report.csv"] = as_csv(self.table.drop(columns=NOT_IN_THE_CSV))
        for grid in (*self.answer, *self.grids):
            name = (
                "table_"
                + "_".join(re.findall(r"[a-z0-9]+", grid.title.partition(": the")[0].lower().replace("'", "")))[:60]
            )
            name += "_" * sum(other.startswith(name) and other.endswith(".tex") for other in files)
            files |= {
                f"{name}.csv": as_csv(pd.DataFrame(grid.rows, columns=grid.header)),
                f"{name}.tex": as_latex(grid),
            }
        files["report.html"] = "\n".join([head, *body]).encode()
        write_recorded(folder, files, _unrecorded(folder))
        return folder / "report.html"


def _first_rows(grid: Grid, most: int) -> str:
    """A table that is too wide is printed in several blocks, and then shows fewer rows."""
    blocks = replace(grid, rows=grid.rows[:most]).text().count("\n\n") + 1
    shown = max(most // blocks - 1, 1) if blocks > 1 and len(grid.rows) * blocks > most else most
    if len(grid.rows) <= shown:
        return grid.text()
    return f"{replace(grid, rows=grid.rows[:shown]).text()}\n… and {len(grid.rows) - shown} more, on the page"


def _unrecorded(folder: Path) -> list[str]:
    """The files of a report from before hashes were recorded. Its page holds its pictures, and so vouches for them."""
    page = folder / "report.html"
    if (
        (folder / RECORD).exists()
        or not page.is_file()
        or not (text := page.read_bytes()).startswith(f"{OPENING}poml ".encode())
    ):
        return []
    pictures = [path.stem for path in folder.glob("*.png") if base64.b64encode(path.read_bytes()) in text]
    table = folder / "report.csv"
    is_tidy = table.is_file() and b"policy,estimator,value,se,ci_low" in table.read_bytes().partition(b"\n")[0]
    return [page.name, *[table.name] * is_tidy, *(f"{name}.{kind}" for name in pictures for kind in ("png", "pdf"))]


def as_csv(table: pd.DataFrame) -> bytes:
    return table.rename(columns=inert).map(inert).to_csv(index=False).encode()


def as_latex(grid: Grid) -> bytes:
    """A `tabular` that needs the package booktabs."""
    table = pd.DataFrame(grid.rows, columns=grid.header)
    alignment = "l" * grid.keys + "r" * (len(grid.header) - grid.keys)
    text = table.to_latex(index=False, escape=True, column_format=alignment)
    text = re.sub(r"^([\[*])", r"{}\1", text, flags=re.MULTILINE)  # after a line's end, these would be its options
    return text.replace("<", r"\textless{}").replace(">", r"\textgreater{}").replace("±", r"$\pm$").encode()


def drawn(figure: Figure, kind: str, dpi: int = 160) -> bytes:
    stream = io.BytesIO()
    with plain_text():
        figure.savefig(stream, format=kind, dpi=dpi)
    return stream.getvalue()


def _picture(figure: Figure, name: str, content: bytes) -> str:
    title = name.replace("_", " ").capitalize().replace("mse", "MSE")
    letters = float(figure.axes[0].xaxis.label.get_fontsize())  # all figures show theirs at one size
    source, width = base64.b64encode(content).decode(), round(figure.get_figwidth() * 1000 / letters)
    return f'<div><h2>{title}</h2><img alt="{title}" width="{width}" src="data:image/png;base64,{source}"></div>'
