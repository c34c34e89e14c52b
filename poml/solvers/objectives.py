"""What each bridge minimises: its minimax loss, and the penalty that the prior stands for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.adversaries import FeatureAdversary
from poml.bases.features import Basis
from poml.errors import require
from poml.losses import Adversary, Loss, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch, Pair
from poml.solvers.posterior import Posterior, cholesky, inverse_root
from poml.solvers.sides import VALUE, Side
from poml.solvers.system import as_head, flat

HIDDEN_PRECISION = 1000.0  # of the prior on how far each hidden parameter moves from the warm-up's
WEIGHT_UNITS = 100.0  # the weights' objective is the estimate's mean squared error, and its least counts as so many


@dataclass(frozen=True, eq=False)
class Objective:
    """With a prior, it is twice a negative log posterior, over `unit`."""

    side: Side
    bridge: Bridge
    minimax_loss: Loss
    adversary: Adversary
    unit: float  # divides the loss, so that the optimiser sees numbers near 1 whatever the rewards' size
    penalty: Callable[[], Tensor | float] = lambda: 0.0
    material: float = 0.0  # a smaller fall of the objective is no progress

    def loss(self, pair: Pair) -> Tensor:
        loss = self.minimax_loss(self.bridge, pair, self.adversary)
        require(
            isinstance(loss, Tensor) and loss.ndim == 0 and (loss.requires_grad or not torch.is_grad_enabled()),
            f"The {self.side} loss must be a tensor of one number that depends on the bridge. Check your own loss "
            "or adversary for a missing sum, or for a detach.",
        )
        return loss / self.unit

    @torch.no_grad()
    def against(self, adversary: Adversary, data: Batch) -> "Objective":
        """Another adversary has its own units. It is scaled to start at the same loss, so that the penalty fits."""
        sample = Pair(*[data.subsample(2048).compact()] * 2)
        loss = po_mql_loss if self.side is VALUE else po_mwl_loss
        ours, theirs = (float(loss(self.bridge, sample, each)) for each in (self.adversary, adversary))
        return replace(self, adversary=adversary, unit=self.unit * (theirs / ours if min(ours, theirs) > 0 else 1))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """With frozen hidden layers, an objective is ‖moments‖² + ‖penalty (θ − centre)‖² in the last layer θ."""

    centre: Tensor
    penalty: Tensor
    root: Tensor  # of half the curvature
    excess: float  # of the objective at the centre, over its least
    chance: float  # how much of the objective is one unit of noise


def under_the_prior(
    side: Side, basis: Basis, tests: Basis, loss: Loss, posterior: Posterior, start: Tensor, batch_size: int | None
) -> Objective:
    """A bridge at the prior's centre. It trains in coordinates that even out the objective's curvature.

    The moments that carry the return are slow: they curve (1−γ)² as much as others. `start` [1, θ] is
    what the weights must balance.
    """
    linear, problem = posterior.linear, posterior.linear.problem
    quadratic = _of_value(posterior) if side is VALUE else _of_weight(posterior, start)
    unit = max(quadratic.excess, quadratic.chance)
    # A minibatch says little about the directions that all rows barely determine, so those are stretched less.
    extra = max(problem.size / (batch_size or math.inf) - 1, 0) * quadratic.penalty.T @ quadratic.penalty
    root = cholesky(quadratic.root @ quadratic.root.T + extra)
    head = as_head(root.T @ quadratic.centre / unit**0.5, basis, problem)
    bridge = (
        ValueBridge(basis, head, linear.level, 1.0, linear.form)
        if side is VALUE
        else WeightBridge(basis, head, 0.0, 1.0, False)
    )
    order = _head_order(head.numel(), basis, problem)
    bridge.preconditioner = (inverse_root(root) * unit**0.5)[order][:, order][None]
    bridge.hidden.thaw()
    began = [(each, each.detach().clone()) for each in basis.parameters() if each.requires_grad]

    def penalty() -> Tensor:
        moved = sum((now - then).square().sum() for now, then in began if now.requires_grad)
        last = (quadratic.penalty @ (flat(bridge.coefficients) - quadratic.centre)).square().sum()
        return (last + HIDDEN_PRECISION * quadratic.chance * moved) / unit

    return Objective(side, bridge, loss, adversary_of(side, tests, posterior), unit, penalty, quadratic.chance / unit)


def adversary_of(side: Side, tests: Basis, posterior: Posterior) -> FeatureAdversary:
    """It measures the value moment in units of its noise, and the weight moment by the prior."""
    if side is VALUE:
        return FeatureAdversary(tests, 2 * posterior.of_value.standardiser[None])
    linear, prior = posterior.linear, posterior.dual.prior
    return FeatureAdversary(tests, 2 * prior[_head_order(len(prior), tests, linear.problem)].T[None], linear.form)


def settled(bridge: Bridge, basis: Basis) -> Bridge:
    """A copy over `basis`, with any preconditioner multiplied in."""
    head, rest = bridge.coefficients.detach().clone(), (bridge.level, bridge.scale)
    if isinstance(bridge, ValueBridge):
        return ValueBridge(basis, head, *rest, bridge.form)
    return WeightBridge(basis, head, *rest, bool(bridge.positive))


def _head_order(size: int, basis: Basis, problem: Batch) -> Tensor:
    return as_head(torch.arange(size, device=problem.row.device), basis, problem).flatten()


def _of_value(posterior: Posterior) -> Quadratic:
    fit = posterior.of_value
    penalty, slopes = inverse_root(cholesky(fit.prior @ fit.prior.T)), fit.standardiser @ fit.system.cross
    root = cholesky(slopes.T @ slopes + penalty.T @ penalty)
    return Quadratic(fit.centre, penalty, root, float((root.T @ (fit.mean - fit.centre)).square().sum()), 1.0)


def _of_weight(posterior: Posterior, start: Tensor) -> Quadratic:
    """The imbalance times the prior is the squared bias, and the penalty is the variance."""
    fit = posterior.dual
    penalty, slopes = inverse_root(fit.standardiser).T, fit.system.cross @ fit.prior
    root = cholesky(slopes @ slopes.T + penalty.T @ penalty)
    best, bias = (each[0] for each in fit.influence(start))
    least = float(bias.square().sum() + (penalty @ best).square().sum())
    return Quadratic(
        torch.zeros_like(best), penalty, root, float((root.T @ best).square().sum()), least / WEIGHT_UNITS or 1.0
    )
