"""What each bridge minimises: its minimax loss, and on a full batch the penalty that the closed form has too."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from poml.errors import require
from poml.losses import Adversary, Loss
from poml.networks import Bridge
from poml.sampling import Batch, Pair
from poml.solvers.base import Solver
from poml.solvers.last_layer import feature_penalties
from poml.solvers.sides import Features, Side
from poml.solvers.system import accumulate

Penalty = Callable[[Bridge], Tensor | float]
# Times 1/n, on the hidden layers' squared distance from where they began. Without it they would escape the last
# layer's ridge by growing.
HIDDEN_DECAY = 10.0
DAMPING = 1e-4  # of its mean curvature; flatter directions are not stretched further


@dataclass(frozen=True, eq=False)
class Objective:
    side: Side
    minimax_loss: Loss
    adversary: Adversary
    unit: float  # divides the loss, so that it does not depend on the reward's unit
    penalty: Penalty
    doubt: Tensor | None = None  # of a value bridge: see `Solver.doubt`

    def loss(self, bridge: Bridge, pair: Pair) -> Tensor:
        loss = self.minimax_loss(bridge, pair, self.adversary)
        require(
            isinstance(loss, Tensor) and loss.ndim == 0 and (loss.requires_grad or not torch.is_grad_enabled()),
            f"The {self.side.name} loss must be a tensor of one number that depends on the bridge. Check your own loss "
            "or adversary for a missing sum, or for a detach.",
        )
        return loss / self.unit


@dataclass(frozen=True, eq=False)
class Quadratic:
    """How a bridge's objective curves along its last layer, without the ¼ that a feature adversary's loss has."""

    loss: Tensor  # [coefficients, coefficients]
    ridge: Tensor  # [blocks, m, m]
    doubt: Tensor | None = None

    def penalty(self, bridge: Bridge, size: float) -> Penalty:
        """The ridge on the last layer, and the hidden layers' decay."""
        began = [(each, each.detach().clone()) for each in bridge.hidden.parameters() if each.requires_grad]

        def penalty(bridge: Bridge) -> Tensor:
            last = bridge.coefficients.flatten(1).double()[:, None]
            moved = sum((now - then).square().sum() for now, then in began if now.requires_grad)
            return ((last @ self.ridge * last).sum() + HIDDEN_DECAY * moved / size) / 4

        return penalty

    def precondition(self, bridge: Bridge) -> None:
        """The moments that carry the return are slow: they curve (1−γ)² as much as others. This evens them out."""
        assert bridge.preconditioner is not None
        white = torch.block_diag(*bridge.preconditioner.double())
        curvature = white @ (self.loss + torch.block_diag(*self.ridge)) @ white.T
        curvature.diagonal().add_(DAMPING * float(curvature.diagonal().mean()) or 1.0)
        root = torch.linalg.cholesky(curvature)
        bridge.preconditioner = torch.linalg.solve_triangular(root, white, upper=False).float()[None]


def no_penalty(bridge: Bridge) -> float:
    """On minibatches the noise of the steps, and stopping early, stand in for one."""
    return 0.0


def value_quadratic(bridge: Bridge, data: Batch, features: Features, solver: Solver) -> Quadratic:
    system = accumulate(data, bridge.basis, features.proxy, solver.form_for(data), bridge.level, data.observed)
    penalties = feature_penalties(bridge, data.observation, data).flatten(1)
    alpha = solver.ridge * solver.misfit(system, penalty=penalties.flatten()) / data.size
    *_, curvature = system.whitened(solver.lam, solver.mu if solver.lam else data.size)
    units, doubt = (bridge.scale / data.spread) ** 2, solver.doubt(system, penalties.flatten())
    return Quadratic(units * curvature, units * alpha * penalties.diag_embed(), doubt)


def weight_quadratic(bridge: Bridge, data: Batch, features: Features, solver: Solver) -> Quadratic:
    system = accumulate(data, features.observation, bridge.basis, solver.form_for(data), data.level)
    (alpha, mu), slopes = solver.weight_penalties(system), system.cross.flatten(0, 1)
    norm = mu * feature_penalties(bridge, data.proxy, data)[:, 0].diag_embed()
    return Quadratic(bridge.scale**2 * slopes @ slopes.T, bridge.scale**2 * alpha * (system.proxy_gram + norm))
