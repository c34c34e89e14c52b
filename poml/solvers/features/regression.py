"""The weighted regressions behind an encoding. Each takes rows that are already scaled, and weights that sum to 1."""

import torch
from torch import Tensor

from poml.bases.chunks import CHUNK
from poml.sampling.summaries import effective_size

RIDGES = torch.logspace(-6, 2, 25, dtype=torch.float64)  # that are tried, as shares of a column's variance


def with_ones(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def products(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """E[x yᵀ]."""
    if y.shape[1] < x.shape[1]:  # the narrower one is the cheaper to weigh
        return products(y.to(x), x, weight).T
    return ((x.T * weight.to(x)) @ y.to(x)).double()


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    """E[x] in float64, with no whole copy of x in that type."""
    chunks = zip(x.split(CHUNK), weight.split(CHUNK), strict=True)
    return torch.stack([chunk_weight @ chunk.double() for chunk, chunk_weight in chunks]).sum(0)


def ridge(x: Tensor, y: Tensor, weight: Tensor, together: bool = False) -> Tensor:
    """[columns + 1, targets], with the offset last. Generalised cross-validation picks each target's penalty.

    With `together`, they share one.
    """
    mean_x, mean_y = weighted_mean(x, weight), weighted_mean(y, weight)
    x, y = x - mean_x.to(x), y - mean_y.to(y)
    variances, axes = torch.linalg.eigh(products(x, x, weight))
    variances, pull = variances.clamp(min=0), axes.T @ products(x, y, weight)
    shrunk = 1 / (variances + RIDGES.to(variances)[:, None])
    left = weight @ y.double().square() - (shrunk * (2 - variances * shrunk)) @ pull.square()
    freedom = (1 - 1.4 * (shrunk @ variances) / effective_size(weight)).clamp(min=1e-3)  # 1.4 guards against too little
    left = left.sum(1, keepdim=True) if together else left
    slopes = axes @ (shrunk[(left / freedom[:, None].square()).argmin(0)].T * pull)
    return torch.cat([slopes, (mean_y - mean_x @ slopes)[None]])


def residuals(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """What least squares on x and a constant leaves of y."""
    return y - with_ones(x) @ least_squares(x, y, weight).to(x)


def least_squares(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """[columns + 1, targets], with the offset last."""
    design = with_ones(x)
    gram = products(design, design, weight)
    gram.diagonal().add_(1e-6)
    return torch.linalg.solve(gram, products(design, y, weight))


def whitening(x: Tensor, weight: Tensor, floor: float) -> Tensor:
    """[columns, columns]: takes centred columns to unit variance, but stretches no direction beyond 1/√floor."""
    variances, axes = torch.linalg.eigh(products(x, x, weight))
    return axes / (variances.clamp(min=0) + floor).sqrt()


def standardised(y: Tensor, weight: Tensor) -> Tensor:
    centred = y - (weight @ y.double()).to(y)
    return centred / (weight @ centred.double().square()).sqrt().clamp(min=1e-6).to(y)


def signed(directions: Tensor) -> Tensor:
    """With each column's largest entry positive, so that rounding cannot flip one."""
    if not directions.numel():
        return directions
    return directions * directions.gather(0, directions.abs().argmax(0, keepdim=True)).sign()


def canonical_correlation(x: Tensor, y: Tensor, known: Tensor) -> tuple[float, float]:
    """The largest squared one given `known`, and about the most that chance gives."""
    known = _span(torch.nn.functional.pad(known.double(), (0, 1), value=1.0))
    left, right = (_span(each.double() - known @ (known.T @ each.double())) for each in (x, y))
    if not (left.numel() and right.numel()):
        return 0.0 if left.numel() else 1.0, 0.0
    chance = (left.shape[1] ** 0.5 + right.shape[1] ** 0.5) ** 2 / max(len(x) - known.shape[1], 1)
    return float(torch.linalg.matrix_norm(left.T @ right, 2)) ** 2, min(chance, 1.0)


def _span(columns: Tensor) -> Tensor:
    """An orthonormal basis."""
    values, vectors = torch.linalg.eigh(columns.T @ columns)
    kept = values > 1e-8 * len(columns)
    return columns @ (vectors[:, kept] / values[kept].sqrt())
