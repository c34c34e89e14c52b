"""The settings of training, and the defaults of those that are left open."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal

from poml.errors import require
from poml.solvers.training.optimizers import (
    LEARNING_RATE,
    OptimizerFactory,
    SchedulerFactory,
    build_scheduler,
    is_lbfgs,
    trial_optimizer,
)
from poml.validation import Count, Positive, PositiveCount, validate

# The steps of a leg: see legs.py.
STEPS = 32  # of the default optimiser, on preconditioned last layers
LBFGS_STEPS = 40
SLOW_STEPS = 300  # of any other training
POINTS = 32  # of a leg's curves, after the first
LONG_LOG = 100_000  # training transitions, beyond which a point costs more than a step, and a leg has half as many


@dataclass(frozen=True, kw_only=True)
class Trainer:
    """How the bridges are trained. By default, Adam takes steps on anchored minibatches, in all layers.

    `optimizer` builds a `torch.optim` optimiser from parameters, and `scheduler` builds a scheduler from that. L-BFGS
    takes all training rows in each step.
    """

    steps: PositiveCount | None = None  # None trains until it converges; or 40 of L-BFGS; 300 of another optimiser
    batch_size: PositiveCount | None = None  # transitions in a minibatch; None follows the size of the log
    start_batch_size: PositiveCount | None = None  # first observations in a minibatch that is not anchored; None is 64
    lr: Positive | None = None  # overrides the optimiser's own
    warm_up: Count | None = None  # the most steps of regression before minimax; None goes on while it gains
    warm_up_lr: Positive = 1e-2  # its learning rate
    schedule: Literal["cosine", "constant"] | None = None  # where there is no `scheduler`
    eval_every: PositiveCount | None = None  # steps between the points of the curves; None gives about 32 points
    average_last: Count | None = None  # the bridge is the mean over this many points; 0 or None takes the last
    frozen_steps: Count | None = None  # only the last layer trains for this many steps; None is 0
    max_rows: PositiveCount = 30_000  # on more transitions, an adversary that is no FeatureAdversary is not anchored
    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    steps_per_epoch: PositiveCount = 6  # between two anchors
    anchor: bool | None = None  # False multiplies two independent batches; None does so in the paper's recipe

    def __post_init__(self) -> None:
        validate(self, "trainer.")
        require(
            self.optimizer is None or callable(self.optimizer),
            "optimizer must build one from parameters, as in functools.partial(torch.optim.AdamW, lr=0.01).",
        )
        require(
            self.scheduler is None or callable(self.scheduler),
            "scheduler must build one from an optimiser, as in functools.partial(ExponentialLR, gamma=0.99).",
        )
        require(not (self.scheduler and self.schedule), "A scheduler replaces trainer.schedule. Set only one of them.")
        require(
            not (self.full_batch and (self.batch_size is not None or self.anchor is False)),
            "L-BFGS needs the same loss at every step, so it cannot train on minibatches. Choose another optimizer, or "
            "leave trainer.batch_size and trainer.anchor at null.",
        )
        if self.scheduler is not None:  # a trial build refuses now what could not train
            build_scheduler(trial_optimizer(self.optimizer, self.lr), self.scheduler, "constant", self.leg)

    @cached_property
    def full_batch(self) -> bool:
        """Whether the optimiser is L-BFGS, which takes all rows in each step."""
        return is_lbfgs(self.optimizer)

    @property
    def leg(self) -> int:
        """The steps of one run through the schedule."""
        if self.steps is not None:
            return self.steps
        if self.optimizer is None:
            return STEPS
        return LBFGS_STEPS if self.full_batch else SLOW_STEPS

    @property
    def until_converged(self) -> bool:
        """Whether further legs may follow."""
        return self.steps is None and self.optimizer is None

    @property
    def named_schedule(self) -> str:
        """The schedule, unless a `scheduler` overrules it."""
        return self.schedule or ("constant" if self.full_batch else "cosine")

    def steps_between_points(self, transitions: int) -> int:
        gap = max(1, self.leg // POINTS)
        return self.eval_every or (2 * gap if transitions > LONG_LOG and not self.average_last else gap)

    def to_dict(self) -> dict[str, Any]:
        """The settings that a result stores."""
        name, lr = "Adam", self.lr or LEARNING_RATE
        if self.optimizer is not None:
            optimizer = trial_optimizer(self.optimizer, self.lr)
            name, lr = type(optimizer).__name__, float(optimizer.param_groups[0]["lr"])
        return {
            "steps": self.leg,
            "eval_every": self.eval_every,
            "frozen_steps": self.frozen_steps or 0,
            "schedule": self.named_schedule if self.scheduler is None else "your own",
            "batch_size": self.batch_size,
            "steps_per_epoch": self.steps_per_epoch,
            "anchor": self.anchor,
            "optimizer": name,
            "lr": lr,
        }


WARM_UP_SETTINGS = ("warm_up", "warm_up_lr")
MINIMAX_SETTINGS = tuple(each.name for each in fields(Trainer) if each.name not in WARM_UP_SETTINGS)
