"""What a training remembers: the points of its curves, the parameters that it averages, and its checkpoints."""

import math
from collections.abc import Sequence
from statistics import fmean

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from poml.networks import Mean
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.sides import Side
from poml.solvers.training.objectives import Objective
from poml.solvers.training.trainer import Plan

DIVERGED = 1.0  # a rise of an objective, in its own unit
CHECKPOINTS, LONGEST_GAP = 4, 200  # at least so many in a training, and at most so many steps apart


class History:
    def __init__(
        self,
        objectives: Sequence[Objective],
        optimizer: Optimizer,
        scheduler: LRScheduler,
        plan: Plan,
        context: Context,
        watch: Watch | None,
    ) -> None:
        self.objectives, self.optimizer, self.scheduler = objectives, optimizer, scheduler
        self.plan, self.context, self.watch = plan, context, watch
        self.key = f"{context.name}.step{context.step}.{'_'.join(objective.side for objective in objectives)}"
        self.step = self.saved_step = 0  # steps that were taken, and that the last checkpoint holds
        self.points: list[Point] = []
        self.first_losses: list[float] = []  # of each objective, before any step
        self.losses: list[list[float]] = []  # of each objective, in each step since the last point
        self.snapshots: list[list[dict[str, Tensor]]] = []  # of each bridge, at each point that is averaged

    def begin(self) -> list[Point]:
        """The points so far: those of the last checkpoint, or else one of the untrained bridges."""
        state = self.context.monitor.load(self.key)
        if state is None:
            return [self.add_point()]
        for objective, parameters in zip(self.objectives, state["bridges"], strict=True):
            objective.restore(parameters)
        self.optimizer.load_state_dict(state["optimizer"])
        self.scheduler.load_state_dict(state["scheduler"])
        self.step = self.saved_step = state["step"]
        self.points = [Point(*point) for point in state["points"]]
        self.first_losses, self.losses, self.snapshots = state["first_losses"], state["losses"], state["snapshots"]
        self._advance_progress(self.step)
        return list(self.points)

    def add_step(self, losses: list[float]) -> None:
        self.step += 1
        self.first_losses = self.first_losses or losses
        self.losses.append(losses)
        self._advance_progress(1)

    def mean_losses(self) -> list[float]:
        """Of each objective, over the steps since the last point."""
        return [fmean(losses) for losses in zip(*self.losses, strict=True)]

    @torch.no_grad()
    def add_point(self) -> Point:
        """Measures the bridges as they would be returned now."""
        if self.plan.averages(self.step):
            self.snapshots.append([objective.snapshot() for objective in self.objectives])
        scalars = {}
        for objective, loss in zip(self.objectives, self.mean_losses(), strict=False):  # none before the first step
            norms = [float(each.grad.norm()) for each in objective.parameters.all if each.grad is not None]
            scalars[f"estimator_loss/{objective.side}/train"] = loss
            scalars[f"more/gradient_norm/{objective.side}"] = math.hypot(*norms)
        for objective in self.objectives:
            objective.bridge.eval()
            if objective.held_out is not None:
                loss = float(objective.loss(objective.held_out, objective.adversary))
                scalars[f"estimator_loss/{objective.side}/held_out"] = loss
        point = Point(self.step, scalars, {})
        if self.watch is not None:
            current: dict[Side, nn.Module] = {objective.side: objective.normalised() for objective in self.objectives}
            point = self.watch(self.bridges() if self.snapshots else current, point, self.plan.has_picture(self.step))
        self.points.append(point)
        self.losses = []
        return point

    def checkpoint(self) -> None:
        """If one is due. Only the end of an epoch can be gone on from, as the next begins with a new anchor."""
        gap = min(LONGEST_GAP, self.plan.steps // CHECKPOINTS)
        if self.step < min(self.saved_step + gap, self.plan.steps):
            return
        state = {
            "step": self.step,
            "bridges": [objective.snapshot() for objective in self.objectives],
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.scheduler.state_dict(),
            "points": [tuple(point) for point in self.points],
            "first_losses": self.first_losses,
            "losses": self.losses,
            "snapshots": self.snapshots,
        }
        self.context.monitor.save(self.key, self.step, state)
        self.saved_step = self.step

    def diverged(self, objective: Objective) -> bool:
        """Whether its training loss ended far above where it began. In its own unit, it can fall by 1 at most."""
        index = self.objectives.index(objective)
        return self.points[-1].scalars[f"estimator_loss/{objective.side}/train"] > self.first_losses[index] + DIVERGED

    def bridges(self) -> dict[Side, nn.Module]:
        """Frozen copies: of the bridges as they are, or the means of those that are averaged."""
        if not self.snapshots:
            return {objective.side: objective.frozen(objective.snapshot()) for objective in self.objectives}
        return {
            objective.side: Mean(objective.frozen(snapshot) for snapshot in snapshots)
            for objective, *snapshots in zip(self.objectives, *self.snapshots, strict=True)
        }

    def _advance_progress(self, steps: int) -> None:
        self.context.monitor.advance(len(self.objectives) * steps / self.plan.steps)
