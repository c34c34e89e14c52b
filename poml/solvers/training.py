"""The training loop, with its stopping rule and its checkpoints."""

import copy
import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor
from torch.optim import LBFGS
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poml.errors import require
from poml.estimators import po_dr, po_mql, po_mwl
from poml.networks import Bridge
from poml.sampling import Batch, Pair, Sampler
from poml.solvers.monitor import Context, State
from poml.solvers.objectives import Objective
from poml.solvers.trainer import Plan

SETTLED = 0.02  # a smaller share of the objective is no progress
OVERSHOOT = 1e4  # times the first loss
STEEPEST = 4.0  # with no line search, the gradient is clipped to this; the last layer's starts at about 2
CHECKPOINT_EVERY = 10  # steps, at the least
Point = dict[str, float]


class Training:
    """One bridge. Its last layer trains first, and then all of it."""

    def __init__(self, objective: Objective, data: Batch, plan: Plan, context: Context) -> None:
        self.objective, self.data, self.plan, self.context = objective, data, plan, context
        self.parameters = [each for each in objective.bridge.parameters() if each.requires_grad]
        self.optimizer = plan.optimizer(self.parameters)
        self.scheduler = plan.scheduler(self.optimizer)
        self.losses: list[float] = []  # at each point
        self.thawed_at = 0 if plan.frozen_steps == 0 or not objective.material else None  # a number of points
        self.kept: list[list[Tensor]] = []  # the parameters at the points that are averaged
        self.best: list[Tensor] = []  # and at the lowest objective, as fixed steps can overshoot in the hidden layers
        self.lowest = math.inf
        self._last: tuple[Tensor, Tensor] | None = None

    @property
    def step(self) -> int:
        return self.plan.marks[len(self.losses) - 1] if self.losses else 0

    @property
    def stopped(self) -> bool:
        patience = self.plan.patience
        waited = self.thawed_at is not None and len(self.losses) - self.thawed_at >= patience
        return bool(patience) and waited and not self._fell_within(patience)

    def advance(self) -> Point:
        """Trains up to the next point of the curves."""
        plan, side = self.plan, self.objective.side
        for parameter in self.parameters:
            parameter.requires_grad_(self.thawed_at is not None or parameter is self.objective.bridge.head)
        steps = range(self.step, plan.marks[len(self.losses)])
        self.losses.append(loss := self._train(steps))
        norm = math.hypot(*(float(each.grad.norm()) for each in self.parameters if each.grad is not None))
        require(
            math.isfinite(loss + norm),
            f"The {side} bridge's loss turned NaN or infinite by step {steps.stop}. Lower trainer.lr, raise "
            "solver.mu, or look for extreme rewards and observations.",
        )
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        if len(plan.marks) - len(self.losses) < plan.trainer.average_last:
            self.kept.append([each.detach().clone() for each in self.parameters])
        due = not self._fell_within(1) if plan.frozen_steps is None else self.step >= plan.frozen_steps
        if self.thawed_at is None and due:
            self.thawed_at, self._last = len(self.losses), None
            if isinstance(self.optimizer, LBFGS):  # it would take the gradient's new entries for curvature
                self.optimizer.state.clear()
        return {f"estimator_loss/{side}/train": loss, f"more/gradient_norm/{side}": norm}

    def state(self) -> State:
        state: State = {"optimizer": self.optimizer.state_dict(), "scheduler": self.scheduler.state_dict()}
        state["bridge"] = self.objective.bridge.state_dict()
        return state | {name: getattr(self, name) for name in ("losses", "thawed_at", "kept", "best", "lowest")}

    def restore(self, state: State) -> None:
        self.objective.bridge.load_state_dict(state["bridge"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.scheduler.load_state_dict(state["scheduler"])
        self.losses, self.thawed_at, self.kept = state["losses"], state["thawed_at"], state["kept"]
        self.best, self.lowest = state["best"], state["lowest"]

    def _fell_within(self, points: int) -> bool:
        before, since = self.losses[:-points], self.losses[-points:]
        return not before or min(since) < min(before) - max(self.objective.material, SETTLED * abs(min(before)))

    def _train(self, steps: range) -> float:
        plan, name, losses = self.plan, f"{self.objective.side} {steps.start}", []
        pairs: Iterable[Pair] = [Pair(self.data, self.data)] * len(steps)
        if plan.batch_size:
            generator = self.context.generator(f"batches {name}")
            pairs = Sampler(self.data, len(steps), plan.batch_size, plan.trainer.start_batch_size, generator)
        self.objective.bridge.train(plan.batch_size is not None)  # dropout would change a full batch's loss
        with self.context.dropout(f"dropout {name}", self.data.reward.device):
            for pair in pairs:
                self.optimizer.step(partial(self._closure, pair))  # type: ignore[arg-type]
                if isinstance(self.optimizer, LBFGS):
                    self._closure(pair)
                assert self._last is not None
                losses.append(self._last[1].item())
                if not isinstance(self.scheduler, ReduceLROnPlateau):
                    self.scheduler.step()
        self.objective.bridge.eval()
        return sum(losses) / len(losses)

    def _closure(self, pair: Pair) -> Tensor:
        """Each step of L-BFGS begins by asking for the loss that ended the last, which is not computed again."""
        position = torch.cat([each.detach().flatten().double() for each in self.parameters])
        if self.plan.batch_size or self._last is None or not torch.equal(position, self._last[0]):
            self.optimizer.zero_grad()
            loss = self.objective.loss(pair) + self.objective.penalty()
            loss.backward()
            if self.objective.material and not isinstance(self.optimizer, LBFGS):
                torch.nn.utils.clip_grad_norm_(self.parameters, STEEPEST)
                if not self.plan.batch_size and loss.item() < self.lowest:
                    self.lowest, self.best = loss.item(), [each.detach().clone() for each in self.parameters]
            # A line search that overshoots to infinity ends in NaN, but it finds its way back from a plateau.
            ceiling = OVERSHOOT * (abs(self.losses[0]) + 1) if self.losses else math.inf
            if isinstance(self.optimizer, LBFGS) and self.losses and not loss < ceiling:
                self.optimizer.zero_grad(set_to_none=False)
                loss = loss.new_tensor(ceiling)
            self._last = (position, loss.detach())
        return self._last[1]


def minimax(trainings: list[Training], watched: Batch | None, context: Context) -> list[Point]:
    """Trains the bridges in turn, so that each point of the curves has both. It goes on from any checkpoint."""
    plan, monitor = trainings[0].plan, context.monitor
    key = f"{context.name}.step{context.step}.{'_'.join(each.objective.side for each in trainings)}"
    stored = monitor.load(key) or {"points": [], "trainings": []}
    for training, state in zip(trainings, stored["trainings"], strict=False):
        training.restore(state)
    points, saved, done = stored["points"], max(each.step for each in trainings), 0
    for at, mark in enumerate(plan.marks):
        context.workers.stop_if_asked()
        if at == len(points):
            if all(each.stopped for each in trainings):
                break
            point = dict(points[-1]) if points else {}
            for training in trainings:
                point |= {} if training.stopped else training.advance()
            points.append(point | ({} if watched is None else _measured(trainings, watched)))
        context.report("minimax", mark - done, points[at])
        monitor.advance(len(trainings) * (mark - done) / plan.steps)
        done, over = mark, mark == plan.steps or all(each.stopped for each in trainings)
        if mark > saved and (over or mark - saved >= min(CHECKPOINT_EVERY, plan.steps // 4)):
            monitor.save(key, saved := mark, {"points": points, "trainings": [each.state() for each in trainings]})
    monitor.advance(len(trainings) * (plan.steps - done) / plan.steps)
    return points


def snapshots(training: Training) -> Iterable[Bridge]:
    """The bridge as it was at each of the points that are averaged, or else at its best or last."""
    training.optimizer.zero_grad()
    for values in training.kept or [training.best or [each.detach() for each in training.parameters]]:
        with torch.no_grad():
            for parameter, value in zip(training.parameters, values, strict=True):
                parameter.copy_(value)
        yield copy.deepcopy(training.objective.bridge)


@torch.no_grad()
def _measured(trainings: list[Training], watched: Batch) -> Point:
    """On episodes that no fit reads. One step of a longer horizon has no estimate of its own."""
    halves = Pair(*watched.split(2))
    point = {f"estimator_loss/{each.objective.side}/held_out": float(each.objective.loss(halves)) for each in trainings}
    if len(trainings) == 1:
        return point
    value, weight = (each.objective.bridge for each in trainings)
    values, weights = value(watched.observation, watched.pi), weight(watched.z).gather(1, watched.action[:, None])[:, 0]
    scores = {"dr": po_dr(values, weights, watched), "mql": po_mql(values, watched), "mwl": po_mwl(weights, watched)}
    return point | {f"estimate/po_{name}": float(each.mean()) for name, each in scores.items()}
