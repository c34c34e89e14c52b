"""Decides how long training goes on, and at which rate.

A *leg* is one run through the schedule, with a new optimiser. Unless the user chose the steps or the optimiser, legs
follow one another until the last layers have no gradient left. A leg that diverges is undone, and the rate is lowered.
"""

from collections.abc import Sequence

from poml.solvers.calibration import THRESHOLDS
from poml.solvers.monitor import State
from poml.solvers.sides import Side
from poml.solvers.training.objectives import Objective, gradients_left
from poml.solvers.training.optimizers import LEARNING_RATE, build_optimizer, build_scheduler
from poml.solvers.training.trainer import Trainer

MOST_LEGS = 12
SLOWDOWN = 4.0  # divides the rate after a leg that diverged
PROGRESS = 0.5  # a leg that leaves more than this share of a small gradient has reached the minibatches' noise


class Legs:
    """The present leg's optimiser and schedule, and what the earlier legs came to."""

    def __init__(self, objectives: Sequence[Objective], trainer: Trainer) -> None:
        self.objectives = objectives
        self.trainer = trainer
        self.may_go_on = trainer.until_converged and all(objective.is_measurable for objective in objectives)
        self.count = 1
        self.start = 0  # the step at which the present one began
        self.lowered_rate: float | None = None
        self.sound = [objective.snapshot() for objective in objectives]  # the bridges after the last sound leg
        self.sound_gradient = THRESHOLDS.steeper_than_at_first  # the largest gradient that they had left
        self.gradients: dict[Side, float] | None = None  # those at the end, if they were measured
        self._begin()

    @property
    def end(self) -> int:
        """The step at which the present one ends."""
        return self.start + self.trainer.leg

    def go_on(self, step: int, diverged: bool) -> bool:
        """Judges the leg that stopped at `step`. Begins another if one is needed, and says whether it did."""
        if not self.may_go_on:
            return False
        self.gradients = None if diverged else gradients_left(self.objectives)
        gradient = max(self.gradients.values()) if self.gradients else float("inf")
        is_noise = PROGRESS * self.sound_gradient < gradient < THRESHOLDS.steep
        enough = THRESHOLDS.converged_at_once if self.count == 1 else THRESHOLDS.converged
        if gradient < enough or is_noise or self.count == MOST_LEGS:
            return False

        if gradient < self.sound_gradient:
            self.sound = [objective.snapshot() for objective in self.objectives]
            self.sound_gradient = gradient
        else:
            for objective, snapshot in zip(self.objectives, self.sound, strict=True):
                objective.restore(snapshot)
            self.lowered_rate = (self.lowered_rate or self.trainer.lr or LEARNING_RATE) / SLOWDOWN
        self.count += 1
        self.start = step
        self._begin()
        return True

    def state_dict(self) -> State:
        """All that a checkpoint must hold of it."""
        kept = {name: getattr(self, name) for name in ("count", "start", "lowered_rate", "sound", "sound_gradient")}
        return {"kept": kept, "optimizer": self.optimizer.state_dict(), "scheduler": self.scheduler.state_dict()}

    def load_state_dict(self, state: State) -> None:
        vars(self).update(state["kept"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.scheduler.load_state_dict(state["scheduler"])

    def _begin(self) -> None:
        trainer = self.trainer
        parameters = [objective.parameters for objective in self.objectives]
        self.optimizer = build_optimizer(parameters, trainer.optimizer, self.lowered_rate or trainer.lr)
        self.scheduler = build_scheduler(self.optimizer, trainer.scheduler, trainer.named_schedule, trainer.leg)
