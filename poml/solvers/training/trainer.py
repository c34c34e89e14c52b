"""The settings of training, and the optimiser and schedule that they stand for."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import LBFGS, Adam, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from poml.errors import PomlError, require, require_choice, require_count, require_positive
from poml.legacy.keys import notes_on_retired_keys

OptimizerFactory = Callable[[Iterable[nn.Parameter]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

STEPS, SLOW_STEPS, LBFGS_STEPS = 66, 300, 40
POINTS = 32  # of the curves, after the first
PICTURES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # the shares of the steps after which the bridges are drawn
SMALLEST_BATCH, LARGEST_BATCH = 1024, 4096  # between them, an epoch is one pass over all rows
INDEPENDENT_BATCH = 256
LEARNING_RATE = 5e-3
# Under the prior, the default optimiser multiplies that for a preconditioned last layer, where a rate of ½ would be
# Newton's step, and for hidden layers, which were warmed up.
LAST_LAYER_FACTOR, HIDDEN_FACTOR = 60.0, 0.1
HIDDEN_CLIP = 0.1  # under a user's optimiser, the largest norm of the hidden layers' gradient
RAMP, SHORTEST_RAMP = 0.2, 4  # the cosine schedule first rises from 0, over this share of the steps


class ScaledAdam(Adam):
    """Adam, with each group's rate multiplied by its `factor`. So a scheduler may set one rate for all groups."""

    def step(self, closure: Any = None) -> Any:
        rates = [group["lr"] for group in self.param_groups]
        for group in self.param_groups:
            group["lr"] *= group.get("factor", 1.0)
        loss = super().step(closure)
        for group, rate in zip(self.param_groups, rates, strict=True):
            group["lr"] = rate
        return loss


class BridgeParameters(NamedTuple):
    """The parameters of one bridge that train."""

    last: nn.Parameter
    hidden: list[nn.Parameter]
    is_preconditioned: bool  # whether the last layer is

    @property
    def all(self) -> list[nn.Parameter]:
        return [self.last, *self.hidden]


