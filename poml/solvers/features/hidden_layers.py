"""Builds a bridge's network, which may be a user's own, and checks that it runs."""

import torch
from torch import Tensor, nn

from poml.bases.layers import MLP, Layers, Network, new_network
from poml.bases.modules import Beside, Chain, Learned
from poml.bases.training_modes import ready_to_train
from poml.data.past import Past
from poml.errors import PomlError
from poml.solvers.context import Context
from poml.solvers.sides import VALUE, Side


def hidden_layers(
    networks: dict[Side, Network | None],
    side: Side,
    past: Past,
    rows: Tensor,
    context: Context,
    shapes: nn.Module | None = None,
) -> Learned:
    """A new network for a bridge whose scaled inputs are like `rows` [n, d]. An `MLP` also reads any `shapes` of them.

    A weight bridge with no network of its own takes the value bridge's, or an MLP if that fails on its columns.
    """
    candidates = [networks[side]]
    if networks[side] is None:
        candidates = [networks[VALUE], MLP()]
    for network in candidates:
        assert network is not None
        try:
            with context.seeded("network", rows.device):
                return _checked_layers(network, rows, past, shapes)
        except (RuntimeError, ValueError, TypeError, AssertionError) as error:
            failure = error
    raise PomlError(
        f"The {side} bridge's network fails on its {rows.shape[1]} scaled columns ({failure}). It must map [rows, "
        f"{rows.shape[1]}] to [rows, features]. To get (present, past, mask) instead, let it take `fields`. To read a "
        "column in its own shape, give it as an encoder."
    ) from failure


@torch.no_grad()
def _checked_layers(network: Network, rows: Tensor, past: Past, shapes: nn.Module | None) -> Learned:
    """Builds or copies a network, and checks on two of the `rows` [n, d] that it gives a row of features for each."""
    module = ready_to_train(new_network(network, rows.shape[1], past))
    probe = rows[:2]
    if isinstance(module, Layers) and not isinstance(network, nn.Module) and shapes is not None:
        wider = type(module)(module.inputs + shapes(probe).shape[1], module.width, module.depth, module.activation)
        module = Chain([Beside([Chain(), shapes]), wider])
    hidden = Learned(rows.shape[1], module).to(rows.device).eval()
    shape = hidden(probe).shape
    if shape[0] != len(probe) or len(shape) != 2:
        raise ValueError(f"it gives shape {list(shape)}")
    return hidden
