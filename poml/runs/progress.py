"""A progress bar."""

import sys

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from poml.estimation.results.result import Result
from poml.solvers.monitor import Monitor


class Bar(Monitor):
    def __init__(self, progress: Progress, title: str = "Fitting") -> None:
        self.progress, self.task = progress, progress.add_task(escape(title), total=None)
        self.total = 0.0

    def expect(self, fits: int) -> None:
        self.total += fits
        self.progress.update(self.task, total=self.total)

    def advance(self, fits: float) -> None:
        self.progress.advance(self.task, fits)

    def finish(self, result: Result) -> None:
        """The work is done."""


def progress_bar(quiet: bool = False, asked: bool = False) -> Progress:
    """Only a terminal gets one, whatever the environment says. If it is `asked` for, so does a notebook."""
    is_terminal = sys.stderr.isatty()
    console = Console(stderr=True, force_terminal=is_terminal, color_system="auto" if is_terminal else None)
    return Progress(console=console, transient=not asked, disable=quiet or not (is_terminal or asked))
