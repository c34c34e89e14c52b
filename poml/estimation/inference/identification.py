"""How well the log identifies the direction that the value depends on, and an interval that allows for it.

The bridge equations are an instrumental-variable regression. Let d be the direction in which the value bridge θ is
least certain, scaled so that θ + t·d adds t to the value. The weight bridge is the instrument for that direction. On
held-out episodes, PO-DR's correction E[b_W δ] is then a straight line in t:

    c − κ t,    where c = PO-DR − PO-MQL, and κ is the first-stage slope.

It is 0 at the true t. PO-DR takes t = c, which is right if κ = 1. Where the prior or a weak proxy holds the weights
back, κ is smaller, and t lies farther out. The Anderson–Rubin (Fieller) set holds every t that the data do not reject:

    (c − κ t)² ≤ z² Var(c − κ t).

It needs no prior on t. It is unbounded if the first-stage statistic F = κ² / Var(κ) is below z².

Folds that score each other share their noise, which can pass for a slope. So Var(κ) is taken F / (F − 10 + z²) times as
large. The set is then unbounded up to F = 10, Staiger and Stock's mark of a weak instrument.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import ndtri
from torch import Tensor

from poml.bases.chunks import in_chunks
from poml.estimation.inference.scores import Scores, covariance
from poml.losses import residual
from poml.networks import ValueBridge
from poml.sampling import Batch
from poml.sampling.subsets import used_rows, without_columns
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import as_head
from poml.solvers.calibration import THRESHOLDS

Z = float(ndtri(0.975))  # the widening is that of a 95% interval, so that no standard error depends on `level`
LARGEST_F = 1e6


@dataclass(frozen=True)
class Identification:
    slope: float  # κ
    f_statistic: float
    widening: float  # of the standard error, so that the interval holds the Anderson–Rubin set

    @classmethod
    def of(cls, dr: Scores, mql: Scores, slopes: Scores, possible: tuple[float, float]) -> "Identification":
        """From the per-episode scores of PO-DR, of PO-MQL and of κ, and the range that a value can have."""
        corrections = Scores(dr.values - mql.values, dr.cluster)
        c, slope = float(corrections.values.mean()), float(slopes.values.mean())
        [[of_c, of_both], [_, of_slope]] = covariance([corrections, slopes]).tolist()
        f_statistic = min(max(slope, 0.0) ** 2 / max(of_slope, 1e-300), LARGEST_F)

        value, variance = float(dr.values.mean()), dr.variance()
        half_width = max(value - possible[0], possible[1] - value)
        if f_statistic > THRESHOLDS.weak_f:
            caution = f_statistic / (f_statistic - THRESHOLDS.weak_f + Z**2)
            of_slope, of_both = of_slope * caution, of_both * math.sqrt(caution)
            # The set's ends are the roots of  a t² − 2 b t + (c² − z² Var c).
            a, b = slope**2 - Z**2 * of_slope, c * slope - Z**2 * of_both
            radius = math.sqrt(max(b**2 - a * (c**2 - Z**2 * of_c), 0.0)) / a
            farthest = abs(b / a - c) + radius
            of_first_values = max(variance.scores - of_c, 0.0)
            half_width = min(half_width, math.sqrt(farthest**2 + Z**2 * of_first_values))
        usual = Z * math.sqrt(variance.total)
        return cls(slope, f_statistic, max(1.0, half_width / usual) if usual else 1.0)


@torch.no_grad()
def along_the_weak_direction(posterior: Posterior, start: Tensor, held_out: Batch) -> tuple[Tensor, float]:
    """What a step along d = Cov(θ) ν / (νᵀ Cov(θ) ν) changes on held-out episodes.

    Args:
        start: [1, θ], which is ν: what each coefficient adds to the value on the training episodes.

    Returns:
        What it takes from each transition's residual δ [n], and what it adds to the weighted first values.
    """
    fit, linear = posterior.proximal, posterior.linear
    direction = fit.prior @ fit.influence(start)[1][0]
    direction = direction / (start[0] @ direction).clamp(min=1e-300)
    step = ValueBridge(linear.basis, as_head(direction, linear.basis, held_out), 0.0, 1.0, linear.form)
    values = in_chunks(step, held_out.observation, held_out.pi, rows=used_rows(held_out).nonzero()[:, 0])
    batch = without_columns(replace(held_out, reward=torch.zeros_like(held_out.reward))).compact()
    first_values = batch.over_actions(values[batch.start], batch.start)
    return -residual(batch, values), float(batch.start_weight @ first_values)
