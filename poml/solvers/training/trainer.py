"""The settings of training, and the defaults that fill those that are left open."""

from dataclasses import dataclass, fields
from typing import Any

from poml.errors import require, require_choice, require_count, require_positive
from poml.io.fields import tidy_fields
from poml.solvers.training.optimizers import OptimizerFactory, SchedulerFactory, is_lbfgs, trial_optimizer

# The steps of a leg: see legs.py.
STEPS = 32  # of the default optimiser, on preconditioned last layers
LBFGS_STEPS = 40
SLOW_STEPS = 300  # of any other training
POINTS = 32  # of a leg's curves, after the first
START_BATCH_SIZE = 64
LONG_LOG = 100_000  # transitions, beyond which a point costs more than a step, and a leg has half as many
# The settings that are whole numbers, and the least that each may be.
LEAST_COUNTS = {
    "steps": 1,
    "batch_size": 1,
    "start_batch_size": 1,
    "warm_up": 0,
    "eval_every": 1,
    "average_last": 0,
    "frozen_steps": 0,
    "max_rows": 1,
    "steps_per_epoch": 1,
}


@dataclass(frozen=True, kw_only=True)
class Trainer:
    """How the bridges are trained. By default, Adam takes steps on anchored minibatches, in all layers.

    `optimizer` builds a `torch.optim` optimiser from parameters, and `scheduler` builds a scheduler from that. L-BFGS
    takes all training rows in each step.
    """

    steps: int | None = None  # None trains until it converges; or 40 of L-BFGS; 300 of another, or with no prior
    batch_size: int | None = None  # transitions in a minibatch; None follows the size of the log
    start_batch_size: int | None = None  # first observations in a minibatch that is not anchored; None is 64
    lr: float | None = None  # overrides the optimiser's own
    warm_up: int | None = None  # the most steps of regression before minimax; None goes on while it gains
    warm_up_lr: float = 1e-2  # its learning rate
    schedule: str | None = None  # cosine or constant, where there is no `scheduler`
    eval_every: int | None = None  # steps between the points of the curves; None gives about 32 points
    average_last: int | None = None  # the bridge is the mean over this many points; 0 or None takes the last
    frozen_steps: int | None = None  # only the last layer trains for this many steps; None is 0
    max_rows: int = 30_000  # on more transitions, an adversary that is no FeatureAdversary is not anchored unasked
    optimizer: OptimizerFactory | None = None
    scheduler: SchedulerFactory | None = None
    steps_per_epoch: int = 6  # between two anchors
    anchor: bool | None = None  # False multiplies two independent batches; None does so in the paper's recipe

    def __post_init__(self) -> None:
        tidy_fields(self, "trainer.")
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if field.name in LEAST_COUNTS:
                require_count(f"trainer.{field.name}", value, LEAST_COUNTS[field.name])
            elif field.name in ("lr", "warm_up_lr"):
                require_positive(f"trainer.{field.name}", value)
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


@dataclass(frozen=True, kw_only=True)
class ResolvedTrainer(Trainer):
    """A `Trainer` as `resolved` gives it, in which these settings are no longer None."""

    steps: int
    start_batch_size: int
    average_last: int
    eval_every: int
    frozen_steps: int
    schedule: str  # a `scheduler` overrules it
    until_converged: bool  # whether further legs may follow
    full_batch: bool  # whether the optimiser is L-BFGS, which takes all rows in each step

    def __post_init__(self) -> None:
        """The settings were checked as they were given."""

    def to_dict(self) -> dict[str, Any]:
        """The settings that a result stores."""
        optimizer = trial_optimizer(self.optimizer, self.lr)
        return {
            "steps": self.steps,
            "eval_every": self.eval_every,
            "frozen_steps": self.frozen_steps,
            "schedule": self.schedule if self.scheduler is None else "your own",
            "batch_size": self.batch_size,
            "steps_per_epoch": self.steps_per_epoch,
            "anchor": self.anchor,
            "optimizer": "Adam" if self.optimizer is None else type(optimizer).__name__,
            "lr": float(optimizer.param_groups[0]["lr"]),
        }


def resolved(trainer: Trainer, preconditioned: bool = True) -> ResolvedTrainer:
    """Fills in the defaults that need no data. Only Adam on `preconditioned` last layers gets by with few steps."""
    full_batch = is_lbfgs(trainer.optimizer)
    asks_for_minibatches = trainer.batch_size is not None or trainer.anchor is False
    require(
        not (full_batch and asks_for_minibatches),
        "L-BFGS needs the same loss at every step, so it cannot train on minibatches. Choose another optimizer, or "
        "leave trainer.batch_size and trainer.anchor at null.",
    )
    if trainer.steps is not None:
        steps = trainer.steps
    elif full_batch:
        steps = LBFGS_STEPS
    elif preconditioned and trainer.optimizer is None:
        steps = STEPS
    else:
        steps = SLOW_STEPS
    default_schedule = "constant" if full_batch else "cosine"

    settings = {field.name: getattr(trainer, field.name) for field in fields(Trainer)}
    settings.update(
        steps=steps,
        eval_every=trainer.eval_every or max(1, steps // POINTS),
        start_batch_size=trainer.start_batch_size or START_BATCH_SIZE,
        average_last=trainer.average_last or 0,
        frozen_steps=trainer.frozen_steps or 0,
        schedule=trainer.schedule or default_schedule,
    )
    until_converged = trainer.steps is None and trainer.optimizer is None
    return ResolvedTrainer(**settings, until_converged=until_converged, full_batch=full_batch)
