"""A report's files: one self-contained page, a tidy CSV and the figures."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from poml.plots import plain_text
from poml.storage import write_atomically
from poml.summary import Grid

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1080px; margin: 2em auto; padding: 0 1em }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em } img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em .6em; border-bottom: 1px solid #dde2e8; white-space: pre }
th { background: #f1f4f7; white-space: normal }
section { display: flex; flex-wrap: wrap; column-gap: 2em }
.warning { background: #fff4e0; border-left: 4px solid #d98200; padding: .5em .8em }
"""
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, eq=False)
class Report:
    title: str
    lines: list[str]
    warnings: list[str]
    grids: list[Grid]
    table: pd.DataFrame
    figures: dict[str, Figure] = field(default_factory=dict)

    def text(self) -> str:
        parts = ["\n".join(self.lines), *(grid.text() for grid in self.grids), "\n".join(self.warnings)]
        return "\n\n".join(part for part in parts if part)

    def write(self, folder: Path) -> Path:
        body = [f"<h1>{escape(self.title)}</h1>", *(f"<p>{escape(line)}</p>" for line in self.lines)]
        body += [f'<p class="warning">{escape(line)}</p>' for line in self.warnings]
        pictures = [_picture(figure, name, folder) for name, figure in self.figures.items()]
        body += [f"<section>{''.join(pictures[:2])}</section>", *map(_table, self.grids), *pictures[2:]]
        head = f'<meta charset="utf-8"><title>{escape(self.title)}</title><style>{STYLE}</style>'
        write_atomically(folder / "report.csv", self.table.rename(columns=_inert).map(_inert).to_csv(index=False))
        write_atomically(folder / "report.html", f'<!doctype html>\n<html lang="en">{head}\n' + "\n".join(body))
        return folder / "report.html"


def _picture(figure: Figure, name: str, folder: Path) -> str:
    for kind in ("pdf", "png"):
        stream = io.BytesIO()
        with plain_text(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the tables show labels that the font lacks
            figure.savefig(stream, format=kind, dpi=140)
        write_atomically(folder / f"{name}.{kind}", stream.getvalue())
    title = name.replace("_", " ").capitalize().replace("mse", "MSE")
    source = base64.b64encode(stream.getvalue()).decode()
    width = round(figure.get_figwidth() * 80)
    return f'<div><h2>{title}</h2><img alt="{title}" width="{width}" src="data:image/png;base64,{source}"></div>'


def _table(grid: Grid) -> str:
    rows = [("th", grid.header), *(("td", row) for row in grid.rows)]
    lines = ["<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>" for tag, row in rows]
    return f"<h2>{escape(grid.title)}</h2><div><table>{''.join(lines)}</table></div>"


def _inert(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell
