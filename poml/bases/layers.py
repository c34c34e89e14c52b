"""The hidden layers of a bridge: an MLP, a residual MLP, and a GRU over the past steps."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.data.past import ABSENT, Past
from poml.errors import require_choice
from poml.policies.activations import ACTIVATIONS
from poml.validation import PositiveCount, validate

Network = Callable[..., nn.Module]  # makes hidden layers for so many inputs. It may take `fields` too: see `WithPast`


@dataclass(frozen=True)
class MLP:
    """The hidden layers of a bridge. Any callable from a number of inputs to a module can stand in for it."""

    width: PositiveCount = 64  # of each hidden layer
    depth: PositiveCount = 2  # how many there are
    activation: str = "silu"  # or relu, tanh, gelu, elu

    def __post_init__(self) -> None:
        validate(self, "network.")
        require_choice("network.activation", self.activation, tuple(ACTIVATIONS))

    def __call__(self, inputs: int) -> nn.Module:
        """A new module that maps [rows, inputs] to [rows, width]."""
        return Layers(inputs, self.width, self.depth, self.activation)


@dataclass(frozen=True)
class ResidualMLP(MLP):
    """An `MLP` in which each layer after the first adds to its input, so that a deep one still trains quickly."""

    depth: PositiveCount = 4

    def __call__(self, inputs: int) -> nn.Module:
        """A new module that maps [rows, inputs] to [rows, width]."""
        return ResidualLayers(inputs, self.width, self.depth, self.activation)


@dataclass(frozen=True)
class GRU(MLP):
    """A gated recurrent unit over the past steps. An `MLP` reads its last state beside the other columns."""

    width: PositiveCount = 32  # of the state, and of each hidden layer

    def __call__(self, inputs: int, fields: int = 0) -> nn.Module:
        """A new module that maps (present, past, mask) to [rows, width]."""
        return Recurrent(inputs, fields, self.width, self.depth, self.activation)


class Layers(nn.Module):
    """The module that an `MLP` makes: `depth` linear layers of one `width`, each followed by the activation."""

    def __init__(self, inputs: int, width: int, depth: int, activation: str) -> None:
        super().__init__()
        self.inputs = inputs
        self.width = width
        self.depth = depth
        self.activation = activation
        self.stack = nn.Sequential()
        for layer_inputs in [inputs] + [width] * (depth - 1):
            self.stack.append(nn.Linear(layer_inputs, width, dtype=torch.float32))
            self.stack.append(ACTIVATIONS[activation]())

    def forward(self, x: Tensor) -> Tensor:
        return self.stack(x)


class ResidualLayers(Layers):
    """The module that a `ResidualMLP` makes."""

    def forward(self, x: Tensor) -> Tensor:
        for depth in range(self.depth):
            linear, activation = self.stack[2 * depth], self.stack[2 * depth + 1]
            x = activation(linear(x)) + (x if depth else 0)
        return x


class Recurrent(nn.Module):
    """The module that a `GRU` makes. A step that the mask leaves out does not move its state."""

    def __init__(self, inputs: int, fields: int, width: int, depth: int, activation: str) -> None:
        super().__init__()
        self.inputs = inputs
        self.fields = fields
        self.width = width
        self.depth = depth
        self.activation = activation
        self.layers = Layers(inputs + width, width, depth, activation)
        self.cell = nn.GRUCell(fields, width, dtype=torch.float32) if fields else None

    def forward(self, present: Tensor, past: Tensor, mask: Tensor) -> Tensor:
        state = present.new_zeros(len(present), self.width)
        if self.cell is not None:
            for step, is_known in zip(past.unbind(1), mask.unbind(1), strict=True):
                state = torch.where(is_known[:, None], self.cell(step, state), state)
        return self.layers(torch.cat([present, state], 1))


class WithPast(nn.Module):
    """Hands a `network` the scaled columns [rows, d] in three parts.

        present [rows, inputs]         the columns that are of no past step
        past    [rows, lags, fields]   the oldest step first, and 0 where a value is unknown
        mask    [rows, lags]           whether the episode has that step

    An encoder of the past has `inputs=None`, and gets only the last two. `columns` and `flags` are those of a `Past`.
    """

    def __init__(self, inputs: int | None, network: nn.Module, columns: list[list[int]], flags: list[int]) -> None:
        super().__init__()
        self.inputs = inputs
        self.network = network
        self.columns = columns
        self.flags = flags

    def forward(self, x: Tensor) -> Tensor:
        places = [place for step in self.columns for place in step]
        past = nn.functional.pad(x, (0, 1))[:, places]  # `ABSENT` picks the column of zeros
        past = past.view(len(x), *Past(self.columns, self.flags).shape)
        mask = x[:, self.flags] <= 0  # a scaled flag is positive only where it was 1
        if self.inputs is None:
            return self.network(past, mask)
        present = sorted(set(range(x.shape[1])) - {*places, *self.flags, ABSENT})
        return self.network(x[:, present], past, mask)


def new_network(network: Network, inputs: int, past: Past) -> nn.Module:
    """A new module over so many scaled columns, of which some are the `past`. A module that is given is copied."""
    if not _asks_for_the_past(network):
        return copy.deepcopy(network) if isinstance(network, nn.Module) else network(inputs)
    inputs -= past.width
    module = copy.deepcopy(network) if isinstance(network, nn.Module) else network(inputs, fields=past.shape[1])
    return WithPast(inputs, module, past.columns, past.flags)


def _asks_for_the_past(network: Network) -> bool:
    """Whether it is a factory with an argument `fields`, or a module whose `forward` has one named `past`."""
    if isinstance(network, nn.Module):
        return "past" in inspect.signature(network.forward).parameters
    return "fields" in inspect.signature(network).parameters
