"""Fixed maps from scaled columns [n, d] to features [n, m]. Each gives a row's features a norm of about 1."""

import math

import pandas as pd
import torch
from torch import Tensor, nn

from poml.errors import require

KINDS = ("auto", "one_hot", "linear", "fourier", "nystrom")
MAX_ONE_HOT = 2000  # the most distinct rows that get indicators
SAME_ROW = 1e-10  # two rows are the same if their squared distance is below this
NYSTROM_CUTOFF = 1e-6  # see `nystrom_projection`


class OneHot(nn.Module):
    """An indicator of each of the distinct rows `cells` [m, d]."""

    cells: Tensor

    def __init__(self, cells: Tensor) -> None:
        super().__init__()
        self.register_buffer("cells", cells)

    def forward(self, x: Tensor) -> Tensor:
        # ‖x − c‖² = ‖c‖² − 2 x·c + ‖x‖²
        squared_distances = torch.addmm(self.cells.square().sum(1), x, self.cells.T, alpha=-2)
        squared_distances.add_(x.square().sum(1, keepdim=True))
        return (squared_distances < SAME_ROW).to(x.dtype)


class Raw(nn.Module):
    """Linear features x / √d."""

    def forward(self, x: Tensor) -> Tensor:
        return x / math.sqrt(max(x.shape[1], 1))


class Fourier(nn.Module):
    """Random Fourier features √(2/m) cos(x·frequencies + phases) (Rahimi and Recht, 2007).

    `frequencies` [d, m] are draws from a kernel's spectrum, and `phases` [m] are uniform. The product of two rows'
    features then approximates their kernel.
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(self, frequencies: Tensor, phases: Tensor) -> None:
        super().__init__()
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", phases)

    def forward(self, x: Tensor) -> Tensor:
        angles = torch.addmm(self.phases, x, self.frequencies)
        return angles.cos_().mul_(math.sqrt(2 / len(self.phases)))


class Nystrom(nn.Module):
    """Nyström features k(x / bandwidth, centres) · K^(−½), where K is the kernel matrix of the `centres` [c, d].

    `projection` [c, m] is K^(−½). The norm of a function's coefficients is then its norm in the kernel's RKHS.
    """

    centres: Tensor
    projection: Tensor

    def __init__(self, kernel: nn.Module, bandwidth: float, centres: Tensor, projection: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.register_buffer("centres", centres)
        self.register_buffer("projection", projection)

    @classmethod
    def fit(cls, kernel: nn.Module, bandwidth: float, centres: Tensor) -> "Nystrom":
        """The features around `centres` [c, d], which are not yet divided by the bandwidth."""
        centres = centres / bandwidth
        projection = nystrom_projection(kernel, centres, NYSTROM_CUTOFF)
        return cls(kernel, bandwidth, centres.float(), projection.float())

    def forward(self, x: Tensor) -> Tensor:
        points = (x / self.bandwidth).to(self.centres.dtype)
        return self.kernel(points, self.centres) @ self.projection


def nystrom_projection(kernel: nn.Module, centres: Tensor, cutoff: float) -> Tensor:
    """V diag(s)^(−½) [c, m] in float64, where V diag(s) Vᵀ is the kernel matrix of the `centres` [c, d].

    Eigenvalues s below `cutoff` times the largest are left out, as they are rounding noise in float32.
    """
    values, vectors = torch.linalg.eigh(kernel(centres, centres).double())
    kept = values > cutoff * values[-1]
    return vectors[:, kept] / values[kept].sqrt()


def fit_maps(
    kind: str, sample: Tensor, size: int, kernel: nn.Module, bandwidth: float, generator: torch.Generator | None
) -> list[nn.Module]:
    """Fits the feature maps of one of the `KINDS`.

    "auto" gives indicators if there are at most `size` distinct rows, and else linear and Nyström features.

    Args:
        sample: [n, d], scaled rows in random order.
        size: The most kernel features.
    """
    if kind == "linear":
        return [Raw()]
    if kind == "fourier":
        return [_draw_fourier(sample, size, kernel, bandwidth, generator)]
    cells = _distinct_rows(sample)
    if kind == "one_hot" or (kind == "auto" and len(cells) <= size):
        require(
            len(cells) <= MAX_ONE_HOT,
            f"One-hot features need discrete data, but there are over {MAX_ONE_HOT} distinct rows. Use features=auto.",
        )
        return [OneHot(cells)]
    nystrom = Nystrom.fit(kernel, bandwidth, cells[:size])
    if kind == "nystrom":
        return [nystrom]
    return [Raw(), nystrom]


def _draw_fourier(
    sample: Tensor, size: int, kernel: nn.Module, bandwidth: float, generator: torch.Generator | None
) -> Fourier:
    """Draws `size` random Fourier features of a kernel, for rows like those of `sample` [n, d]."""
    draw_frequencies = getattr(kernel, "frequencies", None)
    require(draw_frequencies, "Fourier features need a kernel with a `frequencies` method. Use features=nystrom.")
    assert draw_frequencies is not None
    phases = 2 * math.pi * torch.rand(size, generator=generator, dtype=torch.float64)
    frequencies = draw_frequencies(sample.shape[1], size, generator) / bandwidth
    return Fourier(frequencies.to(sample), phases.to(sample))


def _distinct_rows(x: Tensor) -> Tensor:
    """The distinct rows of x [n, d], in the order of their first appearance."""
    if x.shape[1] == 0:
        return x[:1]
    is_repeat = pd.DataFrame(x.cpu().numpy()).duplicated().to_numpy()
    return x[torch.tensor(~is_repeat, device=x.device)]
