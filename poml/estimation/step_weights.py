"""Whether to favour early steps, where the value is earned."""

import math

import torch

from poml.estimation.estimand import CHECK_ROWS, Estimand
from poml.estimators import per_episode
from poml.losses import residual
from poml.solvers.linear import QuickSolver
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE

SIGNIFICANT, MATERIAL = 14.0, 0.05  # in standard errors, and in spreads of the return


def drifts(estimand: Estimand) -> bool:
    """Whether the residual of a quick fit, with equal weights, depends on the step number.

    Where a bridge exists it does not, and equal weights waste no data. Where a slowly moving part of the state is
    never observed, late steps describe another world than early ones, and are better weighted by γᵗ.
    """
    drift, noise = _drift(estimand)
    return drift > SIGNIFICANT * noise and drift > MATERIAL * estimand.whole.return_spread


def _drift(estimand: Estimand) -> tuple[float, float]:
    """The discounted sum of residuals, in units of the return, and its standard error."""
    whole, values = estimand.whole, estimand.blank()[VALUE]
    [fit] = QuickSolver().fitting(whole.of_episodes(CHECK_ROWS), Context(), (VALUE,)).finish()
    estimand.slots(0, VALUE, torch.ones_like(whole.start, dtype=torch.bool)).fill(fit.bridge, values)
    early = estimand.gamma ** whole.step.double()
    mass = float(early @ whole.chosen) / estimand.episodes * (1 - estimand.gamma)
    sums = per_episode(whole, early * residual(whole, values)) / max(mass, 1e-12)
    return abs(float(sums.mean())), float(sums.std()) / math.sqrt(estimand.episodes)
