"""What one bridge minimises: a minimax loss against an adversary, plus a penalty, on some batches."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.anchoring import anchored
from poml.bases.scaling import SAMPLE
from poml.errors import require
from poml.losses import Adversary, Loss, normaliser, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch, Pair
from poml.sampling.batch import pick
from poml.sampling.subsets import subsample
from poml.solvers.context import Context
from poml.solvers.sides import VALUE, Side
from poml.solvers.training.batches import Anchored, AnchoredBatches, Batches, Draw
from poml.solvers.training.exact_anchor import ExactAnchor
from poml.solvers.training.optimizers import BridgeParameters

Snapshot = dict[str, Tensor]  # the entries of a bridge's state that training changes
COMPARED_ROWS = 2048  # on which two adversaries' units are compared
MEASURED_BATCHES = 3  # behind a gradient, if every anchor is exact


@dataclass(frozen=True, eq=False)
class Objective:
    """One bridge, and what it minimises: `minimax_loss(bridge, pair, adversary) / unit + penalty()`."""

    side: Side
    data: Batch  # all training transitions
    bridge: Bridge
    minimax_loss: Loss
    adversary: Adversary
    unit: float  # divides the loss, so that the optimiser sees numbers near 1 whatever the rewards' size
    batches: Batches
    penalty: Callable[[], Tensor | float] = lambda: 0.0
    steepest: float = 2.0  # the largest norm that the gradient of a preconditioned last layer can start with
    exact_anchor: ExactAnchor | None = None
    hidden_share: float = 1.0  # see stiffness.py

    @property
    def device(self) -> torch.device:
        return self.data.reward.device

    @cached_property
    def parameters(self) -> BridgeParameters:
        hidden = [parameter for parameter in self.bridge.basis.parameters() if parameter.requires_grad]
        is_preconditioned = self.bridge.preconditioner is not None
        return BridgeParameters(
            self.bridge.head, hidden, is_preconditioned, self.exact_anchor is not None, self.hidden_share
        )

    @property
    def is_measurable(self) -> bool:
        """Whether its size and gradient tell of convergence: the prior gives them a scale, and anchors calm them."""
        return self.parameters.is_preconditioned and isinstance(self.batches, AnchoredBatches)

    def loss(self, pair: Pair, adversary: Adversary) -> Tensor:
        """The minimax loss on a pair of batches, in the objective's unit, and without the penalty."""
        loss = self.minimax_loss(self.bridge, pair, adversary)
        require(
            isinstance(loss, Tensor) and loss.ndim == 0 and (loss.requires_grad or not torch.is_grad_enabled()),
            f"The {self.side} loss must be a tensor of one number that depends on the bridge. Check your own loss "
            "or adversary for a missing sum, or for a detach.",
        )
        return loss / self.unit

    @torch.no_grad()
    def against(self, adversary: Adversary) -> "Objective":
        """This objective against another adversary, scaled to start at the same loss so that the penalty fits."""
        sample = subsample(self.data, COMPARED_ROWS).compact()
        loss = po_mql_loss if self.side is VALUE else po_mwl_loss
        old_loss = float(loss(self.bridge, Pair(sample, sample), self.adversary))
        new_loss = float(loss(self.bridge, Pair(sample, sample), adversary))
        ratio = new_loss / old_loss if min(old_loss, new_loss) > 0 else 1.0
        return replace(self, adversary=adversary, unit=self.unit * ratio)

    def snapshot(self) -> Snapshot:
        """A copy of all that training changes: the last layer, and the state of each module that trains."""
        state = self.bridge.state_dict()
        return {name: copy.deepcopy(state[name]) for name in self._trained_names}

    def restore(self, snapshot: Snapshot) -> None:
        self.bridge.load_state_dict(snapshot, strict=False)

    def normalised(self) -> Bridge:
        """The bridge itself, or positive weights scaled to meet their normalisation on the training rows."""
        return self._normalised(self.bridge)

    def frozen(self, snapshot: Snapshot) -> Bridge:
        """A copy of the bridge at a snapshot, as it is scored and saved: with its preconditioner multiplied in."""
        bridge = self.bridge
        basis = bridge.basis
        if _trains(basis.maps[-1]):  # no other map does
            basis = basis.with_last_map(copy.deepcopy(basis.maps[-1]))
        head = bridge.head.detach().clone()
        frozen: Bridge
        if isinstance(bridge, ValueBridge):
            frozen = ValueBridge(basis, head, bridge.level, bridge.scale, bridge.form)
        else:
            frozen = WeightBridge(basis, head, bridge.level, bridge.scale, bool(bridge.positive))
        frozen.load_state_dict(snapshot, strict=False)

        frozen.preconditioner = bridge.preconditioner
        frozen.head = nn.Parameter(frozen.coefficients.detach())
        frozen.preconditioner = None
        frozen.zero_grad()
        return self._normalised(frozen.eval()).requires_grad_(False)

    @cached_property
    def _trained_names(self) -> list[str]:
        prefixes = [f"basis.maps.{index}." for index, part in enumerate(self.bridge.basis.maps) if _trains(part)]
        return [name for name in self.bridge.state_dict() if name == "head" or name.startswith(tuple(prefixes))]

    @torch.no_grad()
    def _normalised(self, bridge: Bridge) -> Bridge:
        if not (isinstance(bridge, WeightBridge) and bridge.positive):
            return bridge
        sample = subsample(self.data, SAMPLE)
        factor = float(normaliser(sample, pick(bridge(sample.z), sample.action)))
        return WeightBridge(bridge.basis, bridge.head, bridge.level / factor, bridge.scale / factor, True)


