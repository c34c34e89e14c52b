"""The estimates and losses while the bridges train. Every point is measured then, on held-out episodes."""

import math
from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean

from torch import Tensor

from poml.estimation.estimand import Estimand, Outputs, Slots
from poml.solvers.base import Fit
from poml.solvers.monitor import Context, Progress, Stage
from poml.solvers.sides import VALUE, Side

ROWS = 24_000  # transitions behind each point but the last, which has them all
FEWEST_POINTS = 4  # that can show whether an estimate has settled


@dataclass(frozen=True, eq=False)
class Curves:
    axis: str
    steps: list[int]
    values: dict[str, list[float]]  # by estimator
    stages: list[str]  # of each point
    movement: float = 0.0  # of PO-DR over the last quarter of a training that ran out of steps; inf if too short


class Tracker:
    """Follows all folds of a cross-fit. Until a bridge exists, it counts as the best constant value, or as weight 0."""

    def __init__(self, estimand: Estimand, fold: Tensor, centred: bool, context: Context) -> None:
        self.estimand, self.fold, self.centred, self.context = estimand, fold, centred, context
        self.points: list[tuple[int, Stage, dict[str, float]]] = []
        self.position, self.movement = 0, 0.0
        self.sample: Estimand | None = None  # made when there is a first round to measure

    def begin(self, t: int, sides: tuple[Side, ...]) -> None:
        """A step's bridges are about to be fitted."""
        self.t, self.sides = t, sides
        self.key = f"{self.context.name}.folds.step{t}.{'_'.join(side.name for side in sides)}"
        self.stored: list[dict[str, float]] | None = None
        self.trained: list[dict[str, float]] = []  # the estimates at each minimax point
        self.slots: dict[tuple[int, Side], Slots] = {}
        self.losses: dict[str, dict[int, float]] = defaultdict(dict)

    def record(self, rounds: dict[int, Progress]) -> None:
        """One round of some folds. A fold that has finished counts with its last losses and bridges."""
        first = next(iter(rounds.values()))
        self.position += first.steps
        for index, progress in rounds.items():
            for name, value in progress.scalars.items():
                self.losses[name][index] = value
        estimates = self._trained(rounds) if first.stage == Stage.MINIMAX else self._measure()
        self._add(first.stage, estimates, {name: fmean(self.losses[name].values()) for name in first.scalars})

    def end(self, fits: list[list[Fit]]) -> None:
        """The step's bridges are final."""
        if self.sample is None:
            return
        for index, own in enumerate(fits):
            for side, fit in zip(self.sides, own, strict=True):
                self.sample.slots(self.t, side, self.fold == index).fill(fit.bridge, self.outputs[side])
        if not all(fit.converged for own in fits for fit in own):
            line = [point["dr"] for point in self.trained if point]
            moved = line[-1] - line[len(line) * 3 // 4 - 1] if len(line) >= FEWEST_POINTS else math.inf
            self.movement = max(self.movement, moved, key=abs)
        self.slots = {}

    def conclude(self, outputs: Outputs) -> Curves:
        """Adds the last point. A solver with no rounds gets the estimates over the folds scored so far."""
        scores, axis = self.estimand.scores(outputs, self.centred), "training step" if self.points else "folds scored"
        folds = int(self.fold.max()) + 1
        for scored in [folds] if self.points else range(1, folds + 1):
            self.position += 1
            self._add(Stage.FINAL, {name: float(each[self.fold < scored].mean()) for name, each in scores.items()}, {})
        steps, stages, estimates = zip(*self.points, strict=True)
        values = {name: [point[name] for point in estimates] for name in scores}
        return Curves(axis, list(steps), values, [stage.name.lower() for stage in stages], self.movement)

    def _trained(self, rounds: dict[int, Progress]) -> dict[str, float]:
        """A resumed run takes its earlier points from a checkpoint, and has none where that lacks them."""
        monitor, at = self.context.monitor, len(self.trained)
        if self.stored is None:
            self.stored = (monitor.load(self.key) or {}).get("points", [])
        sample = self._sample()
        for index, progress in rounds.items():
            for side in progress.bridges:
                if (index, side) not in self.slots:
                    self.slots[index, side] = sample.slots(self.t, side, self.fold == index).for_reuse()
        jobs = [(index, *each) for index, progress in rounds.items() for each in progress.bridges.items()]
        self.context.workers.map(lambda job: self.slots[job[:2]].fill(job[2], self.outputs[job[1]]), jobs)
        if at < len(self.stored):
            self.trained.append(self.stored[at])
        else:
            replayed = any(progress.replayed for progress in rounds.values())
            self.trained.append({} if replayed else (not jobs and self.trained[-1]) or self._measure())
            monitor.save(self.key, at, {"points": self.trained})
        return self.trained[-1]

    def _sample(self) -> Estimand:
        if self.sample is None:
            self.sample = self.estimand.sample(ROWS)
            self.outputs = self.sample.blank() | {VALUE: self.sample.constant_values.clone()}
        return self.sample

    def _measure(self) -> dict[str, float]:
        return {name: float(each.mean()) for name, each in self._sample().scores(self.outputs, self.centred).items()}

    def _add(self, stage: Stage, estimates: dict[str, float], losses: dict[str, float]) -> None:
        if estimates and math.isfinite(sum(estimates.values())):
            self.points.append((self.position, stage, estimates))
        scalars = {f"estimate/po_{name}": value for name, value in estimates.items()}
        self.context.monitor.record(self.context.name, self.position, scalars | losses | {"more/stage": float(stage)})
