"""The settings of training, and the defaults that suit each kind of optimiser."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import LBFGS, Adam, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from poml.errors import PomlError, require, require_choice, require_count, require_positive

OptimizerFactory = Callable[[Iterable[nn.Parameter]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

# It gets the loss in units of its sampling noise, and skips a step that promises less than `tolerance_change`.
DEFAULT_LBFGS = partial(
    LBFGS,
    max_iter=1,
    max_eval=12,
    history_size=30,
    line_search_fn="strong_wolfe",
    tolerance_grad=0,
    tolerance_change=1e-4,
)
DEFAULT_ADAM = partial(Adam, lr=5e-3, fused=True)
# What a setting that is left at None becomes.
BY_LBFGS: dict[str, Any] = {"steps": 100, "eval_every": 1, "patience": 5, "frozen_steps": 25, "schedule": "constant"}
BY_GRADIENT: dict[str, Any] = {"steps": 800, "eval_every": 16, "patience": 5, "frozen_steps": 400, "schedule": "cosine"}
BY_MINIBATCH: dict[str, Any] = {"steps": 120, "eval_every": 15, "patience": 0, "frozen_steps": 0, "schedule": "cosine"}
BATCH_SIZE = 256
FEWEST_POINTS, PATIENCE = 30, (3, 27)  # under L-BFGS: frozen steps and patience together; the bounds of patience


@dataclass(frozen=True)
class Trainer:
    """How each bridge is trained. By default, L-BFGS on all training rows, until the held-out loss stops falling.

    `optimizer` builds a `torch.optim` optimiser from parameters, and `scheduler` builds a scheduler from that. With
    no `optimizer`, setting `lr` or `batch_size` selects Adam on minibatches. A setting left at None gets the default
    that suits the optimiser.
    """

    steps: int | None = None  # at most
    batch_size: int | None = None  # of each of the two independent batches; None is all training rows
    start_batch_size: int = 64  # first observations in each minibatch
    lr: float | None = None  # overrides the optimiser's own
    warm_up: int | None = None  # steps of temporal-difference learning before minimax; None follows the amount of data
    warm_up_lr: float = 2e-2
    schedule: str | None = None  # cosine or constant, where there is no `scheduler`
    eval_every: int | None = None  # steps between the points of the curves
    average_last: int = 0  # the bridge is the mean over this many points; 0 picks a stopping step
    patience: int | None = None  # points with no new best held-out loss before it stops; 0 runs all steps
    frozen_steps: int | None = None  # only the last layer trains for this many steps, and on until its loss settles
    max_rows: int = 60_000  # without minibatches, a longer log is cut to about this many transitions
    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    patient_rows: int = 120_000  # under L-BFGS, patience is by default as many steps as pass over so many rows

    def __post_init__(self) -> None:
        least = dict.fromkeys(("steps", "batch_size", "start_batch_size", "eval_every", "max_rows", "patient_rows"), 1)
        least |= dict.fromkeys(("average_last", "warm_up", "patience", "frozen_steps"), 0)
        for field in fields(self):
            value, name = getattr(self, field.name), f"trainer.{field.name}"
            if value is None and field.default is None:
                continue
            if field.name in least:
                require_count(name, value, least[field.name])
            elif field.name.endswith("lr"):
                require_positive(name, value)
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

    def plan(self, needs_minibatches: bool = False, rows: int | None = None) -> "Plan":
        """These settings with nothing left open, for a full batch of so many transitions."""
        implied = needs_minibatches or (self.optimizer is None and self.lr is not None)
        batch_size = self.batch_size or (BATCH_SIZE if implied else None)
        optimizer = self.optimizer or (DEFAULT_ADAM if batch_size else DEFAULT_LBFGS)
        by_lbfgs = isinstance(_built(optimizer, [nn.Parameter(torch.zeros(1, 1))]), LBFGS)
        require(
            not (by_lbfgs and batch_size),
            "L-BFGS needs the same loss at every step, so it cannot train on minibatches. Choose another optimizer, or "
            "leave trainer.batch_size at null and solver.adversary at features.",
        )
        defaults = BY_MINIBATCH if batch_size else BY_LBFGS if by_lbfgs else BY_GRADIENT
        if by_lbfgs and rows:
            patience = max(PATIENCE[0], min(PATIENCE[1], self.patient_rows // rows))
            defaults = defaults | {"frozen_steps": FEWEST_POINTS - patience, "patience": patience}
        chosen = {name: value if (own := getattr(self, name)) is None else own for name, value in defaults.items()}
        if self.frozen_steps is None:
            chosen["frozen_steps"] = min(chosen["frozen_steps"], chosen["steps"] // 2)
        if self.average_last:
            chosen["patience"] = 0
        return Plan(self, optimizer, batch_size, **chosen)


@dataclass(frozen=True)
class Plan:
    trainer: Trainer
    factory: OptimizerFactory
    batch_size: int | None
    steps: int
    eval_every: int
    patience: int
    frozen_steps: int
    schedule: str

    @property
    def marks(self) -> list[int]:
        """The steps at which the curves get a point."""
        return [*range(self.eval_every, self.steps, self.eval_every), self.steps]

    @property
    def snapshots(self) -> list[int]:
        """Without early stopping, the steps whose bridges are kept: the last few, or the end of each quarter."""
        marks = self.marks
        if self.trainer.average_last:
            return marks[-self.trainer.average_last :]
        quarters = {marks[math.ceil(len(marks) * quarter / 4) - 1] for quarter in range(1, 5)}
        return [] if self.patience else sorted(quarters)

    def optimizer(self, parameters: list[nn.Parameter]) -> Optimizer:
        optimizer = _built(self.factory, parameters)
        for group in optimizer.param_groups:
            group["lr"] = self.trainer.lr or group["lr"]
        return optimizer

    def scheduler(self, optimizer: Optimizer) -> LRScheduler:
        if self.trainer.scheduler:
            try:
                return self.trainer.scheduler(optimizer)
            except (TypeError, ValueError) as error:
                raise PomlError(f"The scheduler cannot be built ({error}). Check its settings.") from error
        depth = 0.45 if self.schedule == "cosine" else 0.0
        return LambdaLR(optimizer, lambda step: 1 - depth + depth * math.cos(math.pi * step / self.steps))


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
