"""The prior as parts for the training loop: a bridge at its centre, an adversary, a penalty and a preconditioner.

With frozen hidden layers, both objectives are quadratics in the last layer, whose minima are the closed forms of
`gaussian.py`. With r − Mθ the value moments, S their standardiser, and θ₀ and PPᵀ the prior's centre and covariance:

    value    ‖S (r − Mθ)‖²  +  (θ − θ₀)ᵀ (PPᵀ)⁻¹ (θ − θ₀)
    weight   ‖Pᵀ (ν − Mᵀω)‖²  +  ‖S⁻ᵀ ω‖²

The first term of each is the minimax loss against a feature adversary, and the second is the penalty. The penalty
also holds the hidden layers near the warm-up's, and takes out the moments' own noise. That term is concave, so it
enters by its tangent at the closed form. The objective then stays convex under any loss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.adversaries import FeatureAdversary
from poml.bases.basis import Basis
from poml.losses import Loss, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.bayes.gaussian import cholesky, inverse_root
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import as_head, flat
from poml.solvers.sides import VALUE, Side
from poml.solvers.training.batches import Batches
from poml.solvers.training.exact_anchor import ExactAnchor
from poml.solvers.training.objectives import Objective
from poml.solvers.training.stiffness import LARGEST_SHARE, bearable_share

HIDDEN_PRECISION = 10.0  # of the prior on how far each hidden parameter moves from the warm-up's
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


def under_the_prior(
    side: Side,
    data: Batch,
    basis: Basis,
    tests: Basis,
    loss: Loss,
    posterior: Posterior,
    batches: Batches,
    warmed_up: Basis | None = None,
    exact: bool = False,
) -> Objective:
    """A new bridge over `basis`, and what it minimises against test functions over `tests`.

    Its last layer trains in coordinates that even out the curvature. Without that, the moments that carry the return
    would be slow: they curve (1−γ)² as much as others.

    Args:
        warmed_up: The frozen basis behind the posterior. With it, the bridge starts at the prior's centre. Without,
            it is an encoder that trains, and the last layer starts at its closed form.
        exact: Whether to anchor on the posterior's own system, which suits poml's losses: see exact_anchor.py.
    """
    linear = posterior.linear
    minibatches = 1 if exact else batches.count  # an exact anchor is as good as all rows
    if side is VALUE:
        quadratic = _value_quadratic(posterior, minibatches)
    else:
        nu = linear.starts(data.start_weight[:, None], data)
        quadratic = _weight_quadratic(posterior, nu, minibatches)
    # In this unit, the bridge starts 1 away from the minimum, or less if that is within the noise.
    distance = float((quadratic.root.T @ (quadratic.minimum - quadratic.centre)).square().sum())
    unit = max(distance, quadratic.negligible)

    # The trained parameter is head = rootᵀθ / √unit, and the preconditioner takes it back to θ.
    order = _head_order(len(quadratic.centre), basis, data)
    preconditioner = (inverse_root(quadratic.root) * unit**0.5)[order][:, order][None]

    def bridge_over(features: Basis, theta: Tensor) -> Bridge:
        head = as_head(quadratic.root.T @ theta / unit**0.5, basis, data)
        bridge: Bridge
        if side is VALUE:
            bridge = ValueBridge(features, head, linear.level, 1.0, linear.form)
        else:
            bridge = WeightBridge(features, head, 0.0, 1.0, False)
        bridge.preconditioner = preconditioner
        return bridge

    # A feature adversary's loss is ¼ ‖whitener · moments‖², hence the factors 2.
    if side is VALUE:
        adversary = FeatureAdversary(tests, 2 * quadratic.whitener[None])
    else:
        test_order = _head_order(quadratic.whitener.shape[1], tests, data)
        adversary = FeatureAdversary(tests, 2 * quadratic.whitener[None, :, test_order], linear.form)

    def objective_at(theta: Tensor, loss: Loss, anchored_on: Basis | None) -> Objective:
        bridge = bridge_over(basis, theta)
        anchor = None
        if anchored_on is not None:
            twin = bridge_over(anchored_on, theta)
            twin.head = bridge.head
            anchor = ExactAnchor(loss, adversary, twin, lambda: quadratic.moments(flat(bridge.coefficients)))
        penalty = _penalty_of(bridge, quadratic, unit)
        return Objective(side, data, bridge, loss, adversary, unit, batches, penalty, quadratic.steepest, anchor)

    if warmed_up is None:
        return replace(objective_at(quadratic.minimum, loss, None), hidden_share=LARGEST_SHARE)
    share = bearable_share(objective_at(quadratic.minimum, po_mql_loss if side is VALUE else po_mwl_loss, warmed_up))
    return replace(objective_at(quadratic.centre, loss, warmed_up if exact else None), hidden_share=share)


def _penalty_of(bridge: Bridge, quadratic: Quadratic, unit: float) -> Callable[[], Tensor]:
    """The prior's term on the last layer, plus a Gaussian prior on the hidden layers around their present values."""
    hidden = [parameter for parameter in bridge.basis.parameters() if parameter.requires_grad]
    warmed_up = _as_vector(hidden, bridge.head).detach()
    tilt = quadratic.tilt

    def penalty() -> Tensor:
        correction = flat(bridge.coefficients) - quadratic.centre
        of_last_layer = (quadratic.penalty @ correction).square().sum() + tilt @ correction
        hidden_distance = (_as_vector(hidden, bridge.head) - warmed_up).square().sum()
        of_hidden_layers = HIDDEN_PRECISION * quadratic.negligible * hidden_distance
        return (of_last_layer + of_hidden_layers) / unit

    return penalty


def _value_quadratic(posterior: Posterior, minibatches: float) -> Quadratic:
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


def _weight_quadratic(posterior: Posterior, nu: Tensor, minibatches: float) -> Quadratic:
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


def _head_order(size: int, basis: Basis, problem: Batch) -> Tensor:
    """For each entry of a bridge's head, its place among the coefficients θ."""
    return as_head(torch.arange(size, device=problem.row.device), basis, problem).flatten()


def _as_vector(parameters: list[torch.nn.Parameter], like: Tensor) -> Tensor:
    """All the parameters end to end. With none, it is an empty vector of the type and device of `like`."""
    if not parameters:
        return like.new_zeros(0)
    return torch.cat([parameter.flatten() for parameter in parameters])
