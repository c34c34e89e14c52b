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

WIDTH = 80  # of text, where no terminal gives its own
NARROWEST, WIDEST = 40, 140  # the limits on a terminal's width
WIDEST_CELL = 28  # a longer cell is folded where space is short
PADDING = 2  # between two columns

# Errors, as shares of their value. Where all rewards are equal, rounding alone gives an error of about 1e-6.
NEGLIGIBLE_ERROR = 1e-9  # a smaller error counts as none
LEAST_ERROR = 1e-6  # a smaller error earns no further digits
TINY_ERROR = 1e-5  # with a smaller error, a value is not padded with zeros
MOST_PLACES = 7  # a number whose last digit is farther from the decimal point is written with a power of ten


@dataclass(frozen=True)
class Grid:
    """A table of plain text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1  # how many of the first columns say what a row is about

    def text(self) -> str:
        """The table as text. If it is too wide, it is cut into several blocks, each with the key columns."""
        blocks = [self._block_text(columns) for columns in self._blocks()]
        return f"{wrapped(self.title)}\n" + "\n\n".join(blocks)

    def _blocks(self) -> list[list[int]]:
        """The columns of each block: the keys, and then as many others as fit, but at least one."""
        key_columns = list(range(min(self.keys, len(self.header))))
        blocks = [list(key_columns)]
        for column in range(self.keys, len(self.header)):
            block = blocks[-1]
            widths = [self._narrowest(member) for member in (*block, column)]
            if block == key_columns or _fits(widths):
                block.append(column)
            else:
                blocks.append([*key_columns, column])
        return blocks

    def _cell_width(self, column: int) -> int:
        """The width of a column's longest cell, up to `WIDEST_CELL`."""
        longest = max((len(row[column]) for row in self.rows), default=0)
        return min(longest, WIDEST_CELL)

    def _narrowest(self, column: int) -> int:
        """The width of a column whose header is folded between its words."""
        longest_word = max(map(len, self.header[column].split()), default=0)
        return max(self._cell_width(column), longest_word)

    def _block_text(self, columns: list[int]) -> str:
        # Rich would shrink every column alike. Only a header or a long cell may be folded.
        fits_unfolded = _fits([max(self._cell_width(column), len(self.header[column])) for column in columns])
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        for column in columns:
            width = None if fits_unfolded else self._narrowest(column)
            table.add_column(Text(self.header[column]), overflow="fold", max_width=width)
        for row in self.rows:
            table.add_row(*(Text(row[column]) for column in columns))
        console = Console(
            file=io.StringIO(), width=terminal_width(), color_system=None, force_terminal=False, force_jupyter=False
        )
        with console.capture() as captured:
            console.print(table)
        return "\n".join(line.rstrip() for line in captured.get().splitlines())

    def html(self, heading: str = "h2") -> str:
        """The table as HTML, with its title in the tag `heading`."""
        lines = [_html_row(self.header, "th")] + [_html_row(row, "td") for row in self.rows]
        return f"<{heading}>{escape(self.title)}</{heading}><div><table>{''.join(lines)}</table></div>"


def _fits(widths: list[int]) -> bool:
    """Whether columns of these widths fit the terminal side by side."""
    return sum(widths) + PADDING * (len(widths) - 1) <= terminal_width()


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def digits(value: float, error: float | None) -> str:
    """A value, rounded to the place of its error's second digit. With no error to go by, it gets five digits."""
    if not error or not math.isfinite(error + value) or error < NEGLIGIBLE_ERROR * abs(value):
        return f"{value:.5g}"
    error = max(error, LEAST_ERROR * abs(value))
    rounded_error = float(f"{error:.1e}")
    places = 1 - math.floor(math.log10(rounded_error))  # after the decimal point
    rounded = round(value, places) + 0.0  # adding 0 turns −0 into 0

    if error < TINY_ERROR * abs(value):
        return f"{rounded:.15g}"
    if abs(places) <= MOST_PLACES:
        return f"{rounded:.{max(places, 0)}f}"
    if rounded == 0:
        return "0"
    exponent = math.floor(math.log10(max(abs(value), error)))
    return f"{rounded:.{max(places + exponent, 0)}e}"


def wrapped(text: str) -> str:
    """Text in which each line that is wider than the terminal is folded, with an indent."""
    width = terminal_width()
    lines = []
    for line in text.splitlines():
        if len(line) > width:
            line = textwrap.fill(line, width, subsequent_indent="    ")
        lines.append(line)
    return "\n".join(lines)


def terminal_width() -> int:
    """The terminal's width in characters, within the limits."""
    columns = shutil.get_terminal_size((WIDTH, 24)).columns
    return max(NARROWEST, min(WIDEST, columns))
