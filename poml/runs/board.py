"""What a run shows while it goes: a progress bar and TensorBoard. docs/sweeps.md defines every tag."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from poml.io.summary import as_text
from poml.runs.checkpoints import Checkpoints, NotPlainData
from poml.runs.folder import Run
from poml.runs.speed import release_memory
from poml.solvers.monitor import Monitor, State

FIT = re.compile(r"(?:policy(?P<policy>\d+)\.)?proximal(?:\.try(?P<candidate>\d+))?")
CODES = (
    "outcome_column",
    "weak_proxy",
    "poor_overlap",
    "lasting_errors",
    "misfit",
    "needs_network",
    "not_converged",
    "out_of_range",
)


class Board(Monitor):
    def __init__(self, run: Run, progress: Progress, truths: dict[str, float | None]) -> None:
        """`truths` has each policy's true value, if known. It is only drawn: no fit can read it."""
        # A resumed run replays its curves from the checkpoints, so older points would be doubles.
        run.drop_events()
        self.writer: Any = SummaryWriter(str(run.path), purge_step=0, flush_secs=1, filename_suffix=".poml")
        self.checkpoints, self.truths = Checkpoints(run.checkpoints), list(truths.values())
        self.progress, self.task = progress, progress.add_task("Fitting")
        self.candidates: dict[tuple[int, int], list[tuple[int, dict[str, float]]]] = defaultdict(list)
        self.notes: list[str] = []
        charts = {name: ["Multiline", [f"^estimate/[a-z_]+{_suffix(number)}$"]] for number, name in enumerate(truths)}
        losses = {side: ["Multiline", [f"^estimator_loss/{side}/"]] for side in ("value", "weight")}
        self.writer.add_custom_scalars({"Estimates": charts, "Losses": losses})

    def expect(self, fits: int) -> None:
        self.progress.update(self.task, total=fits)

    def advance(self, fits: float) -> None:
        self.progress.advance(self.task, fits)

    def record(self, fit: str, step: int, scalars: dict[str, float]) -> None:
        release_memory()
        found = FIT.fullmatch(fit)
        assert found
        policy = int(found["policy"] or 0)
        if found["candidate"] is None:
            self._draw(policy, step, scalars)
            return
        # The main charts wait for the candidate that is chosen.
        self.candidates[policy, int(found["candidate"])].append((step, scalars))
        if "estimate/po_dr" in scalars:
            self._write(policy, step, {f"tuning/candidate{found['candidate']}": scalars["estimate/po_dr"]})

    def save(self, key: str, step: int, state: State) -> None:
        try:
            self.checkpoints.save(key, step, state)
        except NotPlainData as error:
            note = (
                f"No checkpoints are written, as the optimiser, scheduler or network keeps a {error} in its state, and "
                "poml stores only tensors and plain values. `poml resume` would train from the start."
            )
            if note not in self.notes:
                self.notes.append(note)
                self.progress.console.print(note, markup=False, highlight=False)

    def load(self, key: str) -> State | None:
        return self.checkpoints.load(key)

    def conclude(self, result: dict[str, Any], hyperparameters: dict[str, Any]) -> None:
        for number, each in enumerate(result["policies"].values()):
            self._conclude_policy(number, each)
        if "dose_response" in result:
            self._draw_dose_response(result)
        self.writer.add_text("summary", "\n".join(f"    {line}" for line in as_text(result).splitlines()), 0)
        truth, dr = result["truth"], result["estimates"]["po_dr"]
        metrics = {name: estimate["value"] for name, estimate in result["estimates"].items()}
        metrics |= {"se": dr["se"], "held_out_score": result["diagnostics"]["held_out_score"]}
        metrics |= {"warnings": len(result["warnings"]), "seconds": result["seconds"]["fit"]}
        if truth:
            metrics["absolute_error"] = abs(dr["value"] - truth["value"])
        metrics = {f"final/{name}": value for name, value in metrics.items()}
        for summary in hparams(hyperparameters, metrics):  # add_hparams would open a second event file
            self.writer.file_writer.add_summary(summary)
        self._write(0, next(iter(result["policies"].values()))["curves"]["steps"][-1], metrics)

    def _draw_dose_response(self, result: dict[str, Any]) -> None:
        from poml.io import plots  # matplotlib is slow to import

        with plots.plain_text():
            self.writer.add_figure("dose_response", plots.dose_response_figure(result), 0, close=False)

    def _conclude_policy(self, number: int, each: dict[str, Any]) -> None:
        for candidate, tried in enumerate(each["diagnostics"]["tuning"] or []):
            if tried["chosen"]:
                for step, scalars in self.candidates[number, candidate]:
                    self._draw(number, step, scalars)
                break
        last, fired = each["curves"]["steps"][-1], {found["code"] for found in each["warnings"]}
        numbers = {name: value for name, value in each["diagnostics"].items() if isinstance(value, float)}
        self._write(number, last, {f"more/diagnostics/{name}": value for name, value in numbers.items()})
        self._write(number, last, {f"warnings/{code}": code in fired for code in CODES})
        edges, counts = np.array(each["weights"]["edges"]), np.array(each["weights"]["counts"])
        middles = (edges[1:] + edges[:-1]) / 2
        self.writer.add_histogram_raw(
            f"weights{_suffix(number)}", edges[0], edges[-1], counts.sum(), counts @ middles, counts @ middles**2,
            edges[1:].tolist(), counts.tolist(), last,
        )  # fmt: skip

    def _draw(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        truth = self.truths[policy]
        self._write(policy, step, scalars if truth is None else scalars | {"estimate/truth": truth})

    def _write(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        for tag, value in scalars.items():
            self.writer.add_scalar(tag + _suffix(policy), value, step)


def _suffix(policy: int) -> str:
    return f"/policy{policy}" if policy else ""


def progress_bar(quiet: bool = False) -> Progress:
    """Only a terminal gets one, whatever the environment asks for."""
    is_terminal = sys.stderr.isatty()
    console = Console(stderr=True, force_terminal=is_terminal, color_system="auto" if is_terminal else None)
    return Progress(console=console, transient=True, disable=quiet or not is_terminal)


@contextmanager
def open_board(run: Run, quiet: bool, truths: dict[str, float | None]) -> Iterator[Board]:
    with progress_bar(quiet) as progress:
        board = Board(run, progress, truths)
        try:
            yield board
        finally:
            board.writer.close()
