"""The training loop of one bridge, with its stopping rule and its checkpoints."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import LBFGS
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poml.errors import require
from poml.networks import Bridge
from poml.sampling import Batch, Pair, Sampler
from poml.solvers.monitor import Context, State
from poml.solvers.objectives import Objective
from poml.solvers.trainer import Plan

SETTLED, SETTLED_OVER = 0.01, 3  # the training loss has settled once it falls by under this share in so many points
LATEST_THAW = 0.75  # the share of the steps after which the hidden layers train in any case
OVERSHOOT = 1e4  # times the first loss
CHECKPOINT_EVERY = 10  # steps, at the least


class Point(NamedTuple):
    train: float
    held_out: float
    gradient_norm: float


@dataclass(frozen=True, eq=False)
class Split:
    """The episodes for the gradient steps, and a pair of batches from those that only watch."""

    data: Batch
    held_out: Pair


class Training:
    """Call `advance` until `finished`. It goes on from a checkpoint if the monitor has one."""

    def __init__(self, bridge: Bridge, objective: Objective, split: Split, plan: Plan, context: Context) -> None:
        self.bridge, self.objective, self.split, self.plan, self.context = bridge, objective, split, plan, context
        self.name = objective.side.name
        self.key = f"{context.name}.step{context.step}.{self.name}"
        self.parameters = [parameter for parameter in bridge.parameters() if parameter.requires_grad]
        self.hidden = [parameter for parameter in self.parameters if parameter is not bridge.head]
        self.optimizer = plan.optimizer(self.parameters)
        self.scheduler = plan.scheduler(self.optimizer)
        self.history: list[Point] = []
        self.shown = 0  # points that were reported; after a resume it lags behind the history
        self.thawed_at = None if plan.frozen_steps else 0  # the point from which the hidden layers train
        self.kept: dict[int, State] = {}  # the bridge at some steps
        self.stopped = False
        self.moved = True  # whether the last point's bridge differs from the one before
        self._watched: tuple[Tensor, float] | None = None  # the parameters and the held-out loss of the last point
        self._last: tuple[Tensor, Tensor, float] | None = None
        if state := context.monitor.load(self.key):
            self._restore(state)
        self._saved = self.step
        self._set_frozen(self.thawed_at is None)

    @property
    def step(self) -> int:
        return self.plan.marks[len(self.history) - 1] if self.history else 0

    @property
    def finished(self) -> bool:
        return self.shown == len(self.history) and (self.stopped or self.step == self.plan.steps)

    @property
    def ahead(self) -> bool:
        """Whether the bridge is further on than the point that was last reported."""
        return self.shown < len(self.history)

    def advance(self) -> Point:
        """Trains up to the next point of the curves. Once finished, it repeats that of the bridge that was kept."""
        # Saved a round late, when the round's estimates are safe too.
        if self.step - self._saved >= min(CHECKPOINT_EVERY, self.plan.steps // 4 or 1):
            self.save()
        self.moved = not self.finished
        if self.finished:
            return self.history[self.plan.marks.index(max(self.kept))]
        if not self.ahead:
            self.history.append(self._train(range(self.step, self.plan.marks[len(self.history)])))
            self._decide()
        self.shown += 1
        return self.history[self.shown - 1]

    def save(self) -> None:
        if self.step > self._saved:
            state = {"bridge": self.bridge.state_dict(), "kept": self.kept, "history": [*map(list, self.history)]}
            state |= {"optimizer": self.optimizer.state_dict(), "scheduler": self.scheduler.state_dict()}
            self.context.monitor.save(
                self.key, self.step, state | {"thawed_at": self.thawed_at, "stopped": self.stopped}
            )
            self._saved = self.step

    def bridges(self) -> dict[int, Bridge]:
        """The bridges that were kept, by step, with any preconditioner multiplied in."""
        found = {}
        self.optimizer.zero_grad()
        for step, state in self.kept.items():
            found[step] = bridge = copy.deepcopy(self.bridge).eval()
            bridge.load_state_dict(state)
            bridge.head, bridge.preconditioner = nn.Parameter(bridge.coefficients.detach()), None
        return found

    def _train(self, steps: range) -> Point:
        plan, data, losses = self.plan, self.split.data, []
        pairs: Iterable[Pair] = [Pair(data, data)] * len(steps)
        if plan.batch_size:
            generator = self.context.generator(f"{self.name} batches {steps.start}")
            pairs = Sampler(data, len(steps), plan.batch_size, plan.trainer.start_batch_size, generator)
        self.bridge.train(plan.batch_size is not None)  # dropout would give a full batch another loss at each look
        with self.context.dropout(f"{self.name} dropout {steps.start}", data.reward.device):
            for pair in pairs:
                self.optimizer.step(partial(self._closure, pair))  # type: ignore[arg-type]
                if isinstance(self.optimizer, LBFGS):
                    self._closure(pair)
                assert self._last is not None
                losses.append(self._last[2])
                if not isinstance(self.scheduler, ReduceLROnPlateau):
                    self.scheduler.step()
            held_out = self._held_out_loss()
        norm = math.hypot(*(float(each.grad.norm()) for each in self.parameters if each.grad is not None))
        point = Point(sum(losses) / len(losses), held_out, norm / self._units)
        require(
            math.isfinite(sum(point)),
            f"The {self.name} bridge's loss turned NaN or infinite by step {steps.stop}. Lower trainer.lr, raise "
            "solver.mu, or look for extreme rewards and observations.",
        )
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(held_out)
        return point

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        """A last layer that has converged stands still, and is not measured again."""
        position = nn.utils.parameters_to_vector(self.parameters)
        if self._watched is None or self.plan.batch_size or not torch.equal(position, self._watched[0]):
            self._watched = (position, float(self.objective.loss(self.bridge.eval(), self.split.held_out)))
        else:
            self.moved = False
        return self._watched[1]

    @property
    def _units(self) -> float:
        """torch's L-BFGS ignores curvature below an absolute threshold, so it gets the loss in units of its noise."""
        return len(self.split.data) if isinstance(self.optimizer, LBFGS) else 1.0

    def _closure(self, pair: Pair) -> Tensor:
        """Each step of L-BFGS begins by asking for the loss that ended the last, which is not computed again."""
        position = nn.utils.parameters_to_vector(self.parameters).detach()
        if self.plan.batch_size or self._last is None or not torch.equal(position, self._last[0]):
            self.optimizer.zero_grad()
            loss = self.objective.loss(self.bridge, pair) + self.objective.penalty(self.bridge)
            (loss * self._units).backward()
            if isinstance(self.optimizer, LBFGS) and self.history:
                # A line search that overshoots to infinity ends in NaN, but it finds its way back from a plateau.
                ceiling = OVERSHOOT * (abs(self.history[0].train) + 1)
                if not loss < ceiling:
                    self.optimizer.zero_grad(set_to_none=False)
                    loss = loss.new_tensor(ceiling)
            self._last = (position, loss.detach() * self._units, loss.item())
        return self._last[1]

    def _decide(self) -> None:
        """Thaws the hidden layers, keeps the bridge, or stops."""
        plan, count = self.plan, len(self.history)
        if self.thawed_at is None and self.step >= plan.frozen_steps:
            before, now = self.history[max(count - 1 - SETTLED_OVER, 0)].train, self.history[-1].train
            if abs(before - now) <= SETTLED * abs(now) or self.step >= LATEST_THAW * plan.steps:
                self.thawed_at = count - 1
                self._set_frozen(False)
                self._forget_last_step()
        if not plan.patience:
            if self.step in plan.snapshots:
                self.kept[self.step] = copy.deepcopy(self.bridge.state_dict())
            return
        # While the last layer settles, the held-out loss is too noisy to see the slow directions improve.
        watched = range(count - 1 if self.thawed_at is None else self.thawed_at, count)
        best = min(watched, key=lambda at: self.history[at].held_out)
        if best == count - 1:
            self.kept = {self.step: copy.deepcopy(self.bridge.state_dict())}
        self.stopped = count - 1 - best >= plan.patience
        if self.stopped or self.step == plan.steps:
            self.bridge.load_state_dict(self.kept[plan.marks[best]])
            self.moved = True

    def _set_frozen(self, frozen: bool) -> None:
        for parameter in self.hidden:
            parameter.requires_grad_(not frozen)

    def _forget_last_step(self) -> None:
        """The gradient gains entries when layers thaw, which L-BFGS would take for curvature along its last step."""
        self._last = None
        if isinstance(self.optimizer, LBFGS):
            self.optimizer.state[self.parameters[0]]["t"] = 0.0

    def _restore(self, state: State) -> None:
        state = self._from_format_1(state) if "done" in state else state
        self.bridge.load_state_dict(state["bridge"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.scheduler.load_state_dict(state["scheduler"])
        self.history = [Point(*point) for point in state["history"]]
        self.kept, self.thawed_at, self.stopped = state["kept"], state["thawed_at"], state["stopped"]

    def _from_format_1(self, flat: dict[str, Tensor]) -> State:
        """Format 1 is one flat table: the bridge and its snapshots by number, then Adam's moments and counts."""
        done, count = int(flat["done"]), len(self.parameters)

        def numbered(at: int) -> State:
            return {name: flat[f"{at}.{name}"] for name in self.bridge.state_dict()}

        optimizer: dict[str, Any] = self.optimizer.state_dict()
        optimizer["state"] = {
            at: {name: flat[f"adam.{kind * count + at}"] for kind, name in enumerate(("exp_avg", "exp_avg_sq", "step"))}
            for at in range(count)
        }
        [group], scheduler = optimizer["param_groups"], self.scheduler.state_dict()
        group["lr"] = group["initial_lr"] * self.scheduler.lr_lambdas[0](done)  # type: ignore[attr-defined]
        return {
            "bridge": numbered(0),
            "kept": {step: numbered(at) for at, step in enumerate(self.plan.snapshots, 1) if step <= done},
            "history": flat["history"][: self.plan.marks.index(done) + 1].tolist(),
            "optimizer": optimizer,
            "scheduler": scheduler | {"last_epoch": done},
            "thawed_at": 0,
            "stopped": False,
        }
