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

DEFAULT_LBFGS = partial(
    LBFGS,
    max_iter=1,
    max_eval=12,
    history_size=30,
    line_search_fn="strong_wolfe",
    tolerance_grad=0,
    tolerance_change=1e-9,
)
DEFAULT_ADAM = partial(Adam, lr=5e-3, fused=True)
# What a setting that is left at None becomes.
BY_LBFGS: dict[str, Any] = {"steps": 40, "eval_every": 1, "patience": 1, "frozen_steps": None, "schedule": "constant"}
BY_GRADIENT: dict[str, Any] = {
    "steps": 800,
    "eval_every": 16,
    "patience": 5,
    "frozen_steps": None,
    "schedule": "cosine",
}
BY_MINIBATCH: dict[str, Any] = {"steps": 120, "eval_every": 15, "patience": 0, "frozen_steps": 0, "schedule": "cosine"}
BATCH_SIZE = 256


@dataclass(frozen=True)
class Trainer:
    """How each bridge is trained. By default, L-BFGS on all training rows, until the objective stops falling.

    `optimizer` builds a `torch.optim` optimiser from parameters, and `scheduler` builds a scheduler from that. With
    no `optimizer`, a `batch_size` selects Adam, as L-BFGS cannot train on minibatches. A setting left at None gets the
    default that suits the optimiser.
    """

    steps: int | None = None  # at most
    batch_size: int | None = None  # of each of the two independent batches; None is all training rows
    start_batch_size: int = 64  # first observations in each minibatch
    lr: float | None = None  # overrides the optimiser's own
    warm_up: int | None = None  # the most steps of regression before minimax; None is 800
    warm_up_lr: float = 2e-2  # its learning rate
    schedule: str | None = None  # cosine or constant, where there is no `scheduler`
    eval_every: int | None = None  # steps between the points of the curves
    average_last: int = 0  # the bridge is the mean over this many points; 0 takes the last
    patience: int | None = None  # points with no material fall of the objective before it stops; 0 runs all steps
    frozen_steps: int | None = None  # only the last layer trains for this many steps; None is until its loss settles
    max_rows: int = 30_000  # without minibatches, a longer log is cut to about this many transitions
    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    patient_rows: int = 120_000  # still accepted, and read by nothing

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

    def plan(self, needs_minibatches: bool = False) -> "Plan":
        """These settings with nothing left open."""
        batch_size = self.batch_size or (BATCH_SIZE if needs_minibatches else None)
        optimizer = self.optimizer or (DEFAULT_ADAM if batch_size else DEFAULT_LBFGS)
        by_lbfgs = isinstance(_built(optimizer, [nn.Parameter(torch.zeros(1, 1))]), LBFGS)
        require(
            not (by_lbfgs and batch_size),
            "L-BFGS needs the same loss at every step, so it cannot train on minibatches. Choose another optimizer, or "
            "leave trainer.batch_size at null and solver.adversary at features.",
        )
        defaults = BY_MINIBATCH if batch_size else BY_LBFGS if by_lbfgs else BY_GRADIENT
        chosen = {name: value if (own := getattr(self, name)) is None else own for name, value in defaults.items()}
        if self.average_last:
            chosen["patience"] = 0
        return Plan(self, optimizer, batch_size, **chosen)

    def notes(self, plan: "Plan") -> list[str]:
        """On what a setting brought with it, or no longer does."""
        notes = ["Minibatches are trained by Adam, as L-BFGS needs all rows."] * bool(
            plan.batch_size and not self.optimizer
        )
        changed = self.patient_rows != Trainer.patient_rows
        return notes + ["trainer.patient_rows has no effect. Use trainer.patience."] * changed


@dataclass(frozen=True)
class Plan:
    trainer: Trainer
    factory: OptimizerFactory
    batch_size: int | None
    steps: int
    eval_every: int
    patience: int
    frozen_steps: int | None
    schedule: str

    @property
    def marks(self) -> list[int]:
        """The steps at which the curves get a point."""
        return [*range(self.eval_every, self.steps, self.eval_every), self.steps]

    def to_dict(self) -> dict[str, Any]:
        optimizer = self.optimizer([nn.Parameter(torch.zeros(1, 1))])
        plain = {name: value for name, value in vars(self).items() if name not in ("trainer", "factory")}
        return plain | {"optimizer": type(optimizer).__name__, "lr": float(optimizer.param_groups[0]["lr"])}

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
