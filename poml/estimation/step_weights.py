"""Whether to favour early steps, where the value is earned."""

import math

import torch

from poml.estimation.stages import Study
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context

SIGNIFICANT, MATERIAL = 14.0, 0.05  # in standard errors, and in spreads of the return


def drifts(study: Study) -> bool:
    """Whether the residual of a quick fit, with equal weights, depends on the step number.

    Where a bridge exists it does not, and equal weights waste no data. Where a slowly moving part of the state is
    never observed, late steps describe another world than early ones, and are better weighted by γᵗ.
    """
    drift, noise = _drift(study)
    return drift > SIGNIFICANT * noise and drift > MATERIAL * study.whole.return_spread


def _drift(study: Study) -> tuple[float, float]:
    """The discounted sum of residuals, in units of the return, and its standard error."""
    whole, values = study.whole, study.blank("value")
    [fit] = LinearSolver().fit(whole, Context(), ("value",))
    study.fill(0, "value", fit.bridge, torch.ones_like(study.mass, dtype=torch.bool), values)
    early = study.gamma ** study.step.double()
    mass = float(early @ whole.chosen) / study.episodes * (1 - study.gamma)
    sums = study.per_episode(early * study.residual(values)) / max(mass, 1e-12)
    return abs(float(sums.mean())), float(sums.std()) / math.sqrt(study.episodes)
