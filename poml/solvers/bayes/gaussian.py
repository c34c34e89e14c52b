"""The Gaussian posterior of the value bridge's last layer θ [p], given the moments r − Mθ ≈ 0 [m] and a prior.

With S the moments' standardiser, and θ = θ₀ + Pε under the prior, the posterior mean minimises

    ‖S (r − Mθ)‖² + ‖ε‖².

That is regularised two-stage least squares. With the posterior covariance C and the gain G,

    C = ((PPᵀ)⁻¹ + MᵀSᵀSM)⁻¹,    G = C MᵀSᵀS,    θ̂ = θ₀ + G (r − Mθ₀).

The weight bridge is its dual, ω̂ = Gᵀν. The code works in ε [k], where it is a ridge regression on B = SMP.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from poml.errors import require
from poml.solvers.bayes.system import System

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
    of_prior: Tensor  # F (I − GM) P [f, k]


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A linear system and a Gaussian prior on its θ, with the posterior that they give."""

    system: System
    whitener: Tensor  # W [m, m]: see `whitener_of`
    centre: Tensor  # θ₀ [p]
    prior: Tensor  # P [p, k]
    noise: float  # σ², the residuals' variance

    @cached_property
    def standardiser(self) -> Tensor:
        """S = √(n/σ²) W [m, m], which takes the moments to units of their noise."""
        return self.whitener * math.sqrt(self.system.size / self.noise)

    @cached_property
    def design(self) -> Tensor:
        """B = SMP [m, k], the design matrix of the ridge regression for ε."""
        return self.standardiser @ self.system.cross @ self.prior

    @cached_property
    def root(self) -> Tensor:
        """The lower Cholesky factor [k, k] of I + BᵀB, which is the posterior precision of ε."""
        return precision_root(self.design.T @ self.design)

    def moments(self, coefficients: Tensor) -> Tensor:
        """The standardised moments S (r − Mθ) [m], at coefficients θ [p]."""
        return self.standardiser @ (self.system.reward - self.system.cross @ coefficients)

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean θ̂ = θ₀ + Pε̂ [p], where ε̂ = (I + BᵀB)⁻¹ Bᵀ S (r − Mθ₀)."""
        right_side = self.design.T @ self.moments(self.centre)
        epsilon = torch.cholesky_solve(right_side[:, None], self.root)[:, 0]
        return self.centre + self.prior @ epsilon

    def influence(self, functionals: Tensor) -> Influence:
        """How the moments' noise and the prior's error move linear functionals F [f, p] of the posterior mean."""
        solved = torch.cholesky_solve((functionals @ self.prior).T, self.root)  # (I + BᵀB)⁻¹ PᵀFᵀ
        return Influence(of_moments=(self.design @ solved).T @ self.standardiser, of_prior=solved.T)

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
