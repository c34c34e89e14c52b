"""The cross-fitted moments under the common adversary."""

import math
from dataclasses import dataclass

from torch import Tensor

from poml.estimation.crossfit import CrossFit
from poml.estimation.estimand import Estimand
from poml.losses import residual
from poml.solvers.common_adversary import CommonAdversary, square_noise, unbiased_square
from poml.solvers.sides import VALUE, Side

GROUPS = 8  # of episodes in each fold; their spread is the noise of a moment


@dataclass(frozen=True)
class Violation:
    """How far a moment is from 0. Sizes are squared, unit-free and unbiased, so they can be negative."""

    score: float  # of each fold's own bridge, so its estimation error counts
    size: float  # of all folds together, where that error largely cancels
    noise: float  # the standard deviation of `size` if the moment holds

    @property
    def z(self) -> float:
        return self.size / self.noise if self.noise else 0.0


def common_adversaries(estimand: Estimand) -> list[CommonAdversary]:
    return [CommonAdversary.of(estimand.problem(t)) for t in range(estimand.steps)]


def violation(estimand: Estimand, adversaries: list[CommonAdversary], fit: CrossFit, side: Side) -> Violation:
    """The mean over the steps of a horizon."""
    folds = int(fit.fold.max()) + 1
    group, each = fit.groups(estimand, GROUPS if folds > 1 else 3 * GROUPS)
    group = fit.fold * each + group
    per_transition = residual(estimand.whole, fit.outputs[side]) if side is VALUE else fit.outputs[side]
    score = size = variance = 0.0
    for t, adversary in enumerate(adversaries):
        problem = estimand.problem(t, fit.outputs | {VALUE: estimand.constant_values})
        moments: Tensor = adversary.moments(problem, side, per_transition[estimand.members[t]], group)
        moments = moments / problem.spread if side is VALUE else moments
        score += folds * sum(unbiased_square(part) for part in moments.split_with_sizes([each] * folds))
        size += unbiased_square(moments)
        variance += square_noise(moments) ** 2
    return Violation(score / estimand.steps, size / estimand.steps, math.sqrt(variance) / estimand.steps)
