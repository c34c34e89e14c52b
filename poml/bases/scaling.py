"""Columns on one scale, as kernels and networks need them."""

import math

import torch
from torch import Tensor, nn

HEAVY_KURTOSIS, FEW_VALUES = 6.0, 10  # a normal column has a kurtosis of 3
KNEE = 3.0  # scales from the centre; beyond that a heavy tail grows as its logarithm


class Scaler(nn.Module):
    """Standardises, and puts unknown entries (NaN) at the mean.

    Then it compresses the tails of the `heavy` columns, clips to `limits` [2, d] and applies a `metric`
    [d, directions], if it has them.
    """

    mean: Tensor
    scale: Tensor
    limits: Tensor | None
    metric: Tensor | None
    heavy: Tensor | None

    def __init__(
        self,
        mean: Tensor,
        scale: Tensor,
        limits: Tensor | None = None,
        metric: Tensor | None = None,
        heavy: Tensor | None = None,
    ) -> None:
        super().__init__()
        for name, tensor in {"mean": mean, "scale": scale, "limits": limits, "metric": metric, "heavy": heavy}.items():
            self.register_buffer(name, tensor)

    @property
    def width(self) -> int:
        return len(self.mean) if self.metric is None else self.metric.shape[1]

    def under(self, metric: Tensor) -> "Scaler":
        return Scaler(self.mean, self.scale, self.limits, metric, self.heavy)

    def within(self, most: int | None, sample: Tensor) -> "Scaler":
        """Onto the sample's leading principal directions, if it has more columns than `most`."""
        if most is None or self.width <= most:
            return self
        scaled = self(sample).float()
        return self.under(torch.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -most:].to(self.mean))

    @classmethod
    def fit(cls, x: Tensor, standardize: bool = True, clip: bool = False, compress: bool = False) -> "Scaler":
        x = x.double()
        if not standardize:
            return cls(x.new_zeros(x.shape[1]), x.new_ones(x.shape[1]))
        mean = x.nanmean(0).nan_to_num()
        deviation = (x - mean).square().nanmean(0).sqrt().nan_to_num()
        low, high = x.nan_to_num(math.inf).amin(0), x.nan_to_num(-math.inf).amax(0)
        # By its standard deviation, a rare category would lie far from everything else.
        two_valued = ((x == low) | (x == high) | x.isnan()).all(0)
        scale = torch.where(two_valued, (high - low) / 2, deviation)
        scale = torch.where(high > low, scale, mean.abs().clamp(min=1))
        heavy = _heavy_columns(x, mean, deviation) if compress else []
        for column in heavy:
            mean[column], scale[column] = _bulk(x[:, column])
        scaler = cls(mean, scale, heavy=torch.tensor(heavy, device=x.device) if heavy else None)
        scaler.limits = scaler(torch.stack([low, high]).nan_to_num(*[math.nan] * 3)) if clip else None
        return scaler

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean).div_(self.scale).nan_to_num_()
        if self.heavy is not None:
            x[..., self.heavy] = KNEE * (x[..., self.heavy] / KNEE).asinh()
        x = x if self.limits is None else x.clamp_(self.limits[0], self.limits[1])
        return x if self.metric is None else x @ self.metric


def _heavy_columns(x: Tensor, mean: Tensor, deviation: Tensor) -> list[int]:
    """Where a few rows would set the scale, and outweigh the rest in a fit. A rare flag is no such column."""
    kurtosis = ((x - mean) / deviation).square_().square_().nanmean(0)
    suspects = (kurtosis > HEAVY_KURTOSIS).nonzero()[:, 0].tolist()
    return [column for column in suspects if len(x[:, column].nan_to_num().unique()) > FEW_VALUES]


def _bulk(column: Tensor) -> tuple[Tensor, Tensor]:
    """A centre and a scale that the tails do not move. Ties are left out, as most costs or counts may be 0."""
    centre = column.nanmedian()
    distances = (column - centre).abs()
    distances = distances[distances > 0]
    return centre, distances.kthvalue(math.ceil(0.68 * len(distances))).values
