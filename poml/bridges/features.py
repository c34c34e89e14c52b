"""Scaling and fixed feature maps: the bases of linear bridges and of adversaries."""

import math
from collections.abc import Iterable

import pandas as pd
import torch
from torch import Tensor, nn

from poml.errors import require

KINDS = ("auto", "one_hot", "linear", "fourier", "nystrom")
SAMPLE = 8192  # rows behind a scaler, a bandwidth or a choice of centres
MAX_ONE_HOT = 2000


class Scaler(nn.Module):
    """Standardises, puts unknown entries (NaN) at the mean, and clips to `limits` [2, d] if there are any."""

    mean: Tensor
    scale: Tensor
    limits: Tensor | None

    def __init__(self, mean: Tensor, scale: Tensor, limits: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("scale", scale)
        self.register_buffer("limits", limits)

    @classmethod
    def fit(cls, x: Tensor, standardize: bool = True, clip: bool = False) -> "Scaler":
        if not standardize:
            return cls(x.new_zeros(x.shape[1]), x.new_ones(x.shape[1]))
        mean = x.nanmean(0).nan_to_num()
        deviation = (x - mean).square().nanmean(0).sqrt().nan_to_num()
        low, high = x.nan_to_num(math.inf).amin(0), x.nan_to_num(-math.inf).amax(0)
        # By its standard deviation, a rare category would lie far from everything else.
        two_valued = ((x == low) | (x == high) | x.isnan()).all(0)
        scale = torch.where(two_valued, (high - low) / 2, deviation)
        scale = torch.where(high > low, scale, mean.abs().clamp(min=1))
        limits = ((torch.stack([low, high]) - mean) / scale).nan_to_num(0, 0, 0)
        return cls(mean, scale, limits if clip else None)

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean).div_(self.scale).nan_to_num_()
        return x if self.limits is None else x.clamp_(self.limits[0], self.limits[1])


class OneHot(nn.Module):
    """An indicator of each distinct row."""

    cells: Tensor

    def __init__(self, cells: Tensor) -> None:
        super().__init__()
        self.register_buffer("cells", cells)

    def forward(self, x: Tensor) -> Tensor:
        squared = torch.addmm(self.cells.square().sum(1), x, self.cells.T, alpha=-2).add_(x.square().sum(1, True))
        return (squared < 1e-10).to(x.dtype)


class Raw(nn.Module):
    """The inputs themselves, at about unit norm like the other features."""

    def forward(self, x: Tensor) -> Tensor:
        return x / math.sqrt(max(x.shape[1], 1))


class Fourier(nn.Module):
    frequencies: Tensor
    phases: Tensor

    def __init__(self, frequencies: Tensor, phases: Tensor) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", phases)

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.phases, x, self.frequencies).cos_().mul_(math.sqrt(2 / len(self.phases)))


class Nystrom(nn.Module):
    """k(x, centres) K^(−½), so that a coefficient's norm is the function's RKHS norm."""

    centres: Tensor
    projection: Tensor

    def __init__(self, kernel: nn.Module, bandwidth: float, centres: Tensor, projection: Tensor) -> None:
        super().__init__()
        self.kernel, self.bandwidth = kernel, bandwidth
        self.register_buffer("centres", centres)
        self.register_buffer("projection", projection)

    @classmethod
    def fit(cls, kernel: nn.Module, bandwidth: float, centres: Tensor) -> "Nystrom":
        centres = centres / bandwidth
        values, vectors = torch.linalg.eigh(kernel(centres, centres).double())
        kept = values > 1e-6 * values[-1]  # the rest is rounding noise in float32
        return cls(kernel, bandwidth, centres.float(), (vectors[:, kept] / values[kept].sqrt()).float())

    def forward(self, x: Tensor) -> Tensor:
        features: Tensor = self.kernel((x / self.bandwidth).to(self.centres.dtype), self.centres) @ self.projection
        return features


class Basis(nn.Module):
    """Raw inputs -> features: a constant if asked for, then each map of the scaled inputs."""

    def __init__(self, scaler: Scaler, maps: Iterable[nn.Module], intercept: bool) -> None:
        super().__init__()
        self.scaler, self.maps, self.intercept = scaler, nn.ModuleList(maps), intercept

    def forward(self, x: Tensor) -> Tensor:
        parts = self._parts(x)
        return torch.cat([parts[0].new_ones(len(x), int(self.intercept)), *parts], 1)

    def varying(self, x: Tensor) -> Tensor:
        """All but the constant, which spares a network's features a copy."""
        parts = self._parts(x)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _parts(self, x: Tensor) -> list[Tensor]:
        x = self.scaler(x)
        parts = [part(x) for part in self.maps]
        return [part.to(parts[-1].dtype) for part in parts]

    @property
    def width(self) -> int:
        with torch.no_grad():
            return int(self(self.scaler.mean.expand(2, -1)).shape[1])


def distinct_rows(x: Tensor) -> Tensor:
    """In order of first appearance."""
    if x.shape[1] == 0:
        return x[:1]
    return x[torch.tensor(~pd.DataFrame(x.cpu().numpy()).duplicated().to_numpy(), device=x.device)]


def fit_maps(
    kind: str, sample: Tensor, size: int, kernel: nn.Module, bandwidth: float, generator: torch.Generator
) -> list[nn.Module]:
    """Feature maps for scaled rows in random order."""
    if kind == "linear":
        return [Raw()]
    if kind == "fourier":
        draw = getattr(kernel, "frequencies", None)
        require(draw, "Fourier features need a kernel with a `frequencies` method. Use features=nystrom.")
        phases = 2 * math.pi * torch.rand(size, generator=generator, dtype=torch.float64)
        frequencies = draw(sample.shape[1], size, generator) / bandwidth  # type: ignore[misc]
        return [Fourier(frequencies.to(sample), phases.to(sample))]
    cells = distinct_rows(sample)
    if kind == "one_hot" or (kind == "auto" and len(cells) <= size):
        require(
            len(cells) <= MAX_ONE_HOT,
            f"One-hot features need discrete data, but there are over {MAX_ONE_HOT} distinct rows. Use features=auto.",
        )
        return [OneHot(cells)]
    nystrom = Nystrom.fit(kernel, bandwidth, cells[:size])
    return [nystrom] if kind == "nystrom" else [Raw(), nystrom]
