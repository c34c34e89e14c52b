"""The objectives of the two last layers under the prior.

With frozen hidden layers, both objectives are quadratics in the last layer, whose minima are the closed forms of
`gaussian.py`. With r − Mθ the value moments, S their standardiser, and θ₀ and PPᵀ the prior's centre and covariance:

    value    ‖S (r − Mθ)‖²  +  (θ − θ₀)ᵀ (PPᵀ)⁻¹ (θ − θ₀)
    weight   ‖Pᵀ (ν − Mᵀω)‖²  +  ‖S⁻ᵀ ω‖²

The first term of each is the minimax loss against a feature adversary, and the second is the penalty. A third takes out
the moments' own noise. It is concave, so it enters by its tangent at the closed form, the tilt. The objective then
stays convex under any loss.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.solvers.bayes.gaussian import cholesky, inverse_root
from poml.solvers.bayes.posterior import Posterior

WEIGHT_UNITS = 20.0  # the variance of the best weights is so many times a negligible change of their objective
# How far each bridge slows down where minibatches are noisy.
VALUE_DAMPING = 0.2
WEIGHT_DAMPING = 30.0
SMALL_BATCH = 1000  # transitions; the curvature of a smaller minibatch strays far from its mean
WEIGHT_CURVATURE = 2.0  # on noisy minibatches, the weights' preconditioner allows for twice their largest curvature


@dataclass(frozen=True, eq=False)
class Quadratic:
    """An objective of a last layer θ [p]: ‖whitener · (offset − slopes θ)‖² + ‖penalty (θ − centre)‖², and a tilt."""

    whitener: Tensor  # [·, moments]
    offset: Tensor  # [moments]
    slopes: Tensor  # [moments, p]
    centre: Tensor  # [p]
    penalty: Tensor  # [·, p]
    root: Tensor  # [p, p]: the last layer trains in the coordinates rootᵀθ
    minimum: Tensor  # [p]
    negligible: float  # a change in the objective that is too small to matter. It scales the hidden layers' penalty
    steepest: float = 2.0  # see `Objective`

    def moments(self, theta: Tensor) -> Tensor:
        """The whitened moments on all rows, under the warm-up's hidden layers."""
        return self.whitener @ (self.offset - self.slopes @ theta)

    @property
    def tilt(self) -> Tensor:
        """[p]: the gradient of the own noise's term at the minimum. There it cancels that of the other two."""
        of_moments = -self.slopes.T @ (self.whitener.T @ self.moments(self.minimum))
        return -2 * (of_moments + self.penalty.T @ (self.penalty @ (self.minimum - self.centre)))


def value_quadratic(posterior: Posterior, minibatches: float) -> Quadratic:
    """The value bridge's objective. Its curvature is MᵀSᵀSM + (PPᵀ)⁻¹, and the noise of a minibatch's M adds to that.

    With K minibatches, m effective test functions, regressors x and residual variance σ², it adds (K−1) m E[xxᵀ] / σ².
    The preconditioner allows for a share of that, and the optimiser's momentum for the rest.
    """
    fit = posterior.of_value
    system = fit.system
    penalty = (1 / fit.prior).diag()
    slopes = fit.standardiser @ system.cross
    curvature = slopes.T @ slopes + penalty.T @ penalty

    effective_tests = float(((fit.whitener @ system.gram) * fit.whitener).sum())
    regressors = system.sample[:, :-1]
    from_minibatches = (minibatches - 1) * effective_tests * regressors.T @ regressors / fit.noise
    damping = VALUE_DAMPING * max(1.0, SMALL_BATCH * minibatches / len(posterior.linear.problem))
    root = cholesky(curvature + damping * from_minibatches)
    return Quadratic(fit.standardiser, system.reward, system.cross, fit.centre, penalty, root, fit.mean, negligible=1.0)


def weight_quadratic(posterior: Posterior, nu: Tensor, minibatches: float) -> Quadratic:
    """The weight bridge's objective for ν [1, p], equalised so that minibatches can minimise it.

    With the singular value decomposition SMP = U diag(s) Vᵀ, b = VᵀPᵀν and a = UᵀS⁻ᵀω, the objective is

        Σⱼ (bⱼ − sⱼaⱼ)² + aⱼ².

    Its curvatures sⱼ² + 1 span many orders of magnitude. Each term has its own aⱼ, so a factor on it keeps the
    minimum where it is. The factor cⱼ / (sⱼ² + 1) gives it the curvature

        cⱼ = (sⱼ² + 1) / (sⱼ² + 1 + WEIGHT_DAMPING · nⱼ),

    where nⱼ is the variance that a minibatch adds to sⱼ. That is 1 for a moment that the weights can clearly meet, and
    near 0 for one that would only add noise to the gradient.
    """
    fit = posterior.dual
    u, singular, v_transposed = torch.linalg.svd(fit.design, full_matrices=False)
    regressors = fit.system.sample[:, :-1] @ (v_transposed * fit.prior).T
    from_minibatches = (minibatches - 1) * regressors.square().sum(0) / fit.noise
    curvature = (singular**2 + 1) / (singular**2 + 1 + WEIGHT_DAMPING * from_minibatches)
    root_factor = (curvature / (singular**2 + 1)).sqrt()[:, None]

    to_unit_variance = inverse_root(fit.standardiser).T  # S⁻ᵀ
    omega = fit.influence(nu).of_moments[0]  # the closed form ω̂
    variance = float((to_unit_variance @ omega).square().sum())
    negligible = variance / WEIGHT_UNITS
    if negligible == 0:  # it may serve as a unit, so it must be above 0
        negligible = 1.0
    allowance = WEIGHT_CURVATURE if minibatches > 1 else 1.0
    return Quadratic(
        whitener=root_factor * v_transposed * fit.prior,
        offset=nu[0],
        slopes=fit.system.cross.T,
        centre=torch.zeros_like(omega),
        penalty=(root_factor * u.T) @ to_unit_variance,
        root=to_unit_variance.T * allowance**0.5,
        minimum=omega,
        negligible=negligible,
        steepest=2 / allowance,
    )
