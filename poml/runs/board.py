"""What a run shows in TensorBoard while it goes. docs/sweeps.md defines every tag."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from poml.estimation.results.result import Result
from poml.io.summary import as_text
from poml.runs.checkpoints import Checkpoints, NotPlainData
from poml.runs.folder import Run
from poml.runs.progress import Bar, progress_bar
from poml.runs.truths import Truths
from poml.solvers.monitor import State

OPENING = "answer/estimate"  # TensorBoard opens on the tag that sorts first
FIT = re.compile(r"(?:policy(?P<policy>\d+)\.)?proximal(?:\.try(?P<candidate>\d+))?")


class Board(Bar):
    def __init__(
        self,
        folder: Path,
        progress: Progress,
        truths: Truths,
        checkpoints: Checkpoints | None = None,
        title: str = "Fitting",
    ) -> None:
        """`truths` has each policy's true value, if it is known already. It is only drawn: no fit can read it."""
        super().__init__(progress, title)
        self.folder = folder
        self.writers: dict[str, Any] = {}  # by their folders within that one
        self.checkpoints, self.truths = checkpoints, list(truths.values())
        self.estimates: dict[int, dict[int, float]] = defaultdict(dict)  # each policy's PO-DR by step
        # What each policy's candidates would draw. The main charts wait for the one that tuning chooses.
        self.waiting: dict[tuple[int, int], list[Callable[[], None]]] = defaultdict(list)
        self.notes: list[str] = []
        charts = {name: ["Multiline", [f"^estimate/\\w+{_suffix(number)}$"]] for number, name in enumerate(truths)}
        losses = {side: ["Multiline", [f"^estimator_loss/{side}/"]] for side in ("value", "weight")}
        warm_ups = {role: ["Multiline", [f"^warm_up/.+/{role}/(train|held_out)"]] for role in ("observation", "proxy")}
        warm_ups["target's value"] = ["Multiline", ["^warm_up/.+/target_value"]]
        self.writer.add_custom_scalars({"Estimates": charts, "Losses": losses, "Warm-up": warm_ups})

    @property
    def writer(self) -> Any:
        return self._writer_in("")

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()

    def record(self, fit: str, step: int, scalars: dict[str, float]) -> None:
        if not (found := FIT.fullmatch(fit)):  # of a warm-up, or of a learner's turns
            self._write(0, step, scalars)
            return
        policy = int(found["policy"] or 0)
        if found["candidate"] is None:
            self._draw(policy, step, scalars)
            return
        self.waiting[policy, int(found["candidate"])].append(partial(self._draw, policy, step, scalars))
        if "estimate/po_dr" in scalars:
            self._write(policy, step, {f"tuning/candidate{found['candidate']}": scalars["estimate/po_dr"]})

    def show(self, fit: str, step: int, picture: dict[str, Tensor], names: dict[str, list[str]]) -> None:
        found = FIT.fullmatch(fit)
        assert found, "only a policy's own curves have pictures"
        draw = partial(self._draw_bridges, int(found["policy"] or 0), step, picture, names)
        if found["candidate"] is None:
            draw()
        else:
            self.waiting[int(found["policy"] or 0), int(found["candidate"])].append(draw)

    def save(self, key: str, step: int, state: State) -> None:
        try:
            if self.checkpoints:
                self.checkpoints.save(key, step, state)
        except NotPlainData as error:
            note = (
                f"No checkpoints are written, as the optimiser, scheduler or network keeps a {error} in its state, and "
                "poml stores only tensors and plain values. `poml resume` would train from the start."
            )
            self.say(note)

    def say(self, note: str) -> None:
        """Once, above the progress bar."""
        if note not in self.notes:
            self.notes.append(note)
            self.progress.console.print(note, markup=False, highlight=False)

    def load(self, key: str) -> State | None:
        return self.checkpoints.load(key) if self.checkpoints else None

    def finish(self, result: Result) -> None:
        self.conclude(result.to_dict(), {key: result.settings[key] for key in ("solver", "gamma", "seed")})

    def conclude(self, result: dict[str, Any], hyperparameters: dict[str, Any], is_of_a_sweep: bool = False) -> None:
        for number, each in enumerate(result["policies"].values()):
            self._conclude_policy(number, each)
        if "dose_response" in result:
            self._draw_dose_response(result)
        self.writer.add_text("summary", "\n".join(f"    {line}" for line in as_text(result).splitlines()), 0)

        truth, dr = result["truth"], result["estimates"]["po_dr"]
        metrics = {"po_dr": dr["value"]}
        if truth:
            metrics["absolute_error"] = abs(dr["value"] - truth["value"])
        metrics |= {
            "se": dr["se"],
            "held_out_score": result["diagnostics"]["held_out_score"],
            "warnings": len(result["warnings"]),
        }
        metrics = {f"final/{name}": value for name, value in (metrics | {"seconds": result["seconds"]["fit"]}).items()}
        # The first summary chooses the table's columns for all runs. A single run leaves that to any sweep beside it.
        for summary in hparams(hyperparameters, metrics)[0 if is_of_a_sweep else 1 :]:
            self.writer.file_writer.add_summary(summary)
        self._write(0, next(iter(result["policies"].values()))["curves"]["steps"][-1], metrics)

    def _draw_dose_response(self, result: dict[str, Any]) -> None:
        from poml.io import plots  # matplotlib is slow to import

        with plots.plain_text():
            self.writer.add_figure("dose_response", plots.dose_response_figure(result), 0, close=False)

    def _draw_bridges(self, policy: int, step: int, picture: dict[str, Tensor], names: dict[str, list[str]]) -> None:
        from poml.io import bridge_plots, plots

        rows = {name: tensor.cpu().numpy() for name, tensor in picture.items()}
        figures = {}
        with plots.plain_text():
            if "value" in rows:
                figures["value"] = bridge_plots.value_figure(
                    rows["observation"], rows["value"], names["observation"], step
                )
            if "weight" in rows:
                # With the staff's choice, an action is a pair, whose second part is the label.
                labels = np.array(names["action"])[rows["action"] % len(names["action"])]
                figures["weight"] = bridge_plots.weight_figure(
                    rows["proxy"], rows["weight"], labels, names["proxy"], step
                )
            for side, figure in figures.items():
                self.writer.add_figure(f"bridge/{side}{_suffix(policy)}", figure, step, close=False)

    def _conclude_policy(self, number: int, each: dict[str, Any]) -> None:
        for candidate, tried in enumerate(each["diagnostics"]["tuning"] or []):
            if tried["chosen"]:
                for draw in self.waiting[number, candidate]:
                    draw()
                break
        for step, estimate in self.estimates[number].items():
            if each["truth"] and not self.truths[number]:
                self._draw_truth(number, step, estimate, each["truth"]["value"])
            if "dr" in each["estimates"]:
                self._draw_reference("naive", number, step, each["estimates"]["dr"]["value"])
        last = each["curves"]["steps"][-1]
        edges, counts = np.array(each["weights"]["edges"]), np.array(each["weights"]["counts"])
        middles = (edges[1:] + edges[:-1]) / 2
        self.writer.add_histogram_raw(
            f"weights{_suffix(number)}", edges[0], edges[-1], counts.sum(), counts @ middles, counts @ middles**2,
            edges[1:].tolist(), counts.tolist(), last,
        )  # fmt: skip

    def _draw(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        self._write(policy, step, scalars)
        if "estimate/po_dr" in scalars:
            estimate = self.estimates[policy][step] = scalars["estimate/po_dr"]
            self._write(policy, step, {OPENING: estimate})
            if truth := self.truths[policy]:
                self._draw_truth(policy, step, estimate, truth["value"])

    def _draw_truth(self, policy: int, step: int, estimate: float, truth: float) -> None:
        self._draw_reference("truth", policy, step, truth)
        self._write(policy, step, {f"{OPENING}_error": abs(estimate - truth)})

    def _draw_reference(self, name: str, policy: int, step: int, value: float) -> None:
        """A point of a level line: on the opening chart, and beside the three estimates in Custom Scalars."""
        self._writer_in(name).add_scalar(OPENING + _suffix(policy), value, step)
        self._write(policy, step, {f"estimate/{name}": value})

    def _write(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        for tag, value in scalars.items():
            self.writer.add_scalar(tag + _suffix(policy), value, step)

    def _writer_in(self, name: str) -> Any:
        if name not in self.writers:
            folder = str(self.folder / name)
            self.writers[name] = SummaryWriter(folder, purge_step=0, flush_secs=1, filename_suffix=".poml")
        return self.writers[name]


def _suffix(policy: int) -> str:
    return f"/policy{policy}" if policy else ""


@contextmanager
def open_board(run: Run, truths: Truths, title: str) -> Iterator[Board]:
    run.empty_events()  # a resumed run replays its curves from the checkpoints, so older points would be doubles
    with (
        progress_bar() as progress,
        closing(Board(run.path, progress, truths, Checkpoints(run.checkpoints), title)) as board,
    ):
        yield board
