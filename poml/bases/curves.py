"""Kernel features without their linear part, so that a prior can treat lines and curves apart."""

import torch
from torch import Tensor, nn

from poml.bases.feature_maps import nystrom_projection

CENTRES_PER_FEATURE = 2
FEWEST_CENTRES = 64
NYSTROM_CUTOFF = 1e-5  # see `nystrom_projection`
COLLINEAR = 1e-6  # directions of the points with less variance, relative to the largest, get no slope
LEAST_VARIANCE = 1e-7  # a component with less is rounding noise
AMPLE_SHARE = 0.02  # a component with this share of the variance is never dropped as too small


class Curves(nn.Module):
    """The features k(p, centres)·projection − (p, 1)·lines of the points p = x·metric, from [n, d] to [n, m].

    The second term is the least-squares fit of the first, so the features are uncorrelated with p.

    Args:
        metric: [d, e]. It includes the bandwidth.
        centres: [c, e].
        projection: [c, m].
        lines: [e + 1, m], the slopes and then the offset.
    """

    metric: Tensor
    centres: Tensor
    projection: Tensor
    lines: Tensor

    def __init__(self, kernel: nn.Module, metric: Tensor, centres: Tensor, projection: Tensor, lines: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("metric", metric.float())
        self.register_buffer("centres", centres.float())
        self.register_buffer("projection", projection.float())
        self.register_buffer("lines", lines.float())

    @classmethod
    def fit(cls, kernel: nn.Module, metric: Tensor, sample: Tensor, count: int, least_share: float) -> "Curves":
        """Kernel PCA of Nyström features, after their linear part is regressed out.

        The features go from the roughest to the smoothest, and their variances sum to 1.

        Args:
            sample: [n, d], rows in random order. The first ones become the centres.
            count: The most features.
            least_share: A component with a smaller share of the variance is dropped.
        """
        points = sample.float() @ metric.float()
        centres = points[: max(FEWEST_CENTRES, CENTRES_PER_FEATURE * count)]
        projection = nystrom_projection(kernel, centres, NYSTROM_CUTOFF)
        features = kernel(points, centres).double() @ projection

        design = nn.functional.pad(points, (0, 1), value=1.0)
        inverse_gram = torch.linalg.pinv((design.T @ design).double(), rtol=COLLINEAR, hermitian=True)
        lines = inverse_gram @ (design.double().T @ features)
        residuals = features - design.double() @ lines

        axes = _principal_axes(residuals, count, least_share)
        axes = axes * (projection[0] @ axes).sign()  # an eigenvector's sign is arbitrary, so the first centre fixes it
        return cls(kernel, metric, centres, projection @ axes, lines @ axes)

    def forward(self, x: Tensor) -> Tensor:
        points = x.float() @ self.metric
        # With the rows along the last axis, a product with few outputs is faster.
        linear_part = torch.addmm(self.lines[-1, :, None], self.lines[:-1].T, points.T)
        similarities = self.kernel(points, self.centres)
        return torch.addmm(linear_part, self.projection.T, similarities.T, beta=-1).T  # the product less linear_part


def _principal_axes(centred: Tensor, most: int, least_share: float) -> Tensor:
    """[k, m]: the leading principal axes of `centred` [n, k], weakest first, scaled to a total variance of 1."""
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    threshold = max(LEAST_VARIANCE, min(least_share, AMPLE_SHARE) * float(variances.sum()))
    count = min(most, int((variances > threshold).sum()))
    start = len(variances) - count
    return axes[:, start:] / variances[start:].sum().sqrt()
