"""The smoothest functions of a kernel that are not straight lines, so that a prior can treat the two apart."""

import torch
from torch import Tensor, nn

CENTRES_PER_FEATURE, FEWEST_CENTRES = 2, 64


class Curves(nn.Module):
    """k(x·metric, centres)·projection, less its best line in x·metric. Together the features have norm 1."""

    metric: Tensor
    centres: Tensor
    projection: Tensor
    lines: Tensor

    def __init__(self, kernel: nn.Module, metric: Tensor, centres: Tensor, projection: Tensor, lines: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        for name, tensor in {"metric": metric, "centres": centres, "projection": projection, "lines": lines}.items():
            self.register_buffer(name, tensor.float())

    @classmethod
    def fit(cls, kernel: nn.Module, metric: Tensor, sample: Tensor, count: int, least: float) -> "Curves":
        """Up to `count` features, from the roughest, for rows like those of `sample`, which are in random order."""
        points = sample.float() @ metric.float()
        centres = points[: max(FEWEST_CENTRES, CENTRES_PER_FEATURE * count)]
        values, vectors = torch.linalg.eigh(kernel(centres, centres).double())
        kept = values > 1e-5 * values[-1]  # the rest is rounding noise in float32
        projection = vectors[:, kept] / values[kept].sqrt()
        features, design = kernel(points, centres).double() @ projection, nn.functional.pad(points, (0, 1), value=1.0)
        lines = torch.linalg.pinv((design.T @ design).double(), rtol=1e-6, hermitian=True) @ (
            design.double().T @ features
        )
        left = features - design.double() @ lines
        variances, axes = torch.linalg.eigh(left.T @ left / len(left))
        count = min(count, int((variances > max(1e-7, min(least, 0.02) * float(variances.sum()))).sum()))
        axes = axes[:, len(variances) - count :] / variances[len(variances) - count :].sum().sqrt()
        axes = axes * (projection[0] @ axes).sign()
        return cls(kernel, metric, centres, projection @ axes, lines @ axes)

    def forward(self, x: Tensor) -> Tensor:
        points = x.float() @ self.metric
        straight = torch.addmm(self.lines[-1, :, None], self.lines[:-1].T, points.T)
        # With the rows along the last axis, a product with few outputs is faster.
        return torch.addmm(straight, self.projection.T, self.kernel(points, self.centres).T, beta=-1).T
