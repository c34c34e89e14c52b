"""A ready-made basis of kernel features, for a user's own bridges and adversaries."""

import copy

import torch
from torch import Tensor, nn

from poml.bases.basis import Basis
from poml.bases.feature_maps import KINDS, fit_maps
from poml.bases.scaling import SAMPLE, Scaler
from poml.errors import require_choice, require_count, require_positive
from poml.kernels import RBF, median_distance


def kernel_features(
    points: Tensor,
    kernel: nn.Module | None = None,
    count: int = 32,
    bandwidth: float = 1.0,
    kind: str = "auto",
    generator: torch.Generator | None = None,
) -> Basis:
    """A frozen module that maps points like these to a constant, their columns and `count` kernel features.

    Points are standardised, and the bandwidth is a multiple of their median distance. The kernel is RBF by default.
    `kind` is as for `solver.features`: with few distinct points, `auto` gives their indicators.

    `points` is [n, d], and `generator` draws the centres among them.
    """
    require_count("count", count)
    require_positive("bandwidth", bandwidth)
    require_choice("kind", kind, KINDS)
    order = torch.randperm(len(points), generator=generator)
    sample = points[order[:SAMPLE].to(points.device)]
    scaler = Scaler.fit(sample, clip=True)
    scaled = scaler(sample)
    kernel = copy.deepcopy(kernel or RBF()).to(points.device).requires_grad_(False)
    maps = fit_maps(kind, scaled, count, kernel, bandwidth * median_distance(scaled), generator)
    return Basis(scaler, maps, intercept=True)
