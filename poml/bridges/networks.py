"""The two bridges. Each is a basis, learned or fixed, under a linear last layer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.activations import ACTIVATIONS
from poml.bridges.features import Basis
from poml.bridges.relu import relu_outputs
from poml.errors import require_choice, require_count

FORMS = ("pi_g+h", "pi_g", "h")
H_SCALE = 0.2  # beside π·g, h enters at this scale, so one ridge shrinks it harder


class Layers(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, activation: str) -> None:
        super().__init__()
        self.inputs, self.width, self.depth, self.activation = inputs, width, depth, activation
        self.stack = nn.Sequential()
        for size in [inputs] + [width] * (depth - 1):
            self.stack.extend(
                [nn.Linear(size, width), nn.ReLU(inplace=True) if activation == "relu" else ACTIVATIONS[activation]()]
            )

    def forward(self, x: Tensor) -> Tensor:
        hidden: Tensor = self.stack(x)
        return hidden


@dataclass(frozen=True)
class MLP:
    """The hidden layers of a bridge. Any callable from a number of inputs to a module can stand in for it."""

    width: int = 64
    depth: int = 2
    activation: str = "silu"

    def __post_init__(self) -> None:
        require_count("network.width", self.width)
        require_count("network.depth", self.depth)
        require_choice("network.activation", self.activation, tuple(ACTIVATIONS))

    def __call__(self, inputs: int) -> nn.Module:
        return Layers(inputs, self.width, self.depth, self.activation)


Network = Callable[[int], nn.Module]


class Learned(nn.Module):
    """Runs a network in float32 on inputs that were scaled in float64."""

    def __init__(self, inputs: int, network: nn.Module) -> None:
        super().__init__()
        self.inputs, self.network = inputs, network

    def forward(self, x: Tensor) -> Tensor:
        hidden: Tensor = self.network(x.float())
        return hidden


class Projected(nn.Module):
    """A network behind a fixed affine map, whose last row is the offset."""

    matrix: Tensor

    def __init__(self, network: nn.Module, matrix: Tensor, gain: float) -> None:
        super().__init__()
        self.network, self.gain = network, gain
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        hidden: Tensor = self.network(torch.addmm(self.matrix[-1], x, self.matrix[:-1]))
        return hidden * self.gain


def form_factors(pi: Tensor, form: str) -> Tensor:
    """[n, actions] -> [n, actions, parts]: what multiplies g and h, or an adversary's f₁ and f₂."""
    if form == "pi_g+h":
        return torch.stack([pi, torch.full_like(pi, H_SCALE)], 2)
    return (pi if form == "pi_g" else torch.ones_like(pi))[:, :, None]


def form_parts(form: str) -> int:
    return 2 if form == "pi_g+h" else 1


class Bridge(nn.Module):
    """`head` is [actions, parts, features]."""

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float) -> None:
        super().__init__()
        self.basis, self.head, self.level, self.scale = basis, nn.Parameter(head), level, scale

    def outputs(self, x: Tensor) -> Tensor:
        head = self.head.flatten(0, 1)
        if self.training and not x.requires_grad and (layers := self._relu_layers()):
            flat = relu_outputs(self.basis.scaler(x).float(), layers, head.float())
        else:
            features = self.basis.varying(x)
            head = head.to(features.dtype)
            flat = torch.addmm(head[:, 0], features, head[:, 1:].T) if self.basis.intercept else features @ head.T
        return flat.unflatten(1, self.head.shape[:2]).to(self.basis.scaler.mean.dtype)

    def _relu_layers(self) -> list[nn.Linear]:
        """Empty unless the basis is one of poml's ReLU networks and nothing else."""
        network, *others = (getattr(part, "network", None) for part in self.basis.maps)
        if others or not isinstance(network, Layers) or network.activation != "relu":
            return []
        return [layer for layer in network.stack if isinstance(layer, nn.Linear)]


class ValueBridge(Bridge):
    """b_V(o, ·) = π·g + h, where g is `level` plus the network's output in units of `scale`."""

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float, form: str) -> None:
        super().__init__(basis, head, level, scale)
        self.form = form

    def forward(self, observation: Tensor, pi: Tensor) -> Tensor:
        """[n, d], [n, actions] -> [n, actions]. The sum over actions is v(o)."""
        return self.level * pi + self.scale * (form_factors(pi, self.form) * self.outputs(observation)).sum(2)


class WeightBridge(Bridge):
    """b_W(z, ·), signed unless `positive`."""

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float, positive: bool) -> None:
        super().__init__(basis, head, level, scale)
        self.positive = positive

    def forward(self, proxy: Tensor) -> Tensor:
        """[n, d] -> [n, actions]."""
        weights = self.level + self.scale * self.outputs(proxy)[:, :, 0]
        return weights.abs() if self.positive else weights


class Mean(nn.Module):
    """The mean of several bridges: of training snapshots, or of folds."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.stack([member(*inputs) for member in self.members]).mean(0)
