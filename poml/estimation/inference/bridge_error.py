"""The errors behind V_sampling, V_prior and V_rare, which the spread of the scores does not show.

PO-DR is linear in the value bridge's coefficients θ. So the fitted bridge θ̂ moves it by

    Δᵀ (θ̂ − θ_true),

where the imbalance Δ is the weights' moment ν − Mᵀω̂ on the held-out episodes, in units of the value. Perfect weights
have Δ = 0, which is double robustness. The closed form θ̂ = θ₀ + G (r − M θ₀), with the gain G, splits the error in two:

    θ̂ − θ_true = G (r − M θ_true) − (I − G M) (θ_true − θ₀).

The first term is the noise of the training episodes, and gives V_sampling. The second is what the prior holds back,
and gives V_prior. This file gives each as a vector of `Errors`, which `Scores.variance` turns into a variance.

In shapes, there are p coefficients and m test functions.
"""

import math
from dataclasses import dataclass, replace
from zlib import crc32

import torch
from torch import Tensor

from poml.data.episodes import Array
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.sampling import Batch
from poml.sampling.summaries import sums_by
from poml.solvers.bayes.gaussian import Gaussian
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.calibration import INTERVAL, THRESHOLDS


@dataclass(frozen=True, eq=False)
class BridgeError:
    """The error θ̂ − θ_true of one fold's value bridge at one step. Call it with Δ for the error of an estimate."""

    fit: Gaussian  # the posterior of θ, whose gain is G
    moments: Tensor  # [BLOCKS, m]: m_B, what each block of training episodes adds to the value moments
    prior_draws: Tensor  # [p, BLOCKS]: draws of ε, divided by √BLOCKS

    @classmethod
    def of(cls, posterior: Posterior, moments: Tensor) -> "BridgeError":
        """The error of a posterior's mean, if the truth is drawn from the prior before its narrowing."""
        draws = _fixed_draws(posterior.groups).to(moments) / posterior.narrowing[:, None]
        return cls(posterior.proximal, moments, draws)

    def __call__(self, imbalance: Tensor) -> Errors:
        """The errors [estimates, BLOCKS] of some estimates, from their imbalances Δ [estimates, p].

        sampling:  β_B = Δᵀ G m_B        for each block B
        prior:     Δᵀ (I − G M) P ε      for each draw of ε
        """
        by_moments, by_prior = self.fit.influence(imbalance)
        return Errors((by_moments @ self.moments.T).cpu().numpy(), (by_prior @ self.prior_draws).cpu().numpy())

    def penalty_shift(self, imbalance: Tensor, tightness: float) -> Tensor:
        """How far the prior holds PO-DR back. See `slack_for_prior`.

        Args:
            imbalance: [p], which is Δ.
            tightness: That of the solver's settings. The looser prior is never narrower than the default.

        Returns:
            [1 + BLOCKS]. First comes PO-DR minus PO-DR under a far looser prior, and then how each block moves that.
        """
        loose = replace(self.fit, prior=self.fit.prior * max(THRESHOLDS.looser, tightness))
        shift = imbalance @ (self.fit.mean - loose.mean)
        by_moments, _ = self.fit.influence(imbalance[None])
        by_moments_if_loose, _ = loose.influence(imbalance[None])
        by_block = (by_moments - by_moments_if_loose) @ self.moments.T
        return torch.cat([shift[None], by_block[0]])


def _fixed_draws(groups: list[str]) -> Tensor:
    """Standard normals [coefficients, BLOCKS], divided by √BLOCKS so that a sum of squares over the draws is a mean.

    They are seeded by the name of each coefficient's group alone. A wrong prior is as wrong in every fold, repeat and
    step, and with the same draws its error does not average out.
    """
    draws = torch.empty(len(groups), BLOCKS, dtype=torch.float32)
    for name in dict.fromkeys(groups):
        rows = [row for row, group in enumerate(groups) if group == name]
        generator = torch.Generator().manual_seed(crc32(name.encode()))
        draws[rows] = torch.randn(len(rows), BLOCKS, generator=generator, dtype=torch.float32)
    return draws / math.sqrt(BLOCKS)


def rare_events(whole: Batch, mass: Tensor, residuals: Tensor, groups: Tensor) -> Array:
    """The errors behind V_rare.

    A rare reward may not yet have met a large weight, and then the scores look calmer than they are. So a few such
    meetings are added: as many as make the interval of no success in N trials reach 3 / N, which is the rule of three.
    With δ the value bridge's residuals, and sums over the transitions,

        V_rare ≈ unseen_events · (Σ W⁴ / Σ W²) · (Σ δ⁴ / Σ δ²).

    Args:
        whole: All n transitions.
        mass: [n], which is W: what each transition's residual counts for in the estimate.
        residuals: [n], which is δ.
        groups: [episodes, groups], a mask of everyone and then of each subgroup.

    Returns:
        [groups, BLOCKS]. The squared length of a row is about that group's V_rare.
    """
    # A block's entry is Σ ±W² / √(Σ W²). Under random signs the cross terms cancel, which leaves Σ W⁴ / Σ W² as the
    # squared length. The signs are the same for every policy, so that a difference stays paired.
    signs = torch.randint(2, mass.shape, generator=torch.Generator().manual_seed(0)).to(mass) * 2 - 1
    episodes = len(groups)
    squares = sums_by(whole.episode, mass.square(), episodes)
    signed_squares = sums_by(whole.episode, signs * mass * mass.abs(), episodes)
    block = torch.arange(episodes, device=mass.device) % BLOCKS

    large_weights = []
    for members in groups.T:
        norm = (squares @ members.double()).clamp(min=1e-300).sqrt()
        large_weights.append(sums_by(block, signed_squares * members, BLOCKS) / norm)
    errors = torch.stack(large_weights) * _typical_large(residuals) * math.sqrt(INTERVAL.unseen_events)
    return errors.cpu().numpy()


def _typical_large(residuals: Tensor) -> float:
    """√(Σ δ⁴ / Σ δ²), for residuals δ less their mean."""
    centred = residuals - residuals.mean()
    largest = float(centred.abs().max()) or 1.0
    scaled = centred / largest  # keeps the fourth power finite
    return largest * math.sqrt(float(scaled.pow(4).sum() / scaled.square().sum().clamp(min=1e-300)))
