"""The Gaussian posterior of the value bridge's last layer θ [p], given the moments r − Mθ ≈ 0 [m] and a prior.

With S the moments' standardiser, and θ = θ₀ + Pε under the prior, the posterior mean minimises

    ‖S (r − Mθ)‖² + ‖ε‖².

That is regularised two-stage least squares. With the posterior covariance C and the gain G,

    C = ((PPᵀ)⁻¹ + MᵀSᵀSM)⁻¹,    G = C MᵀSᵀS,    θ̂ = θ₀ + G (r − Mθ₀).

The weight bridge is its dual, ω̂ = Gᵀν. The code works in ε [p], where it is a ridge regression on B = SMP.

A moment's square holds the moment's own noise too, which pulls weak instruments toward the naive answer. So a share
of that noise is taken out of the square, as in jackknife instrumental variables: see `Gaussian.normal`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from poml.errors import require
from poml.solvers.bayes.system import System
from poml.solvers.calibration import PRIOR

JITTER = 1e-12  # the share by which a diagonal is raised before a Cholesky factorisation
ROUNDING = 1e-4  # chunks are multiplied in float32, so a smaller penalty would be rounding noise
SINGULAR = (
    "A bridge's linear system is singular: the target policy takes no action that the log took, or the data are too "
    "large for floating point. Check the policy, rescale the data, or raise solver.ridge."
)


class Influence(NamedTuple):
    """The two terms in the error of linear functionals F [f, p] of the posterior mean, if the truth is θ = θ₀ + Pε:

    F (θ̂ − θ) = FG (r − Mθ) − F (I − GM) P ε.
    """

    of_moments: Tensor  # FG [f, m]. For F = νᵀ, these are the weight bridge's coefficients ω̂
    of_prior: Tensor  # F (I − GM) P [f, p]


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A linear system and a Gaussian prior on its θ, with the posterior that they give."""

    system: System
    whitener: Tensor  # W [m, m]: see `whitener_of`
    centre: Tensor  # θ₀ [p]
    prior: Tensor  # the diagonal of P [p]
    noise: float  # σ², the residuals' variance
    own_noise: Tensor | None = None  # [p + 1, p + 1]: see `with_own_noise`

    @cached_property
    def standardiser(self) -> Tensor:
        """S = √(n/σ²) W [m, m], which takes the moments to units of their noise."""
        return self.whitener * math.sqrt(self.system.size / self.noise)

    @cached_property
    def design(self) -> Tensor:
        """B = SMP [m, p], the design matrix of the ridge regression for ε."""
        return self.standardiser @ self.system.cross * self.prior

    @cached_property
    def root(self) -> Tensor:
        """The lower Cholesky factor [p, p] of I + BᵀB, less the own noise, which is the posterior precision of ε."""
        return precision_root(self.normal[:-1, :-1].clone())

    @cached_property
    def normal(self) -> Tensor:
        """The normal equations [p + 1, p + 1]: [B, b]ᵀ[B, b] − κN, with b = S (r − Mθ₀), and N the own noise in ε.

        κ is `PRIOR.noise_share`. As in LIML, it is lowered if N exceeds the objective in any direction, so that the
        objective keeps at least the other share of its curvature.
        """
        joint = torch.cat([self.design, self.moments(self.centre)[:, None]], 1)
        normal = joint.T @ joint
        if self.own_noise is None:
            return normal
        from_epsilon = torch.block_diag(self.prior.diag(), self.prior.new_ones(1, 1))
        from_epsilon[:-1, -1] = -self.centre
        noise = from_epsilon.T @ self.own_noise @ from_epsilon
        of_prior = torch.nn.functional.pad(torch.ones_like(self.prior), (0, 1), value=1e-9).diag()
        whitener = inverse_root(cholesky(normal + of_prior))
        largest = float(torch.linalg.eigvalsh(whitener @ noise @ whitener.T)[-1])
        return normal - PRIOR.noise_share / max(largest, 1.0) * noise

    def moments(self, coefficients: Tensor) -> Tensor:
        """The standardised moments S (r − Mθ) [m], at coefficients θ [p]."""
        return self.standardiser @ (self.system.reward - self.system.cross @ coefficients)

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean θ̂ = θ₀ + Pε̂ [p], where ε̂ solves the `normal` equations."""
        right_side = self.normal[:-1, -1]
        epsilon = torch.cholesky_solve(right_side[:, None], self.root)[:, 0]
        return self.centre + self.prior * epsilon

    def influence(self, functionals: Tensor) -> Influence:
        """How the moments' noise and the prior's error move linear functionals F [f, p] of the posterior mean."""
        solved = torch.cholesky_solve((functionals * self.prior).T, self.root)  # (I + BᵀB)⁻¹ PᵀFᵀ
        return Influence(of_moments=(self.design @ solved).T @ self.standardiser, of_prior=solved.T)

    def with_own_noise(self, deviations: Tensor) -> "Gaussian":
        """A copy that knows the moments' own noise, from what independent blocks of episodes add to [M, r].

        With those `deviations` D_b [blocks, m, p + 1] from their mean, the noise in ‖S (r − Mθ)‖² is on average
        Σ_b ‖S D_b (−θ, 1)‖². `own_noise` is the matrix of that quadratic form.
        """
        standardised = (self.standardiser.to(deviations) @ deviations).flatten(0, 1)
        return replace(self, own_noise=(standardised.T @ standardised).double())

    def with_fitted_noise(self, least_noise: float) -> "Gaussian":
        """A copy whose σ² is the variance of the residuals at the posterior mean, and at least `least_noise`.

        Standardised moments should have a mean square of at most 1. If θ̂ leaves more, σ² is raised to explain that.
        """
        residual_variance = self.system.noise(self.mean)
        misfit = float(self.moments(self.mean).square().mean()) * self.noise
        return replace(self, noise=max(residual_variance, least_noise, misfit))


def whitener_of(system: System, penalties: Tensor, lam: float) -> Tensor:
    """The lower triangular W [m, m] with WᵀW = (λΣ + μD/n)⁻¹, where `penalties` [m] is the diagonal of μD."""
    gram = lam * system.gram
    gram.diagonal().add_(penalties / system.size + ROUNDING * gram.diagonal())
    return inverse_root(cholesky(gram))


def precision_root(gram: Tensor) -> Tensor:
    """The lower Cholesky factor of I + `gram`. It adds the identity to `gram` in place."""
    gram.diagonal().add_(1)
    return cholesky(gram)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular L with LLᵀ = `matrix`. A singular matrix raises an error that the user can act on."""
    root, singular = torch.linalg.cholesky_ex(matrix + (JITTER * matrix.diagonal()).diag())
    require(not singular and root.isfinite().all(), SINGULAR)
    return root


def inverse_root(root: Tensor) -> Tensor:
    """L⁻¹, for a lower triangular L."""
    return torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
