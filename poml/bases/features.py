"""Fixed feature maps: the bases of linear bridges and of adversaries."""

import copy
import math
from collections.abc import Iterable
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures, Terms
from poml.bases.scaling import Scaler
from poml.errors import require, require_choice, require_count, require_positive
from poml.kernels import RBF, median_distance

KINDS = ("auto", "one_hot", "linear", "fourier", "nystrom")
SAMPLE = 8192  # rows behind a scaler, a bandwidth or a choice of centres
MAX_ONE_HOT = 2000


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


class Learned(nn.Module):
    """Runs a network in float32, whatever the default type, on inputs that were scaled in float64."""

    is_learned = True  # see `Basis.terms`

    def __init__(self, inputs: int, network: nn.Module) -> None:
        super().__init__()
        self.inputs, self.network = inputs, network.float()
        self.trainable = [name for name, parameter in network.named_parameters() if parameter.requires_grad]

    def thaw(self) -> None:
        """Lets it train again, but for the layers that its maker froze."""
        for name in self.trainable:
            self.network.get_parameter(name).requires_grad_(True)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x.float())


class Columns(nn.Module):
    """Some adjacent columns, of each row's values laid flat."""

    def __init__(self, start: int, stop: int | None) -> None:
        super().__init__()
        self.start, self.stop = start, stop

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1)[:, self.start : self.stop]


class Affine(nn.Module):
    """x ↦ x·matrix + offset in float32, where the offset is the matrix's last row."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix.float())

    def forward(self, x: Tensor) -> Tensor:
        # With the rows along the last axis, a product with few outputs is several times faster.
        return torch.addmm(self.matrix[-1, :, None], self.matrix[:-1].T, x.to(self.matrix.dtype).T).T


class Chain(nn.Module):
    """Each part of the one before. With no parts, it gives its input."""

    def __init__(self, parts: Iterable[nn.Module] = ()) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, x: Tensor) -> Tensor:
        for part in self.parts:
            x = part(x)
        return x


class Beside(Chain):
    """Each part of the same input, side by side, in float32."""

    def __init__(self, parts: Iterable[nn.Module]) -> None:
        super().__init__(parts)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(x).float() for part in self.parts], 1)


class Basis(nn.Module):
    """Inputs -> features: a constant if asked for, then each map of the scaled inputs.

    Coefficients come in blocks. Each action has its own, unless `actions` gives features that they share in one.
    `widths` is each map's number of features. It is measured, where `scaler` knows the width of its inputs.
    """

    def __init__(
        self,
        scaler: nn.Module,
        maps: Iterable[nn.Module],
        intercept: bool,
        actions: ActionFeatures | None = None,
        widths: list[int] | None = None,
    ) -> None:
        super().__init__()
        self.scaler, self.maps, self.intercept, self.actions = scaler, nn.ModuleList(maps), intercept, actions
        self.known_widths = widths

    def over(self, actions: ActionFeatures | None) -> "Basis":
        return Basis(self.scaler, self.maps, self.intercept, actions, self.known_widths)

    def with_last_map(self, last_map: nn.Module) -> "Basis":
        return Basis(self.scaler, [*self.maps[:-1], last_map], self.intercept, self.actions, self.widths)

    @property
    def widths(self) -> list[int]:
        if self.known_widths is None:
            with torch.no_grad():
                scaled = self.scaler(self.scaler.get_buffer("mean").expand(2, -1))
                self.known_widths = [part(scaled).shape[1] for part in self.maps]
        return self.known_widths

    @property
    def width(self) -> int:
        return self.intercept + sum(self.widths)

    @cached_property
    def terms(self) -> Terms | None:
        """Their features go from the smoothest: the constant, each fixed map from its last, then any network's."""
        if self.actions is None:
            return None
        fixed, learned, at = [0] * self.intercept, list[int](), int(self.intercept)
        for part, width in zip(self.maps, self.widths, strict=True):
            (learned if getattr(part, "is_learned", False) else fixed).extend(reversed(range(at, at := at + width)))
        return self.actions.times(fixed + learned)

    def blocks(self, actions: int) -> tuple[int, int]:
        """How many blocks of coefficients there are, and how many each has."""
        return (actions, self.width) if self.terms is None else (1, self.terms.size)

    def parts(self, x: Tensor) -> list[Tensor]:
        """[n, d] -> the features after the constant, in adjacent blocks [n, m]."""
        scaled = self.scaler(x)
        return [part(scaled) for part in self.maps]

    def forward(self, x: Tensor) -> Tensor:
        """[n, d] -> [n, width]."""
        return self._joined(self.parts(x))

    def of_scaled(self, scaled: Tensor) -> Tensor:
        """The features [n, width] of inputs that are scaled already."""
        return self._joined([part(scaled) for part in self.maps])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        constant = parts[-1].new_ones(len(parts[-1]), int(self.intercept))
        return torch.cat([constant, *(part.to(constant) for part in parts)], 1)

    def at(self, matrix: Tensor, rows: Tensor) -> Tensor:
        """The features [n, width] of some rows of a matrix."""
        return self(matrix.index_select(0, rows))

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """features(x) @ coefficientsᵀ, for coefficients [outputs, width]."""
        parts = self.parts(x)
        constant, *slices = coefficients.split_with_sizes([int(self.intercept), *(part.shape[1] for part in parts)], 1)
        total = constant.sum(1, keepdim=True)
        for features, own in zip(parts, slices, strict=True):
            # With the rows along the last axis, the product and its gradient are several times faster.
            total = total + own.to(features) @ features.T
        return total.T

    def total(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """coefficientsᵀ @ features(x), for coefficients [n, outputs]."""
        across = coefficients.T.contiguous()
        sums = [(across.to(features) @ features).double() for features in self.parts(x)]
        return torch.cat([across.sum(1, keepdim=True).double()] * self.intercept + sums, 1)


def distinct_rows(x: Tensor) -> Tensor:
    """In order of first appearance."""
    if x.shape[1] == 0:
        return x[:1]
    return x[torch.tensor(~pd.DataFrame(x.cpu().numpy()).duplicated().to_numpy(), device=x.device)]


def is_discrete(kind: str, sample: Tensor, size: int) -> bool:
    """Whether `fit_maps` would give indicators."""
    heads = (sample[: 2 * size], sample)  # the first is quick, and settles continuous data
    return kind == "one_hot" or (kind == "auto" and all(len(distinct_rows(head)) <= size for head in heads))


def fit_maps(
    kind: str, sample: Tensor, size: int, kernel: nn.Module, bandwidth: float, generator: torch.Generator | None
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
    if is_discrete(kind, cells, size):
        require(
            len(cells) <= MAX_ONE_HOT,
            f"One-hot features need discrete data, but there are over {MAX_ONE_HOT} distinct rows. Use features=auto.",
        )
        return [OneHot(cells)]
    nystrom = Nystrom.fit(kernel, bandwidth, cells[:size])
    return [nystrom] if kind == "nystrom" else [Raw(), nystrom]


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
    sample = points[torch.randperm(len(points), generator=generator)[:SAMPLE].to(points.device)]
    scaler = Scaler.fit(sample, clip=True)
    scaled, kernel = scaler(sample), copy.deepcopy(kernel or RBF()).to(points.device).requires_grad_(False)
    return Basis(scaler, fit_maps(kind, scaled, count, kernel, bandwidth * median_distance(scaled), generator), True)
