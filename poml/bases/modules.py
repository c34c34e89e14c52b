"""Small modules from which feature maps are put together. Unlike a lambda, each can be stored in a file."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from poml.bases.training_modes import differentiable


class Learned(nn.Module):
    """Runs a network of so many `inputs` in float32, whatever the default type or that of its inputs."""

    is_learned = True  # see `Basis.terms`

    def __init__(self, inputs: int, network: nn.Module) -> None:
        super().__init__()
        self.inputs = inputs
        self.network = network.float()
        self.trainable = [name for name, parameter in network.named_parameters() if parameter.requires_grad]

    def thaw(self) -> None:
        """Lets the network train again, but for the layers that its maker froze."""
        for name in self.trainable:
            self.network.get_parameter(name).requires_grad_(True)

    def forward(self, x: Tensor) -> Tensor:
        return differentiable(self.network, x.float())


class Columns(nn.Module):
    """Flattens each row, and selects its columns from `start` up to `stop`."""

    def __init__(self, start: int, stop: int | None) -> None:
        super().__init__()
        self.start = start
        self.stop = stop

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1)[:, self.start : self.stop]


class Affine(nn.Module):
    """x ↦ x·slopes + offset in float32, from [n, d] to [n, k]. `matrix` [d + 1, k] is the slopes, then the offset."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix.float())

    def forward(self, x: Tensor) -> Tensor:
        slopes = self.matrix[:-1]
        offset = self.matrix[-1, :, None]
        # With the rows along the last axis, a product with few outputs is several times faster.
        return torch.addmm(offset, slopes.T, x.to(self.matrix.dtype).T).T


class Chain(nn.Module):
    """Applies its parts one after another. With no parts, it is the identity."""

    def __init__(self, parts: Iterable[nn.Module] = ()) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, x: Tensor) -> Tensor:
        for part in self.parts:
            x = part(x)
        return x


class Beside(Chain):
    """Applies each part to the same input, and puts their outputs side by side, in float32."""

    def __init__(self, parts: Iterable[nn.Module]) -> None:  # a stored module's arguments are read from here
        super().__init__(parts)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(x).float() for part in self.parts], 1)


class AtForecast(nn.Module):
    """`features` of the observation, taken at the proxy's `forecast` of it. It holds the value bridge's network."""

    def __init__(self, forecast: nn.Module, features: nn.Module) -> None:
        super().__init__()
        self.forecast = forecast
        self.features = features

    def forward(self, x: Tensor) -> Tensor:
        return self.features(self.forecast(x))