def anchor_and_draw(objectives: Sequence[Objective], steps: range, context: Context) -> list[Iterator[Draw]]:
    """Takes a new anchor. Returns a stream for each bridge, which gives each step its batches and its adversary."""
    anchored_adversaries = _anchored(objectives)
    streams = []
    for objective in objectives:
        batches = objective.batches
        side_context = context.within(1 if objective.side is VALUE else 0)  # each side has its own random numbers
        if isinstance(batches, AnchoredBatches):
            streams.append(batches.draws(anchored_adversaries[objective], steps, side_context))
        else:
            streams.append(batches.draws(objective.bridge, objective.adversary, steps, side_context))
    return streams


def gradients_left(objectives: Sequence[Objective]) -> dict[Side, float]:
    """The norm of each last layer's gradient on all rows, as a share of `steepest`. It is 0 at the minimum."""
    gradients = {}
    for objective, adversary_of in _anchored(objectives).items():
        assert isinstance(objective.batches, AnchoredBatches)
        count = len(objective.batches.minibatches)
        if objective.exact_anchor is not None:  # then each minibatch's stands for all rows
            count = min(count, MEASURED_BATCHES)
        gradient = torch.zeros_like(objective.bridge.head)
        for index in range(count):
            pair = objective.batches.minibatches[index]
            loss = objective.loss(pair, adversary_of(index, pair)) + objective.penalty()
            gradient += torch.autograd.grad(loss, objective.bridge.head)[0] / count
        gradients[objective.side] = float(gradient.norm()) / objective.steepest
    return gradients


def require_losses(value_loss: Loss, weight_loss: Loss) -> None:
    for name, loss in (("value_loss", value_loss), ("weight_loss", weight_loss)):
        require(callable(loss), f"solver.{name} must be a function of (bridge, pair, adversary).")


def _anchored(objectives: Sequence[Objective]) -> dict[Objective, Anchored]:
    """What gives each minibatch its adversary, for each objective that has anchored batches."""
    by_objective: dict[Objective, Anchored] = {}
    for objective in objectives:
        if objective.exact_anchor is not None:
            by_objective[objective] = objective.exact_anchor.on
        elif isinstance(objective.batches, AnchoredBatches):
            game = (objective.minimax_loss, objective.bridge, objective.adversary)
            by_objective[objective] = _by_number(anchored(*game, objective.batches.minibatches))
    return by_objective


def _by_number(adversaries: list[Adversary]) -> Anchored:
    return lambda index, pair: adversaries[index]


def _trains(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
