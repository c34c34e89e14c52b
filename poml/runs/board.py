"""What a run shows in TensorBoard while it goes. docs/sweeps.md defines every tag."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from poml.estimation.checks.warnings import CHECKS
from poml.estimation.results.result import Result
from poml.io.summary import as_text
from poml.runs.checkpoints import Checkpoints, NotPlainData
from poml.runs.folder import Run
from poml.runs.progress import Bar, progress_bar
from poml.solvers.context import State

FIT = re.compile(r"(?:policy(?P<policy>\d+)\.)?proximal(?:\.try(?P<candidate>\d+))?")


class Board(Bar):
    def __init__(
        self,
        folder: Path,
        progress: Progress,
        truths: dict[str, float | None],
        checkpoints: Checkpoints | None = None,
        title: str = "Fitting",
    ) -> None:
        """`truths` has each policy's true value, if known. It is only drawn: no fit can read it."""
        super().__init__(progress, title)
        self.writer: Any = SummaryWriter(str(folder), purge_step=0, flush_secs=1, filename_suffix=".poml")
        self.checkpoints, self.truths = checkpoints, list(truths.values())
        # What each policy's candidates would draw. The main charts wait for the one that tuning chooses.
        self.waiting: dict[tuple[int, int], list[Callable[[], None]]] = defaultdict(list)
        self.notes: list[str] = []
        charts = {name: ["Multiline", [f"^estimate/\\w+{_suffix(number)}$"]] for number, name in enumerate(truths)}
        losses = {side: ["Multiline", [f"^estimator_loss/{side}/"]] for side in ("value", "weight")}
        warm_ups = {role: ["Multiline", [f"^warm_up/.+/{role}/(train|held_out)"]] for role in ("observation", "proxy")}
        warm_ups["target's value"] = ["Multiline", ["^warm_up/.+/target_value"]]
        self.writer.add_custom_scalars({"Estimates": charts, "Losses": losses, "Warm-up": warm_ups})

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

    def conclude(self, result: dict[str, Any], hyperparameters: dict[str, Any]) -> None:
        for number, each in enumerate(result["policies"].values()):
            self._conclude_policy(number, each)
        if "dose_response" in result:
            self._draw_dose_response(result)
        self.writer.add_text("summary", "\n".join(f"    {line}" for line in as_text(result).splitlines()), 0)
        truth, dr = result["truth"], result["estimates"]["po_dr"]
        metrics = {name: estimate["value"] for name, estimate in result["estimates"].items()}
        metrics = {
            f"final/{name}": value
            for name, value in (metrics | {"se": dr["se"], "seconds": result["seconds"]["fit"]}).items()
        }
        # TensorBoard sorts the table's columns by name, so these come first.
        answer = {"held_out_score": result["diagnostics"]["held_out_score"], "warnings": len(result["warnings"])}
        answer |= {"absolute_error": abs(dr["value"] - truth["value"])} if truth else {}
        metrics |= {f"{group}/{name}": value for name, value in answer.items() for group in ("answer", "final")}
        # With no summary of the experiment, TensorBoard takes the keys of all runs, and not only the first's.
        for summary in hparams(hyperparameters, metrics)[1:]:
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
        last, fired = each["curves"]["steps"][-1], {found["code"] for found in each["warnings"]}
        numbers = {name: value for name, value in each["diagnostics"].items() if isinstance(value, float)}
        self._write(number, last, {f"more/diagnostics/{name}": value for name, value in numbers.items()})
        self._write(number, last, {f"warnings/{check.__name__}": check.__name__ in fired for check in CHECKS})
        edges, counts = np.array(each["weights"]["edges"]), np.array(each["weights"]["counts"])
        middles = (edges[1:] + edges[:-1]) / 2
        self.writer.add_histogram_raw(
            f"weights{_suffix(number)}", edges[0], edges[-1], counts.sum(), counts @ middles, counts @ middles**2,
            edges[1:].tolist(), counts.tolist(), last,
        )  # fmt: skip

    def _draw(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        truth = self.truths[policy]
        self._write(
            policy,
            step,
            scalars if truth is None or "estimate/po_dr" not in scalars else scalars | {"estimate/truth": truth},
        )

    def _write(self, policy: int, step: int, scalars: dict[str, float]) -> None:
        for tag, value in scalars.items():
            self.writer.add_scalar(tag + _suffix(policy), value, step)


def _suffix(policy: int) -> str:
    return f"/policy{policy}" if policy else ""


@contextmanager
def open_board(run: Run, truths: dict[str, float | None], title: str) -> Iterator[Board]:
    run.drop_events()  # a resumed run replays its curves from the checkpoints, so older points would be doubles
    with progress_bar() as progress:
        board = Board(run.path, progress, truths, Checkpoints(run.checkpoints), title)
        try:
            yield board
        finally:
            board.writer.close()
