"""Kernels, as modules that map points [n, d] and [m, d] to their kernel matrix [n, m].

Each has unit bandwidth: callers standardise the points, apply the metric and divide by the bandwidth first.
"""

import copy
import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from poml.errors import require, require_choice
from poml.validation import Positive, validate

__all__ = ["ARD", "RBF", "Kernel", "Laplace", "Matern", "median_distance"]

SMOOTHNESS = {"rbf": math.inf, "laplace": 0.5, "matern": 1.5, "matern52": 2.5}
LOG2_E = math.log2(math.e)
LOWEST_EXPONENT = -60.0  # below it, products of kernel values turn denormal, which is many times slower
NEAREST = 1e-30  # squared distance; at 0 its root has no gradient


class Matern(nn.Module):
    """The Matérn family, by name: `laplace` (smoothness ½), `matern` (3/2), `matern52`, and `rbf` in the limit.

    Each `name` maps points [n, d] and [m, d] to [n, m].
    """

    def __init__(self, name: str = "matern") -> None:
        super().__init__()
        require_choice("kernel.name", name, tuple(SMOOTHNESS))
        self.name = name

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """[n, d], [m, d] -> [n, m]."""
        # Powers of 2 take a third of the time of exp.
        if self.name == "rbf":
            return _squared_distance(x, y, -0.5 * LOG2_E).clamp_(LOWEST_EXPONENT, 0).exp2_()
        r = _squared_distance(x, y, 2 * SMOOTHNESS[self.name]).clamp_(NEAREST, LOWEST_EXPONENT**2 / 2).sqrt_()
        decay = (r * -LOG2_E).exp2_()
        return decay if self.name == "laplace" else decay * (1 + r if self.name == "matern" else 1 + r + r.square() / 3)

    def frequencies(self, inputs: int, count: int, generator: torch.Generator) -> Tensor:
        """[inputs, count] draws from the spectral density, for Fourier features: Gaussian for RBF, else Student's t."""
        normal = torch.randn(inputs, count, generator=generator, dtype=torch.float64)
        if self.name == "rbf":
            return normal
        freedom = round(2 * SMOOTHNESS[self.name])
        return normal / torch.randn(freedom, count, generator=generator, dtype=torch.float64).square().mean(0).sqrt()


class RBF(Matern):
    """exp(−‖x − y‖² / 2)."""

    def __init__(self) -> None:
        super().__init__("rbf")


class Laplace(Matern):
    """exp(−‖x − y‖)."""

    def __init__(self) -> None:
        super().__init__("laplace")


class ARD(nn.Module):
    """Another kernel with a learnable length scale for each of `inputs` columns, or with one for all of them.

    `kernel` maps points [n, d] and [m, d] to [n, m], and so does this.
    """

    def __init__(self, kernel: nn.Module, inputs: int = 1) -> None:
        super().__init__()
        self.kernel, self.log_length = kernel, nn.Parameter(torch.zeros(inputs))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """[n, d], [m, d] -> [n, m]."""
        require(
            len(self.log_length) in (1, x.shape[1]),
            f"ARD has {len(self.log_length)} length scales, but gets {x.shape[1]} columns. Each bridge's kernel reads "
            "its own number of them, so leave `inputs` at 1.",
        )
        length = self.log_length.exp().to(x.dtype)
        return self.kernel(x / length, y / length)


@dataclass(frozen=True)
class Kernel:
    """A solver's choice of kernel, metric and bandwidth. `name` may also be a module, such as those above.

    A `learned` metric stretches the directions that matter and shrinks the rest; `isotropic` counts all columns
    alike. `auto` learns it if the solver has a prior, and `solver.features` is auto or linear.
    """

    name: str | nn.Module = "rbf"
    bandwidth: Positive = 1.0  # a multiple of the median distance
    value_bandwidth: Positive | None = None  # of the value bridge's adversary, on the proxy
    weight_bandwidth: Positive | None = None  # of the weight bridge's adversary, on the observation
    relative: bool = True  # bandwidths are multiples of the median distance
    metric: Literal["auto", "learned", "isotropic"] = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.name, str):
            require_choice("kernel.name", self.name, tuple(SMOOTHNESS))
        else:
            require(isinstance(self.name, nn.Module), "Your own kernel must be a torch.nn.Module with forward(x, y).")
        validate(self, "kernel.")

    def function(self) -> nn.Module:
        """The kernel as a module. A user's own is copied, as a fit trains it and moves it to its device."""
        return Matern(self.name) if isinstance(self.name, str) else copy.deepcopy(self.name)

    def width(self, side: str, points: Tensor) -> float:
        """The bandwidth of the `value` or `weight` bridge's adversary, for a sample of its scaled points."""
        own = {"value": self.value_bandwidth, "weight": self.weight_bandwidth}[side]
        return (own or self.bandwidth) * (median_distance(points) if self.relative else 1.0)


def median_distance(points: Tensor) -> float:
    """The median distance among the first 300 points, leaving out ties, which would make it 0 for discrete data.

    `points` is [n, d].
    """
    distances = torch.pdist(points[:300]) if points.shape[1] else points.new_zeros(0)
    distances = distances[distances > 0]
    return float(distances.median()) if len(distances) else 1.0


def _squared_distance(x: Tensor, y: Tensor, factor: float) -> Tensor:
    # Centring avoids cancellation; two extra columns make the whole sum one matrix product.
    centre = y.mean(0)
    x, y = x - centre, y - centre
    norm_x, norm_y = (torch.linalg.vecdot(points, points)[:, None] for points in (x, y))
    right = torch.cat([-2 * y.T, torch.ones_like(norm_y.T), norm_y.T]) * factor
    return torch.cat([x, norm_x, torch.ones_like(norm_x)], 1) @ right
