"""Modules that only stored bridges have. Their names and their arguments are part of the format."""

import torch
from torch import Tensor, nn


class Projected(nn.Module):
    """A network behind a fixed affine map, whose last row is the offset."""

    is_learned = True  # see `Basis.terms`
    matrix: Tensor

    def __init__(self, network: nn.Module, matrix: Tensor, gain: float) -> None:
        super().__init__()
        self.network, self.gain = network, gain
        self.register_buffer("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(torch.addmm(self.matrix[-1], x.to(self.matrix.dtype), self.matrix[:-1])) * self.gain


class Truncated(nn.Module):
    """A weight bridge held within ±`limit`, then multiplied by `factor`."""

    def __init__(self, bridge: nn.Module, limit: float, factor: float) -> None:
        super().__init__()
        self.bridge, self.limit, self.factor = bridge, limit, factor

    def forward(self, proxy: Tensor) -> Tensor:
        return self.bridge(proxy).clamp(-self.limit, self.limit) * self.factor
