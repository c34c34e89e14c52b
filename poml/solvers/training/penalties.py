"""The prior as parts for the training loop: a bridge at its centre, an adversary, a penalty and a preconditioner.

quadratics.py has the mathematics. The penalty also holds the hidden layers near the warm-up's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from poml.adversaries import FeatureAdversary
from poml.bases.basis import Basis
from poml.losses import Loss, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.bayes.gaussian import inverse_root
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import as_head, flat
from poml.solvers.sides import VALUE, Side
from poml.solvers.training.batches import AnchoredBatches, Batches
from poml.solvers.training.exact_anchor import ExactAnchor
from poml.solvers.training.objectives import Objective
from poml.solvers.training.quadratics import Quadratic, value_quadratic, weight_quadratic
from poml.solvers.training.stiffness import bearable_share

HIDDEN_PRECISION = 10.0  # of the prior on how far each hidden parameter moves from the warm-up's


def under_the_prior(
    side: Side,
    data: Batch,
    basis: Basis,
    tests: Basis,
    loss: Loss,
    posterior: Posterior,
    batches: Batches,
    warmed_up: Basis,
    own_adversary: bool = False,
    start_solved: bool = False,
) -> Objective:
    """A new bridge over `basis`, and what it minimises against test functions over `tests`.

    Args:
        warmed_up: The frozen basis behind the posterior, from which `basis` trains on.
        own_adversary: Whether a user's adversary will replace this one. The posterior does not know its moments.
        start_solved: Whether the last layer starts at the closed form, and not at the prior's centre.
    """

    def layer_for(minibatches: float) -> _LastLayer:
        if side is VALUE:
            quadratic = value_quadratic(posterior, minibatches)
        else:
            nu = posterior.linear.starts(data.start_weight[:, None], data)
            quadratic = weight_quadratic(posterior, nu, minibatches)
        return _LastLayer(side, data, basis, tests, posterior, quadratic, tilted=not own_adversary)

    layer = layer_for(1)  # an exact anchor is as good as all rows
    solved = layer.objective(layer.quadratic.minimum, layer.pomls_loss, batches, warmed_up)
    assert solved.exact_anchor is not None
    is_exact = isinstance(batches, AnchoredBatches) and not own_adversary
    is_exact = is_exact and solved.exact_anchor.suits(loss, batches.example())
    if not is_exact:
        layer = layer_for(batches.count)
    theta = layer.quadratic.minimum if start_solved else layer.quadratic.centre
    objective = layer.objective(theta, loss, batches, warmed_up if is_exact else None)
    return replace(objective, hidden_share=bearable_share(solved))


@dataclass(frozen=True, eq=False)
class _LastLayer:
    """Makes bridges and objectives from a `quadratic`.

    The last layer trains in coordinates that even out the curvature. Without that, the moments that carry the return
    would be slow: they curve (1−γ)² as much as others. The trained parameter is head = rootᵀθ / √unit.
    """

    side: Side
    data: Batch
    basis: Basis
    tests: Basis
    posterior: Posterior
    quadratic: Quadratic
    tilted: bool  # whether the penalty takes out the moments' own noise

    @property
    def pomls_loss(self) -> Loss:
        return po_mql_loss if self.side is VALUE else po_mwl_loss

    @cached_property
    def unit(self) -> float:
        """In this unit, the centre is 1 away from the minimum, or less if that is within the noise."""
        quadratic = self.quadratic
        distance = float((quadratic.root.T @ (quadratic.minimum - quadratic.centre)).square().sum())
        return max(distance, quadratic.negligible)

    @cached_property
    def preconditioner(self) -> Tensor:
        """Takes a head back to θ."""
        order = _head_order(len(self.quadratic.centre), self.basis, self.data)
        return (inverse_root(self.quadratic.root) * self.unit**0.5)[order][:, order][None]

    @cached_property
    def adversary(self) -> FeatureAdversary:
        """Its loss is ¼ ‖whitener · moments‖², hence the factors 2."""
        whitener = self.quadratic.whitener
        if self.side is VALUE:
            return FeatureAdversary(self.tests, 2 * whitener[None])
        order = _head_order(whitener.shape[1], self.tests, self.data)
        return FeatureAdversary(self.tests, 2 * whitener[None, :, order], self.posterior.linear.form)

    def objective(self, theta: Tensor, loss: Loss, batches: Batches, warmed_up: Basis | None = None) -> Objective:
        """That of a new bridge whose last layer is θ. With `warmed_up`, its anchor is exact."""
        quadratic = self.quadratic
        bridge = self._bridge(self.basis, theta)
        anchor = None
        if warmed_up is not None:
            twin = self._bridge(warmed_up, theta)
            twin.head = bridge.head
            anchor = ExactAnchor(
                self.pomls_loss, self.adversary, twin, lambda: quadratic.moments(flat(bridge.coefficients))
            )
        penalty = _penalty_of(bridge, quadratic, self.unit, self.tilted)
        return Objective(
            self.side, self.data, bridge, loss, self.adversary, self.unit, batches, penalty, quadratic.steepest, anchor
        )

    def _bridge(self, basis: Basis, theta: Tensor) -> Bridge:
        head = as_head(self.quadratic.root.T @ theta / self.unit**0.5, basis, self.data)
        linear = self.posterior.linear
        bridge: Bridge
        if self.side is VALUE:
            bridge = ValueBridge(basis, head, linear.level, 1.0, linear.form)
        else:
            bridge = WeightBridge(basis, head, 0.0, 1.0, False)
        bridge.preconditioner = self.preconditioner
        return bridge


def _penalty_of(bridge: Bridge, quadratic: Quadratic, unit: float, tilted: bool) -> Callable[[], Tensor]:
    """The prior's term on the last layer, plus a Gaussian prior on the hidden layers around their present values."""
    hidden = [parameter for parameter in bridge.basis.parameters() if parameter.requires_grad]
    warmed_up = _as_vector(hidden, bridge.head).detach()
    tilt = quadratic.tilt if tilted else torch.zeros_like(quadratic.centre)

    def penalty() -> Tensor:
        correction = flat(bridge.coefficients) - quadratic.centre
        of_last_layer = (quadratic.penalty @ correction).square().sum() + tilt @ correction
        hidden_distance = (_as_vector(hidden, bridge.head) - warmed_up).square().sum()
        of_hidden_layers = HIDDEN_PRECISION * quadratic.negligible * hidden_distance
        return (of_last_layer + of_hidden_layers) / unit

    return penalty


def _head_order(size: int, basis: Basis, problem: Batch) -> Tensor:
    """For each entry of a bridge's head, its place among the coefficients θ."""
    return as_head(torch.arange(size, device=problem.row.device), basis, problem).flatten()


def _as_vector(parameters: list[torch.nn.Parameter], like: Tensor) -> Tensor:
    """All the parameters end to end. With none, it is an empty vector of the type and device of `like`."""
    if not parameters:
        return like.new_zeros(0)
    return torch.cat([parameter.flatten() for parameter in parameters])
