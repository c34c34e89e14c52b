"""Tables and numbers as text that fits the terminal, or as HTML."""

import io
import math
import shutil
import textwrap
from dataclasses import dataclass
from html import escape

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

WIDTH, WIDEST = 80, 140  # of text: where no terminal says, and at most
WIDEST_CELL = 28  # a longer one is folded where space is short


@dataclass(frozen=True)
class Grid:
    """A table of plain text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1  # the first columns, which say what a row is about

    def text(self) -> str:
        """A table that is too wide is cut into several, each with the key columns."""
        widths = [
            2 + max(*map(len, name.split() or [""]), *(min(len(row[at]), WIDEST_CELL) for row in self.rows), 0)
            for at, name in enumerate(self.header)
        ]
        blocks = [list(range(min(self.keys + 1, len(widths))))]
        for at in range(self.keys + 1, len(widths)):
            if sum(widths[each] for each in (*blocks[-1], at)) > terminal_width() + 2:
                blocks.append(list(range(self.keys)))
            blocks[-1].append(at)
        return f"{wrapped(self.title)}\n" + "\n\n".join(map(self._block, blocks))

    def _block(self, columns: list[int]) -> str:
        # Rich would shrink every column alike. Only a header or a long cell may be folded.
        least = {at: min(max((len(row[at]) for row in self.rows), default=0), WIDEST_CELL) for at in columns}
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        is_tight = sum(2 + max(size, len(self.header[at])) for at, size in least.items()) > terminal_width() + 2
        for at, size in least.items():
            width = max(size, *map(len, self.header[at].split() or [""])) if is_tight else None
            table.add_column(Text(self.header[at]), overflow="fold", max_width=width)
        for row in self.rows:
            table.add_row(*(Text(row[at]) for at in columns))
        console = Console(
            file=io.StringIO(), width=terminal_width(), color_system=None, force_terminal=False, force_jupyter=False
        )
        with console.capture() as captured:
            console.print(table)
        return "\n".join(line.rstrip() for line in captured.get().splitlines())

    def html(self, heading: str = "h2") -> str:
        rows = [("th", self.header), *(("td", row) for row in self.rows)]
        lines = ["<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>" for tag, row in rows]
        return f"<{heading}>{escape(self.title)}</{heading}><div><table>{''.join(lines)}</table></div>"


def digits(value: float, error: float | None) -> str:
    """A value to the place of its error's second digit. With no error to go by, to five digits."""
    if not (error and math.isfinite(error + value)) or error < 1e-9 * abs(value):
        return f"{value:.5g}"
    places = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    if -7 <= places <= 7:
        return f"{round(value, places) + 0.0:.{max(places, 0)}f}"
    return f"{round(value, places):.{max(places + math.floor(math.log10(max(abs(value), error))), 0)}e}"


def wrapped(text: str) -> str:
    """To the terminal's width, a line at a time."""
    width = terminal_width()
    return "\n".join(
        line if len(line) <= width else textwrap.fill(line, width, subsequent_indent="    ")
        for line in text.splitlines()
    )


def terminal_width() -> int:
    return max(40, min(WIDEST, shutil.get_terminal_size((WIDTH, 24)).columns))