@dataclass(frozen=True)
class Trainer:
    """How the bridges are trained. By default, Adam takes steps on anchored minibatches, in all layers.

    `optimizer` builds a `torch.optim` optimiser from parameters, and `scheduler` builds a scheduler from that. L-BFGS
    takes all training rows in each step.
    """

    steps: int | None = None  # None is 66; 40 of L-BFGS; 300 of another optimiser, or with no prior
    batch_size: int | None = None  # transitions in a minibatch; None follows the size of the log
    start_batch_size: int = 64  # first observations in each minibatch, where it is not anchored
    lr: float | None = None  # overrides the optimiser's own
    warm_up: int | None = None  # the most steps of regression before minimax; None is 800
    warm_up_lr: float = 2e-2  # its learning rate
    schedule: str | None = None  # cosine or constant, where there is no `scheduler`
    eval_every: int | None = None  # steps between the points of the curves; None gives about 32 points
    average_last: int = 0  # the bridge is the mean over this many points; 0 takes the last
    patience: int | None = None  # retired: it has no effect
    frozen_steps: int | None = None  # only the last layer trains for this many steps; None is 0
    max_rows: int = 30_000  # on more transitions, an adversary that is no FeatureAdversary is not anchored unasked
    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    patient_rows: int = 120_000  # retired: it has no effect
    steps_per_epoch: int = 6  # between two anchors
    anchor: bool | None = None  # False multiplies two independent batches; None does so in the paper's recipe

    def __post_init__(self) -> None:
        counts = ("steps", "batch_size", "start_batch_size", "eval_every", "max_rows", "patient_rows")
        least = dict.fromkeys((*counts, "steps_per_epoch"), 1)
        least |= dict.fromkeys(("average_last", "warm_up", "patience", "frozen_steps"), 0)
        for field in fields(self):
            value, name = getattr(self, field.name), f"trainer.{field.name}"
            if value is None and field.default is None:
                continue
            if field.name in least:
                require_count(name, value, least[field.name])
            elif field.name.endswith("lr"):
                require_positive(name, value)
        require_choice("trainer.anchor", self.anchor, (None, True, False))
        if self.schedule is not None:
            require_choice("trainer.schedule", self.schedule, ("cosine", "constant"))
        require(
            self.optimizer is None or callable(self.optimizer),
            "optimizer must build one from parameters, as in functools.partial(torch.optim.AdamW, lr=0.01).",
        )
        require(
            self.scheduler is None or callable(self.scheduler),
            "scheduler must build one from an optimiser, as in functools.partial(ExponentialLR, gamma=0.99).",
        )
        require(not (self.scheduler and self.schedule), "A scheduler replaces trainer.schedule. Set only one of them.")

    def plan(self, preconditioned: bool = True) -> "Plan":
        """These settings with nothing left open but the size of a minibatch.

        Only the default optimiser on `preconditioned` last layers gets by with few steps.
        """
        full_batch = self.optimizer is not None and isinstance(_built(self.optimizer, _placeholder().all), LBFGS)
        require(
            not (full_batch and (self.batch_size or self.anchor is False)),
            "L-BFGS needs the same loss at every step, so it cannot train on minibatches. Choose another optimizer, or "
            "leave trainer.batch_size and trainer.anchor at null.",
        )
        if self.steps is not None:
            steps = self.steps
        elif full_batch:
            steps = LBFGS_STEPS
        else:
            steps = STEPS if preconditioned and self.optimizer is None else SLOW_STEPS
        return Plan(
            trainer=self,
            full_batch=full_batch,
            steps=steps,
            eval_every=self.eval_every or max(1, steps // POINTS),
            frozen_steps=self.frozen_steps or 0,
            schedule=self.schedule or ("constant" if full_batch else "cosine"),
        )

    def notes(self) -> list[str]:
        """On settings that were given, and that no longer do anything."""
        return notes_on_retired_keys("trainer", self)


@dataclass(frozen=True, kw_only=True)
class Plan:
    trainer: Trainer
    full_batch: bool
    steps: int
    eval_every: int
    frozen_steps: int
    schedule: str

    def epochs(self, after: int = 0) -> list[range]:
        """The steps of each epoch that is left."""
        length = self.trainer.steps_per_epoch
        return [range(first, min(first + length, self.steps)) for first in range(after, self.steps, length)]

    def batch_size(self, transitions: int, anchored: bool = True) -> int:
        if self.full_batch:
            return transitions
        if self.trainer.batch_size:
            return self.trainer.batch_size
        if not anchored:
            return INDEPENDENT_BATCH
        return min(max(math.ceil(transitions / self.trainer.steps_per_epoch), SMALLEST_BATCH), LARGEST_BATCH)

    def has_point(self, taken: int) -> bool:
        """Whether the curves get a point once so many steps are taken."""
        return taken % self.eval_every == 0 or taken == self.steps

    def has_picture(self, taken: int) -> bool:
        """Whether that point is the first after one of the shares in `PICTURES`."""
        before = (taken - 1) // self.eval_every * self.eval_every
        return any(before < share * self.steps <= taken for share in PICTURES)

    def averages(self, taken: int) -> bool:
        """Whether that point is one of the last `average_last`."""
        later_points = math.ceil((self.steps - taken) / self.eval_every)
        return taken > 0 and later_points < self.trainer.average_last

    def optimizer(self, bridges: Sequence[BridgeParameters]) -> Optimizer:
        """The user's own, or else Adam, for some bridges' parameters."""
        if self.trainer.optimizer is not None:
            optimizer = _built(self.trainer.optimizer, [parameter for each in bridges for parameter in each.all])
            for group in optimizer.param_groups:
                group["lr"] = self.trainer.lr or group["lr"]
            return optimizer
        lr = self.trainer.lr or LEARNING_RATE
        groups: list[dict[str, Any]] = []
        for each in bridges:
            if not each.is_preconditioned:
                groups.append({"params": each.all})
                continue
            # Adam's own scaling would undo the preconditioner. With eps=1 it only damps a gradient that is too large.
            groups.append({"params": [each.last], "factor": LAST_LAYER_FACTOR, "betas": (0.8, 0.9), "eps": 1.0})
            groups.append({"params": each.hidden, "factor": HIDDEN_FACTOR})
        return ScaledAdam(groups, lr, fused=True)

    def clip(self, bridge: BridgeParameters) -> None:
        """A user's optimiser has one rate, and one that suits a preconditioned last layer would wreck the layers below.

        So their gradient is clipped. L-BFGS needs no such guard, as it searches along each step.
        """
        if self.trainer.optimizer is not None and not self.full_batch and bridge.is_preconditioned and bridge.hidden:
            nn.utils.clip_grad_norm_(bridge.hidden, HIDDEN_CLIP)

    def scheduler(self, optimizer: Optimizer) -> LRScheduler:
        if self.trainer.scheduler is None:
            return LambdaLR(optimizer, lambda step: self._share_of_the_rate(step))
        try:
            return self.trainer.scheduler(optimizer)
        except (TypeError, ValueError) as error:
            raise PomlError(f"The scheduler cannot be built ({error}). Check its settings.") from error

    def check(self) -> None:
        """Refuses now what could not train."""
        self.scheduler(self.optimizer([_placeholder()]))

    def to_dict(self) -> dict[str, Any]:
        optimizer = self.optimizer([_placeholder()])
        resolved = {name: getattr(self, name) for name in ("steps", "eval_every", "frozen_steps", "schedule")}
        given = {name: getattr(self.trainer, name) for name in ("batch_size", "steps_per_epoch", "anchor")}
        name = "Adam" if self.trainer.optimizer is None else type(optimizer).__name__
        rule = {"optimizer": name, "lr": float(optimizer.param_groups[0]["lr"]), "patience": 0}
        return resolved | given | rule

    def _share_of_the_rate(self, step: int) -> float:
        if self.schedule == "constant":
            return 1.0
        ramp = min(1.0, (step + 1) / max(RAMP * self.steps, SHORTEST_RAMP))
        return ramp * (1 + math.cos(math.pi * step / self.steps)) / 2


def _placeholder() -> BridgeParameters:
    return BridgeParameters(nn.Parameter(torch.zeros(1, 1)), [], is_preconditioned=False)


def _built(factory: OptimizerFactory, parameters: list[nn.Parameter]) -> Optimizer:
    try:
        optimizer = factory(parameters)
    except (TypeError, ValueError) as error:
        raise PomlError(f"The optimizer cannot train a bridge ({error}). Mend it, or choose another.") from error
    require(isinstance(optimizer, Optimizer), f"optimizer gave a {type(optimizer).__name__}, not a torch optimiser.")
    require(
        not isinstance(optimizer, SparseAdam), "A bridge's gradients are dense, which SparseAdam refuses. Use Adam."
    )
    return optimizer
