"""What a training remembers: the points of its curves, the parameters that it averages, and its checkpoints."""

import math
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import nn

from poml.networks import Mean
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.sides import Side
from poml.solvers.training.legs import Legs
from poml.solvers.training.objectives import Objective, Snapshot

DIVERGED = 1.0  # a rise of an objective, in its own unit
BLOWN_UP = 100.0  # a rise that is not worth waiting out
CHECKPOINTS = 4  # about so many in a short training
LONGEST_GAP = 200  # steps after which a checkpoint is due in a long one
PICTURES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # the shares of a leg after which the bridges are drawn


class History:
    """The record of one run of `minimax`. A *point* is a step after which the bridges are measured for the curves."""

    def __init__(self, objectives: Sequence[Objective], legs: Legs, context: Context, watch: Watch | None) -> None:
        self.objectives = objectives
        self.legs = legs
        self.trainer = legs.trainer
        self.context = context
        self.watch = watch
        sides = "_".join(objective.side for objective in objectives)
        self.key = f"{context.name}.step{context.step}.{sides}"  # names its checkpoints
        self.step = 0  # steps that were taken
        self.saved_step = 0  # steps that the last checkpoint holds
        self.points: list[Point] = []
        self.first_losses: list[float] = []  # of each objective, before any step
        self.losses: list[list[float]] = []  # [steps since the last point][objectives]
        self.snapshots: list[list[Snapshot]] = []  # [points that are averaged][objectives]

    def begin(self) -> list[Point]:
        """Resumes from the last checkpoint and gives its points. With none, gives a point of the untrained bridges."""
        state = self.context.monitor.load(self.key)
        if state is None:
            return [self.add_point()]
        for objective, snapshot in zip(self.objectives, state["bridges"], strict=True):
            objective.restore(snapshot)
        self.legs.load_state_dict(state["legs"])
        self.step = state["step"]
        self.saved_step = state["step"]
        self.points = [Point(*point) for point in state["points"]]
        self.first_losses = state["first_losses"]
        self.losses = state["losses"]
        self.snapshots = state["snapshots"]
        self._advance_progress(min(self.step, self.trainer.steps))
        return list(self.points)

    def add_step(self, losses: list[float]) -> None:
        """Counts a step, and keeps each objective's loss before it."""
        self.step += 1
        if not self.first_losses:
            self.first_losses = losses
        self.losses.append(losses)
        if self.step <= self.trainer.steps:  # further legs were not expected
            self._advance_progress(1)

    def begin_leg(self) -> None:
        """Forgets the losses and the snapshots of the leg before."""
        self.losses = []
        self.snapshots = []

    def blew_up(self, losses: list[float]) -> bool:
        """Whether any of a step's losses is NaN, or vastly above its first."""
        return not all(loss < first + BLOWN_UP for loss, first in zip(losses, self.first_losses, strict=False))

    def mean_losses(self) -> list[float]:
        """Each objective's mean loss over the steps since the last point."""
        return [fmean(losses) for losses in zip(*self.losses, strict=True)]

    def is_point_due(self) -> bool:
        """Whether the curves get a point after the steps taken so far."""
        return (self.step - self.legs.start) % self.trainer.eval_every == 0 or self.step == self.legs.end

    @torch.no_grad()
    def add_point(self) -> Point:
        """Measures the bridges as they would be returned now."""
        if self._is_averaged():
            self.snapshots.append([objective.snapshot() for objective in self.objectives])
        for objective in self.objectives:
            objective.bridge.eval()
        point = Point(self.step, self._training_scalars() | self._held_out_scalars(), {})
        if self.watch is not None:
            point = self.watch(self._bridges_to_watch(), point, self._is_picture_due())
        self.points.append(point)
        self.losses = []
        return point

    def checkpoint(self) -> None:
        """Saves a checkpoint if one is due. Only an epoch's end can be resumed, as the next has a new anchor."""
        gap = min(LONGEST_GAP, self.trainer.steps // CHECKPOINTS)
        if self.step < min(self.saved_step + gap, self.legs.end):
            return
        state = {
            "step": self.step,
            "bridges": [objective.snapshot() for objective in self.objectives],
            "legs": self.legs.state_dict(),
            "points": [tuple(point) for point in self.points],
            "first_losses": self.first_losses,
            "losses": self.losses,
            "snapshots": self.snapshots,
        }
        self.context.monitor.save(self.key, self.step, state)
        self.saved_step = self.step

    def diverged(self, objective: Objective) -> bool:
        """Whether an objective ended far above where it began. In its own unit, it can fall by 1 at most."""
        first_loss = self.first_losses[self.objectives.index(objective)]
        last_loss = self.points[-1].scalars[f"estimator_loss/{objective.side}/train"]
        return last_loss > first_loss + DIVERGED

    def bridges(self) -> dict[Side, nn.Module]:
        """Frozen copies of the bridges as they are, or each one's mean over the points that are averaged."""
        bridges: dict[Side, nn.Module] = {}
        for index, objective in enumerate(self.objectives):
            if self.snapshots:
                bridges[objective.side] = Mean(objective.frozen(at_point[index]) for at_point in self.snapshots)
            else:
                bridges[objective.side] = objective.frozen(objective.snapshot())
        return bridges

    def _bridges_to_watch(self) -> dict[Side, nn.Module]:
        """What `bridges` would give, but with no copy unless there is a mean to take."""
        if self.snapshots:
            return self.bridges()
        return {objective.side: objective.normalised() for objective in self.objectives}

    def _training_scalars(self) -> dict[str, float]:
        """Each objective's mean loss since the last point, and the norm of its last gradient."""
        if not self.losses:  # before the first step
            return {}
        scalars = {}
        for objective, loss in zip(self.objectives, self.mean_losses(), strict=True):
            gradients = [parameter.grad for parameter in objective.parameters.all]
            norms = [float(gradient.norm()) for gradient in gradients if gradient is not None]
            scalars[f"estimator_loss/{objective.side}/train"] = loss
            scalars[f"more/gradient_norm/{objective.side}"] = math.hypot(*norms)
        return scalars

    def _held_out_scalars(self) -> dict[str, float]:
        """Each objective's minimax loss on its held-out episodes, with no anchor and no penalty."""
        scalars = {}
        for objective in self.objectives:
            if objective.held_out is not None:
                loss = objective.loss(objective.held_out, objective.adversary)
                scalars[f"estimator_loss/{objective.side}/held_out"] = float(loss)
        return scalars

    def _is_picture_due(self) -> bool:
        """Whether this point is the first to reach one of the shares in `PICTURES`."""
        gap = self.trainer.eval_every
        step = self.step - self.legs.start
        previous_point = (step - 1) // gap * gap
        return any(previous_point < share * self.trainer.steps <= step for share in PICTURES)

    def _is_averaged(self) -> bool:
        """Whether this point is one of the last `trainer.average_last`."""
        later_points = math.ceil((self.legs.end - self.step) / self.trainer.eval_every)
        return self.step > 0 and later_points < self.trainer.average_last

    def _advance_progress(self, steps: int) -> None:
        self.context.monitor.advance(len(self.objectives) * steps / self.trainer.steps)
