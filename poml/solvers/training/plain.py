"""The paper's parts: a bridge that is a new network alone, and the exact RKHS adversary. There is no prior."""

from poml.adversaries import ExactAdversary
from poml.kernels import Kernel
from poml.losses import Adversary, Loss
from poml.networks import Bridge, Network, ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.sampling.subsets import subsample
from poml.sampling.summaries import reward_spread
from poml.solvers.base import Task
from poml.solvers.features.containers import Features
from poml.solvers.features.hidden_layers import hidden_layers
from poml.solvers.settings import BridgeSettings
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.training.batches import Batches
from poml.solvers.training.objectives import Objective

BANDWIDTH_ROWS = 300  # behind the exact adversary's bandwidth


def plain_bridge(
    side: Side, data: Batch, task: Task, networks: dict[Side, Network | None], settings: BridgeSettings, positive: bool
) -> Bridge:
    """An untrained network of the scaled columns, with no fixed features. `positive` is for a weight bridge."""
    scaler = task.features.of(side).scaler
    columns, past = (data.observation, data.observation_past) if side is VALUE else (data.proxy, data.proxy_past)
    hidden = hidden_layers(networks, side, past, scaler(columns[:2]), task.context.within(SIDES.index(side)))
    if side is WEIGHT:
        return WeightBridge.for_data(data, lambda _: hidden.network, scaler=scaler, positive=positive)
    form = settings.form_for(data)
    return ValueBridge.for_data(data, lambda _: hidden.network, scaler=scaler, form=form, centred=settings.intercept)


def exact_adversary(side: Side, data: Batch, features: Features, kernel: Kernel, form: str) -> ExactAdversary:
    """The unit ball of the kernel's function space, on the other side's columns."""
    inputs = features.against(side)
    columns = data.proxy if side is VALUE else data.observation
    points = columns[subsample(data, BANDWIDTH_ROWS).row]
    bandwidth = kernel.width(side, inputs.basis.scaler(points))
    return ExactAdversary(inputs.basis.scaler, inputs.kernel, bandwidth, form, data.action_features)


def plain_objective(
    side: Side, data: Batch, bridge: Bridge, loss: Loss, adversary: Adversary, batches: Batches
) -> Objective:
    """The minimax loss alone, in a unit that the size of the rewards does not change."""
    unit = reward_spread(data) ** 2 if side is VALUE else 1.0
    return Objective(side, data, bridge, loss, adversary, unit, batches)
