"""What a run shows while it goes: a progress bar and TensorBoard. docs/sweeps.md defines every tag."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from poml.runs.checkpoints import Checkpoints
from poml.runs.folder import Run
from poml.solvers.monitor import Monitor
from poml.summary import as_text

CODES = ("weak_proxy", "poor_overlap", "misfit", "not_converged", "out_of_range")


class Board(Monitor):
    def __init__(self, run: Run, progress: Progress) -> None:
        # A resumed run replays its curves from the checkpoints, so older points would be doubles.
        run.drop_events()
        self.writer: Any = SummaryWriter(
            str(run.path), purge_step=0, flush_secs=5, max_queue=1000, filename_suffix=".poml"
        )
        self.checkpoints, self.progress, self.task = (
            Checkpoints(run.checkpoints),
            progress,
            progress.add_task("Fitting"),
        )

    def expect(self, fits: int) -> None:
        self.progress.update(self.task, total=fits)

    def advance(self, fits: float) -> None:
        self.progress.advance(self.task, fits)

    def record(self, tag: str, step: int, value: float) -> None:
        self.writer.add_scalar(tag, value, step)

    def save(self, key: str, step: int, state: dict[str, Tensor]) -> None:
        self.checkpoints.save(key, step, state)

    def load(self, key: str) -> dict[str, Tensor] | None:
        return self.checkpoints.load(key)

    def conclude(self, result: dict[str, Any], hyperparameters: dict[str, Any]) -> None:
        charts = {}
        for number, (name, each) in enumerate(result["policies"].items()):
            suffix = "" if number == 0 else f"/policy{number}"
            charts[name] = ["Multiline", [f"^{tag}$" for tag in self._policy(each, suffix)]]
        self.writer.add_custom_scalars({"Estimates": charts})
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
        for tag, value in metrics.items():
            self.record(tag, next(iter(result["policies"].values()))["curves"]["steps"][-1], value)

    def _policy(self, each: dict[str, Any], suffix: str) -> list[str]:
        """Returns the tags of the estimates' chart."""
        steps, lines = each["curves"]["steps"], dict(each["curves"]["estimates"])
        if each["truth"]:
            lines["truth"] = [each["truth"]["value"]] * len(steps)
        for name, values in lines.items():
            for step, value in zip(steps, values, strict=True):
                self.record(f"estimate/{name}{suffix}", step, value)
        for name, value in each["diagnostics"].items():
            if isinstance(value, float):
                self.record(f"diagnostics/{name}{suffix}", steps[-1], value)
        for code in CODES:
            self.record(f"warnings/{code}{suffix}", steps[-1], any(found["code"] == code for found in each["warnings"]))
        edges, counts = np.array(each["weights"]["edges"]), np.array(each["weights"]["counts"])
        middles = (edges[1:] + edges[:-1]) / 2
        self.writer.add_histogram_raw(
            f"weights{suffix}", edges[0], edges[-1], counts.sum(), counts @ middles, counts @ middles**2,
            edges[1:].tolist(), counts.tolist(), steps[-1],
        )  # fmt: skip
        return [f"estimate/{name}{suffix}" for name in lines]


@contextmanager
def open_board(run: Run, quiet: bool) -> Iterator[Board]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=quiet or not console.is_terminal) as progress:
        board = Board(run, progress)
        try:
            yield board
        finally:
            board.writer.close()
