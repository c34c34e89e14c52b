"""V_identification: how far the interval must widen where the proxy is a weak instrument.

The other parts of the variance trust the prior. This one needs no prior on the value.

The bridge equations are an instrumental-variable regression. Let d be the direction in which the value is least
certain, scaled so that θ̂ + q·d adds q to PO-MQL. The weight bridge is the instrument for that direction. On held-out
episodes, PO-DR's correction is then a straight line in q:

    E[b_W δ] / (1 − γ) = ξ − κ q,    where ξ = PO-DR − PO-MQL, and κ is the first-stage slope.

It is 0 at the true q. PO-DR takes q = ξ, which is right if κ = 1. Where the prior or a weak proxy holds the weights
back, κ is smaller, and q lies farther out. The Anderson–Rubin (Fieller) set holds every q that the data do not reject:

    (ξ − κ q)² ≤ z² Var(ξ − κ q).

The interval stays centred on PO-DR, and widens until it holds that set.

The set is unbounded if the first-stage statistic F = κ² / Var(κ) is below z². But folds that score each other share
their noise, which can pass for a slope. So Var(κ) is taken F / (F − 10 + z²) times as large. The set is then unbounded
up to F = 10, Staiger and Stock's mark of a weak instrument.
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

Z_95 = float(ndtri(0.975))  # z. It is always that of a 95% interval, so that no standard error depends on `level`
LARGEST_F = 1e6  # keeps F finite where κ has no noise


@dataclass(frozen=True)
class Identification:
    """How well the log identifies one policy's value."""

    slope: float  # κ, the first-stage slope
    f_statistic: float  # F = κ² / Var(κ)
    widening: float  # multiplies the standard error, so that the interval holds the Anderson–Rubin set. At least 1

    @classmethod
    def of(cls, dr: Scores, mql: Scores, slopes: Scores, possible: tuple[float, float]) -> "Identification":
        """Finds the half-width L that holds the Anderson–Rubin set, and compares it with the usual one.

            L² = (q_far − ξ)² + z² max(V_scores − Var(ξ), 0)

        q_far is the end of the set that is farther from ξ. The second term is the noise of the first observations.

        Args:
            dr: The scores of PO-DR.
            mql: The scores of PO-MQL.
            slopes: Per-episode scores whose mean is κ.
            possible: The range of values that the logged rewards allow. L never reaches past its farther end.
        """
        corrections = Scores(dr.values - mql.values, dr.cluster)
        line = _CorrectionLine.of(corrections, slopes)
        variance = dr.variance()

        # An unbounded set holds every possible value.
        value = float(dr.values.mean())
        lowest, highest = possible
        half_width = max(value - lowest, highest - value)
        if line.f_statistic > THRESHOLDS.weak_f:
            first_values_variance = max(variance.scores - line.correction_variance, 0.0)
            needed = math.sqrt(line.distance_to_far_end() ** 2 + Z_95**2 * first_values_variance)
            half_width = min(half_width, needed)

        usual_half_width = Z_95 * math.sqrt(variance.total)
        widening = max(1.0, half_width / usual_half_width) if usual_half_width else 1.0
        return cls(line.slope, line.f_statistic, widening)


@dataclass(frozen=True)
class _CorrectionLine:
    """The line ξ − κ q, with the sampling noise of its two coefficients."""

    correction: float  # ξ
    slope: float  # κ
    correction_variance: float  # Var(ξ)
    slope_variance: float  # Var(κ)
    covariance: float  # Cov(ξ, κ)

    @classmethod
    def of(cls, corrections: Scores, slopes: Scores) -> "_CorrectionLine":
        matrix = covariance([corrections, slopes])
        return cls(
            correction=float(corrections.values.mean()),
            slope=float(slopes.values.mean()),
            correction_variance=float(matrix[0, 0]),
            slope_variance=float(matrix[1, 1]),
            covariance=float(matrix[0, 1]),
        )

    @property
    def f_statistic(self) -> float:
        """F = κ² / Var(κ). A negative slope counts as none."""
        return min(max(self.slope, 0.0) ** 2 / max(self.slope_variance, 1e-300), LARGEST_F)

    def distance_to_far_end(self) -> float:
        """|q_far − ξ|, for an F at which the Anderson–Rubin set is bounded."""
        inflation = self.f_statistic / (self.f_statistic - THRESHOLDS.weak_f + Z_95**2)
        inflated_variance = self.slope_variance * inflation
        inflated_covariance = self.covariance * math.sqrt(inflation)

        # The set's ends are the roots of (ξ − κ q)² − z² Var(ξ − κ q) = a q² − 2 b q + c.
        a = self.slope**2 - Z_95**2 * inflated_variance
        b = self.correction * self.slope - Z_95**2 * inflated_covariance
        c = self.correction**2 - Z_95**2 * self.correction_variance
        centre = b / a
        radius = math.sqrt(max(b**2 - a * c, 0.0)) / a
        return abs(centre - self.correction) + radius


@torch.no_grad()
def along_the_weak_direction(posterior: Posterior, start: Tensor, held_out: Batch) -> tuple[Tensor, float]:
    """What adding d = C ν / (νᵀ C ν) to θ changes on a fold's held-out episodes. C is the posterior covariance.

    The slope κ is the weighted fall of the residuals, per unit of value added.

    Args:
        start: [1, p], which is ν: what each coefficient adds to the value on the training episodes.

    Returns:
        What d takes from each transition's residual δ [n], and what it adds to the weighted first values.
    """
    fit = posterior.proximal
    linear = posterior.linear
    _, by_prior = fit.influence(start)
    direction = fit.prior * by_prior[0]  # C ν
    direction = direction / (start[0] @ direction).clamp(min=1e-300)

    # δ is affine in θ. So its change is the residual of the bridge whose coefficients are d, with no rewards.
    bridge = ValueBridge(linear.basis, as_head(direction, linear.basis, held_out), 0.0, 1.0, linear.form)
    values = in_chunks(bridge, held_out.observation, held_out.pi, rows=used_rows(held_out).nonzero()[:, 0])
    unrewarded = without_columns(replace(held_out, reward=torch.zeros_like(held_out.reward))).compact()
    first_values = unrewarded.over_actions(values[unrewarded.start], unrewarded.start)
    return -residual(unrewarded, values), float(unrewarded.start_weight @ first_values)
