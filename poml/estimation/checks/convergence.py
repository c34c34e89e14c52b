"""Whether training converged, by the gradients that it left and by how far the estimates still moved."""

import math
from dataclasses import dataclass

import numpy as np

from poml.estimation.fitting.held_out_fit import CrossFit
from poml.solvers.calibration import THRESHOLDS
from poml.solvers.callback import Convergence

ESTIMATES = ("estimate/po_dr", "estimate/po_mql", "estimate/po_mwl")
SETTLED = 0.05  # the share of its whole way that an estimate may still go in the second half of training


@dataclass(frozen=True)
class Training:
    """The worst that any training of some fits shows."""

    diverged: bool
    gradient_left: float | None  # see `Convergence`
    movement: float  # see `_movement`

    @classmethod
    def of(cls, fits: list[CrossFit]) -> "Training":
        trainings = [training for fit in fits for training in fit.trainings]
        gradients = [training.gradient_left for training in trainings if training.gradient_left is not None]
        return cls(any(training.diverged for training in trainings), max(gradients, default=None), _movement(fits))


def _movement(fits: list[CrossFit]) -> float:
    """The most that an estimate moved in the second half of a training. It is infinite if one was too short to tell."""
    movements = [0.0]
    for fit in fits:
        mass = fit.estimand.whole.start_weight
        for stage in fit.folds[0].trainings:
            folds = [fold for fold in fit.folds if stage in fold.trainings]
            shares = [float(mass[fold.held_out].sum()) for fold in folds]
            movements.append(_of_one_stage([fold.trainings[stage] for fold in folds], shares))
    return max(movements, key=abs)


def _of_one_stage(trainings: list[Convergence], shares: list[float]) -> float:
    """From each fold's training and its share of the episodes. It is 0 where the gradients tell instead."""
    is_measured = all(training.is_measured for training in trainings)
    if is_measured and max(training.gradient_left or 0 for training in trainings) < THRESHOLDS.converged:
        return 0.0
    if not all(training.course for training in trainings):
        return 0.0 if is_measured else math.inf
    if not trainings[0].course[0]:  # this step of a horizon completes no estimate
        return 0.0

    by_fold = []
    for training in trainings:
        course = np.array([[estimates[tag] for tag in ESTIMATES if tag in estimates] for estimates in training.course])
        # Momentum makes a sound curve swing around its end for a while, so the middle is a mean.
        by_fold.append([course[0], course[1:-1].mean(0), course[-1]])
    first, middle, last = np.average(by_fold, axis=0, weights=shares)
    moved = np.where(abs(last - middle) > SETTLED * abs(last - first), last - middle, 0)
    return float(max(moved, key=abs))
