"""What a training remembers: the points of its curves, the parameters that it averages, and its checkpoints."""

import math
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import nn

from poml.networks import Mean
from poml.sampling import Pair
from poml.sampling.subsets import normalised
from poml.solvers.callback import Callback, Convergence, Estimates, Point
from poml.solvers.context import Context
from poml.solvers.sides import Side
from poml.solvers.training.legs import Legs
from poml.solvers.training.objectives import Objective, Snapshot, gradients_left

DIVERGED = 1.0  # a rise of an objective, in its own unit
BLOWN_UP = 100.0  # a rise that is not worth waiting out
CHECKPOINTS = 4  # about so many in a short training
LONGEST_GAP = 200  # steps after which a checkpoint is due in a long one
# Shares of a leg: after which the bridges are drawn, and after which `Convergence.course` has the estimates.
PICTURES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
COURSE = (3 / 8, 1 / 2, 5 / 8, 1)
FEWEST_STEPS = 4  # whose course can show whether an estimate has settled
REMEMBERED = ("step", "first_losses", "last_losses", "losses", "snapshots", "course")  # by a checkpoint, as they are
LOWERED_RATE = (
    "Training diverged or stalled, so it went back and lowered its learning rate. A lower trainer.lr is quicker."
)


class History:
    """The record of one run of `minimax`. A *point* is a step after which the bridges are measured for the curves."""

    def __init__(self, objectives: Sequence[Objective], legs: Legs, context: Context, callback: Callback) -> None:
        self.objectives = objectives
        self.legs = legs
        self.trainer = legs.trainer
        self.context = context
        self.callback = callback
        self.gap = self.trainer.steps_between_points(len(objectives[0].data))
        sides = "_".join(objective.side for objective in objectives)
        self.key = f"{context.name}.step{context.step}.{sides}"  # names its checkpoints

        self.step = 0  # steps that were taken
        self.saved_step = 0  # steps that the last checkpoint holds
        self.points: list[Point] = []
        self.first_losses: list[float] = []  # of each objective, before any step
        self.last_losses: list[float] = []
        self.losses: list[list[float]] = []  # [steps since the last point][objectives]
        self.snapshots: list[list[Snapshot]] = []  # [points that are averaged][objectives]
        self.course: list[Estimates] = []

        self.halves = None  # two independent ones of the held-out data. The product of their moments is unbiased
        if (held_out := callback.held_out()) is not None:
            self.halves = Pair(*(half.compact() for half in normalised(held_out).split(2)))

    def begin(self) -> None:
        """Resumes from the last checkpoint, and draws its points again. With none, watches the untrained bridges."""
        state = self.context.monitor.load(self.key)
        if state is None:
            self.watch()
            return
        for objective, snapshot in zip(self.objectives, state["bridges"], strict=True):
            objective.restore(snapshot)
        self.legs.load_state_dict(state["legs"])
        vars(self).update(state["history"])
        self.saved_step = self.step
        self.points = [Point(*point) for point in state["points"]]
        for point in self.points:
            self.callback.draw(point)
        self._advance_progress(min(self.step, self.trainer.leg))

    def begin_leg(self) -> None:
        """Forgets what was measured in the leg before."""
        self.losses = []
        self.snapshots = []
        self.course = self.course[:1]

    def add_step(self, losses: list[float]) -> None:
        """Counts a step, and keeps each objective's loss before it."""
        self.step += 1
        self.first_losses = self.first_losses or losses
        self.last_losses = losses
        self.losses.append(losses)
        if self.step <= self.trainer.leg:  # further legs were not expected
            self._advance_progress(1)

    def blew_up(self, losses: list[float]) -> bool:
        """Whether any of a step's losses is NaN, or vastly above its first."""
        return not all(loss < first + BLOWN_UP for loss, first in zip(losses, self.first_losses, strict=False))

    @property
    def diverged(self) -> bool:
        """Whether an objective ended far above where it began. In its own unit, it can fall by 1 at most."""
        ends = zip(self.objectives, self.first_losses, self.last_losses, strict=True)
        return any(objective.is_measurable and last > first + DIVERGED for objective, first, last in ends)

    def mean_losses(self) -> list[float]:
        """Each objective's mean loss over the steps since the last point."""
        return [fmean(losses) for losses in zip(*self.losses, strict=True)]

    def is_point_due(self) -> bool:
        """Whether the curves get a point after the steps taken so far."""
        return (self.step - self.legs.start) % self.gap == 0 or self.step == self.legs.end

    @torch.no_grad()
    def watch(self) -> None:
        """Measures the bridges as they would be returned now, if the curves or the course are due for that."""
        is_drawn = self.is_point_due() and self.callback.draws
        is_on_course = self.step in (0, *(self.legs.start + round(share * self.trainer.leg) for share in COURSE))
        if self.is_point_due() and self._is_averaged():
            self.snapshots.append([objective.snapshot() for objective in self.objectives])
        if is_drawn or is_on_course:
            for objective in self.objectives:
                objective.bridge.eval()
            estimates, picture = self.callback.measure(self._bridges_to_watch(), is_drawn and self._is_picture_due())
            if is_on_course:
                self.course.append(estimates)
            if is_drawn:
                scalars = self._training_scalars()
                if self.halves is not None:
                    for each in self.objectives:
                        scalars[f"estimator_loss/{each.side}/held_out"] = float(each.loss(self.halves, each.adversary))
                self.points.append(Point(self.step, scalars | estimates, picture))
                self.callback.draw(self.points[-1])
        if self.is_point_due():
            self.losses = []

    def checkpoint(self) -> None:
        """Saves a checkpoint if one is due. Only an epoch's end can be resumed, as the next has a new anchor."""
        gap = min(LONGEST_GAP, self.trainer.leg // CHECKPOINTS)
        if self.step < min(self.saved_step + gap, self.legs.end):
            return
        state = {
            "bridges": [objective.snapshot() for objective in self.objectives],
            "legs": self.legs.state_dict(),
            "history": {name: getattr(self, name) for name in REMEMBERED},
            "points": [tuple(point) for point in self.points],
        }
        self.context.monitor.save(self.key, self.step, state)
        self.saved_step = self.step

    def bridges(self) -> dict[Side, nn.Module]:
        """Frozen copies of the bridges as they are, or each one's mean over the points that are averaged."""
        bridges: dict[Side, nn.Module] = {}
        for index, objective in enumerate(self.objectives):
            if self.snapshots:
                bridges[objective.side] = Mean(objective.frozen(at_point[index]) for at_point in self.snapshots)
            else:
                bridges[objective.side] = objective.frozen(objective.snapshot())
        return bridges

    def convergence(self) -> Convergence:
        """How the training went, once it has ended."""
        measured = [objective for objective in self.objectives if objective.is_measurable]
        gradients = self.legs.gradients or gradients_left(measured)
        return Convergence(
            steps=self.step,
            gradient_left=max(gradients.values(), default=None),
            is_measured=len(measured) == len(self.objectives),
            diverged=self.diverged,
            note=None if self.legs.lowered_rate is None else LOWERED_RATE,
            course=self.course if self.trainer.leg >= FEWEST_STEPS else [],
        )

    def _bridges_to_watch(self) -> dict[Side, nn.Module]:
        """What `bridges` would give, but with no copy unless there is a mean to take."""
        if self.snapshots:
            return self.bridges()
        return {objective.side: objective.normalised() for objective in self.objectives}

    def _training_scalars(self) -> dict[str, float]:
        """Each objective's mean loss since the last point, and the norm of its last gradient."""
        scalars = {}
        for objective, loss in zip(self.objectives, self.mean_losses(), strict=False):  # none before the first step
            gradients = [parameter.grad for parameter in objective.parameters.all]
            norms = [float(gradient.norm()) for gradient in gradients if gradient is not None]
            scalars[f"estimator_loss/{objective.side}/train"] = loss
            scalars[f"more/gradient_norm/{objective.side}"] = math.hypot(*norms)
        return scalars

    def _is_picture_due(self) -> bool:
        """Whether this point is the first to reach one of the shares in `PICTURES`."""
        step = self.step - self.legs.start
        previous_point = (step - 1) // self.gap * self.gap
        return any(previous_point < share * self.trainer.leg <= step for share in PICTURES)

    def _is_averaged(self) -> bool:
        """Whether this point is one of the last `trainer.average_last`."""
        later_points = math.ceil((self.legs.end - self.step) / self.gap)
        return self.step > 0 and later_points < (self.trainer.average_last or 0)

    def _advance_progress(self, steps: int) -> None:
        self.context.monitor.advance(len(self.objectives) * steps / self.trainer.leg)
