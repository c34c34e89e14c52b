"""How much to favour early steps, where the value is earned."""

import math
from collections.abc import Callable

import torch

from poml.estimation.stages import Study
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context

POWERS = (0.0, 0.5, 1.0)  # of γ
SIGNIFICANT, MATERIAL = 6.0, 0.03  # in standard errors, and in spreads of the return


def choose_decay(study_with: Callable[[float], Study], gamma: float) -> float:
    """The mildest decay at which the residual no longer drifts with the step number.

    Where a bridge exists the step number says nothing of the residual, and equal weights waste no data. Where some
    slowly moving part of the state is never observed, late steps describe another world than early ones.
    """
    *milder, steepest = (gamma**power for power in POWERS)
    return next((decay for decay in milder if not _drifts(study_with(decay))), steepest)


def _drifts(study: Study) -> bool:
    whole, values = study.whole, study.blank("value")
    [fit] = LinearSolver(n_features=32).fit(whole, Context(), ("value",))
    study.fill(0, "value", fit.bridge, torch.ones_like(study.mass, dtype=torch.bool), values)
    early = study.gamma ** study.step.double()
    mass = float(early @ whole.chosen) / study.episodes * (1 - study.gamma)
    sums = study.per_episode(early * study.residual(values))
    drift, noise = abs(float(sums.mean())), float(sums.std()) / math.sqrt(study.episodes)
    return drift > SIGNIFICANT * noise and drift > MATERIAL * whole.return_spread * mass
