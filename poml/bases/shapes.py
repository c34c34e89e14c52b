"""Simple functions of scaled columns: ramps, corners, and the plain terms of compressed columns."""

import torch
from torch import Tensor, nn

from poml.bases.scaling import KNEE


class Ramps(nn.Module):
    """From [n, d] to [n, k]: ramp j goes from −1 to 1 while column `columns[j]` goes from `ends[0, j]` to `ends[1, j]`.

    A narrow ramp is a step, and a sum of ramps is any piecewise linear function.
    """

    columns: Tensor
    ends: Tensor

    def __init__(self, columns: Tensor, ends: Tensor) -> None:
        super().__init__()
        self.register_buffer("columns", columns)
        self.register_buffer("ends", ends.float())

    def forward(self, x: Tensor) -> Tensor:
        low, high = self.ends
        return ((2 * x.float().index_select(1, self.columns) - (low + high)) / (high - low)).clamp(-1, 1)


class Corners(nn.Module):
    """From [n, d] to [n, 3k]: 2k `ramps`, and then the product of each neighbouring pair of them."""

    def __init__(self, ramps: Ramps) -> None:
        super().__init__()
        self.ramps = ramps

    def forward(self, x: Tensor) -> Tensor:
        ramps = self.ramps(x)
        return torch.cat([ramps, ramps[:, 0::2] * ramps[:, 1::2]], 1)


class Uncompressed(nn.Module):
    """From [n, d] to [n, k]: undoes a `Scaler`'s compression of some `columns`."""

    columns: Tensor

    def __init__(self, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("columns", columns)

    def forward(self, x: Tensor) -> Tensor:
        return KNEE * (x[:, self.columns] / KNEE).sinh()
