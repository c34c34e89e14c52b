"""The cross-fitted moments under the common adversary."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from poml.bridges.judge import Judge, unbiased_square
from poml.estimation.crossfit import CrossFit
from poml.estimation.stages import Study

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


def judges_of(study: Study) -> list[Judge]:
    return [Judge.of(study.stage(t)) for t in range(study.stages)]


def violation(study: Study, judges: list[Judge], fit: CrossFit, side: str) -> Violation:
    """The mean over the steps of a horizon."""
    folds = int(fit.fold.max()) + 1
    each = max(1, min(GROUPS if folds > 1 else 3 * GROUPS, study.episodes // folds))
    rank = torch.empty_like(fit.fold)
    rank[fit.fold.argsort(stable=True)] = torch.arange(study.episodes, device=rank.device)
    group = fit.fold * each + rank % each
    constant = study.constant_values()
    per_step = study.residual(fit.values) if side == "value" else fit.weights
    score = size = variance = 0.0
    for t, judge in enumerate(judges):
        problem = study.stage(t, constant, fit.weights)
        moments: Tensor = judge.moments(problem, side, per_step[study.members[t]], group)
        moments = moments / problem.spread if side == "value" else moments
        score += folds * sum(unbiased_square(part) for part in moments.split_with_sizes([each] * folds))
        size += unbiased_square(moments)
        centred = moments - moments.mean(0)
        variance += 2 * float((centred @ centred.T).fill_diagonal_(0).square().sum())
    return Violation(score / study.stages, size / study.stages, math.sqrt(variance) / study.stages)
