"""Puts columns on one scale, as kernels and networks need them."""

import math

import torch
from torch import Tensor, nn

SAMPLE = 8192  # rows behind a scaler, a bandwidth or a choice of centres
HEAVY_KURTOSIS = 6.0  # a column with more has heavy tails; a normal one has 3
FEW_VALUES = 10  # a column with no more distinct values is never heavy
BULK = 0.68  # the share of a normal column that lies within one standard deviation
KNEE = 3.0  # scales from the centre; beyond that a heavy tail grows as its logarithm


class Scaler(nn.Module):
    """Scales columns [n, d] in up to four steps. A step whose argument is None is left out.

    1. x ← (x − mean) / scale, and an unknown entry (NaN) becomes 0.
    2. x ← 3 asinh(x / 3) in the columns whose numbers `heavy` lists, which compresses their tails.
    3. x is clipped to `limits` [2, d].
    4. x ← x·metric, for a `metric` [d, directions].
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
        self.register_buffer("mean", mean)
        self.register_buffer("scale", scale)
        self.register_buffer("limits", limits)
        self.register_buffer("metric", metric)
        self.register_buffer("heavy", heavy)

    @property
    def width(self) -> int:
        """The number of columns that it gives."""
        return len(self.mean) if self.metric is None else self.metric.shape[1]

    def reduced_to(self, most: int | None, sample: Tensor) -> "Scaler":
        """A scaler that gives at most so many columns: if need be, the leading principal components of `sample`."""
        if most is None or self.width <= most:
            return self
        scaled = self(sample).float()
        axes = torch.linalg.eigh(scaled.T @ scaled).eigenvectors
        return Scaler(self.mean, self.scale, self.limits, axes[:, -most:].to(self.mean), self.heavy)

    @classmethod
    def fit(cls, x: Tensor, standardize: bool = True, clip: bool = False, compress: bool = False) -> "Scaler":
        """Fits a scaler to the rows x [n, d], which may hold NaN.

        Args:
            standardize: Without it, the scaler only replaces NaN by 0.
            clip: Whether later inputs are held to the range of x.
            compress: Whether heavy tails are compressed.
        """
        x = x.double()
        if not standardize:
            return cls(x.new_zeros(x.shape[1]), x.new_ones(x.shape[1]))
        mean = x.nanmean(0).nan_to_num()
        deviation = (x - mean).square().nanmean(0).sqrt().nan_to_num()
        low = x.nan_to_num(math.inf).amin(0)
        high = x.nan_to_num(-math.inf).amax(0)

        # By its standard deviation, a rare category would lie far from everything else.
        is_two_valued = ((x == low) | (x == high) | x.isnan()).all(0)
        scale = torch.where(is_two_valued, (high - low) / 2, deviation)
        scale = torch.where(high > low, scale, mean.abs().clamp(min=1))  # a constant column has no spread

        heavy_columns = _heavy_columns(x, mean, deviation) if compress else []
        for column in heavy_columns:
            mean[column], scale[column] = _robust_centre_and_scale(x[:, column])
        heavy = torch.tensor(heavy_columns, device=x.device) if heavy_columns else None

        scaler = cls(mean, scale, heavy=heavy)
        if clip:
            # A column that is all unknown has an infinite range here. As NaN, both its limits become 0.
            extremes = torch.stack([low, high]).nan_to_num(nan=math.nan, posinf=math.nan, neginf=math.nan)
            scaler.limits = scaler(extremes)
        return scaler

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean).div_(self.scale).nan_to_num_()
        if self.heavy is not None:
            x[..., self.heavy] = KNEE * (x[..., self.heavy] / KNEE).asinh()
        if self.limits is not None:
            x.clamp_(self.limits[0], self.limits[1])
        if self.metric is not None:
            x = x @ self.metric
        return x


def _heavy_columns(x: Tensor, mean: Tensor, deviation: Tensor) -> list[int]:
    """The columns with a large kurtosis E[((x − mean) / deviation)⁴], in which a few rows would outweigh the rest.

    A rare flag has a large kurtosis too, so columns with few distinct values do not count.
    """
    kurtosis = ((x - mean) / deviation).square_().square_().nanmean(0)
    suspects = (kurtosis > HEAVY_KURTOSIS).nonzero()[:, 0].tolist()
    return [column for column in suspects if len(x[:, column].nan_to_num().unique()) > FEW_VALUES]


def _robust_centre_and_scale(column: Tensor) -> tuple[Tensor, Tensor]:
    """The median of a column [n], and the 68th percentile of the distances from it. The tails move neither.

    Distances of 0 are left out, as most costs or counts may be 0.
    """
    centre = column.nanmedian()
    distances = (column - centre).abs()
    distances = distances[distances > 0]
    return centre, distances.kthvalue(math.ceil(BULK * len(distances))).values
