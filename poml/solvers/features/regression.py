"""The weighted regressions behind the features.

Each takes columns that are already scaled, and a `weight` [n] that sums to 1. E[·] is the mean under that weight.
"""

import torch
from torch import Tensor

from poml.bases.chunks import CHUNK
from poml.sampling.summaries import effective_size

RIDGES = torch.logspace(-6, 2, 25, dtype=torch.float64)  # the penalties that are tried, as shares of a variance of 1
FREEDOM_FACTOR = 1.4  # plain GCV, with 1, sometimes picks far too small a penalty (Kim and Gu, 2004)
LEAST_FREEDOM = 1e-3  # keeps the root of GCV's denominator positive where there are more columns than rows
JITTER = 1e-6  # a tiny ridge, so that least squares copes with collinear columns
SMALLEST_DEVIATION = 1e-6  # a column that varies less is not stretched to variance 1
RANK_TOLERANCE = 1e-8  # a direction with a smaller mean square is no part of a span


def with_ones(x: Tensor) -> Tensor:
    """[n, d] -> [n, d + 1]: appends a column of ones."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0)


def cross_moment(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """E[x yᵀ] [d, k] in float64, for x [n, d] and y [n, k]. It is multiplied in the precision of x."""
    if y.shape[1] < x.shape[1]:  # the narrower one is the cheaper to weight
        return cross_moment(y.to(x), x, weight).T
    return ((x.T * weight.to(x)) @ y.to(x)).double()


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    """E[x] [d] in float64, for x [n, d]. No whole copy of x is made in that type."""
    sums = []
    for chunk, chunk_weight in zip(x.split(CHUNK), weight.split(CHUNK), strict=True):
        sums.append(chunk_weight @ chunk.double())
    return torch.stack(sums).sum(0)


def ridge(x: Tensor, y: Tensor, weight: Tensor, together: bool = False) -> Tensor:
    """Ridge regression, with its penalty λ chosen by generalised cross-validation (GCV).

    It minimises E[(y − xᵀβ − b)²] + λ‖β‖². Centre x and y, and let E[x xᵀ] = V diag(s) Vᵀ and c = Vᵀ E[x y]. Then

        β(λ)   = V (c / (s + λ))
        MSE(λ) = E[y²] − Σⱼ cⱼ² (2 − sⱼ / (sⱼ + λ)) / (sⱼ + λ)
        df(λ)  = Σⱼ sⱼ / (sⱼ + λ)
        GCV(λ) = MSE(λ) / (1 − 1.4 df(λ) / n)²,

    where n is the effective number of rows. So one eigendecomposition serves all the `RIDGES`.

    Args:
        x: [n, d].
        y: [n, k], the targets.
        together: Whether all targets share the λ with the least sum of GCV. Otherwise each has its own.

    Returns:
        [d + 1, k]: the slopes β, and then the offset b.
    """
    mean_x = weighted_mean(x, weight)
    mean_y = weighted_mean(y, weight)
    x = x - mean_x.to(x)
    y = y - mean_y.to(y)
    variances, axes = torch.linalg.eigh(cross_moment(x, x, weight))
    variances = variances.clamp(min=0)  # s [d]
    covariances = axes.T @ cross_moment(x, y, weight)  # c [d, k]

    inverses = 1 / (variances + RIDGES.to(variances)[:, None])  # 1 / (s + λ) [ridges, d]
    explained = (inverses * (2 - variances * inverses)) @ covariances.square()
    mean_squared_error = weight @ y.double().square() - explained  # [ridges, k]
    if together:
        mean_squared_error = mean_squared_error.sum(1, keepdim=True)
    degrees_of_freedom = inverses @ variances  # [ridges]
    free_share = (1 - FREEDOM_FACTOR * degrees_of_freedom / effective_size(weight)).clamp(min=LEAST_FREEDOM)
    gcv = mean_squared_error / free_share[:, None].square()

    slopes = axes @ (inverses[gcv.argmin(0)].T * covariances)
    offset = mean_y - mean_x @ slopes
    return torch.cat([slopes, offset[None]])


def least_squares(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Weighted least squares of y [n, k] on x̃ = (x, 1), for x [n, d].

    Returns:
        E[x̃ x̃ᵀ]⁻¹ E[x̃ yᵀ] [d + 1, k]: the slopes, and then the offset.
    """
    design = with_ones(x)
    gram = cross_moment(design, design, weight)
    gram.diagonal().add_(JITTER)
    return torch.linalg.solve(gram, cross_moment(design, y, weight))


def residuals(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """[n, k]: the residuals of y [n, k], after least squares on x [n, d] and a constant."""
    return y - with_ones(x) @ least_squares(x, y, weight).to(x)


def whitening(x: Tensor, weight: Tensor, penalty: float) -> Tensor:
    """Regularised PCA whitening: W [d, d] with W Wᵀ = (E[x xᵀ] + penalty · I)⁻¹, for centred x [n, d].

    The columns of x·W are uncorrelated, and have a variance of about 1 unless that of x is below the penalty.
    """
    variances, axes = torch.linalg.eigh(cross_moment(x, x, weight))
    return axes / (variances.clamp(min=0) + penalty).sqrt()


def standardised(x: Tensor, weight: Tensor) -> Tensor:
    """Shifts and scales each column of x [n, d] to mean 0 and variance 1."""
    centred = x - (weight @ x.double()).to(x)
    deviation = (weight @ centred.double().square()).sqrt()
    return centred / deviation.clamp(min=SMALLEST_DEVIATION).to(x)


def standardising(x: Tensor, weight: Tensor) -> Tensor:
    """The affine map [d + 1, d] that takes each column of x [n, d] to mean 0 and variance 1."""
    mean = weighted_mean(x, weight)
    deviation = (weight @ (x - mean).square()).sqrt().clamp(min=SMALLEST_DEVIATION)
    return torch.cat([torch.eye(len(mean)).to(mean), -mean[None]]) / deviation


def signed(directions: Tensor) -> Tensor:
    """Flips each column of [d, k] so that its largest entry is positive. Rounding could else flip an eigenvector."""
    if not directions.numel():
        return directions
    largest_entries = directions.gather(0, directions.abs().argmax(0, keepdim=True))
    return directions * largest_entries.sign()


def canonical_correlation(x: Tensor, y: Tensor, controls: Tensor) -> tuple[float, float]:
    """The largest squared partial canonical correlation ρ² of x [n, d] with y [n, e], given `controls` [n, c].

    The controls and a constant are regressed out of both. If Qx [n, p] and Qy [n, q] are orthonormal bases of the
    residuals, ρ is the largest singular value of QxᵀQy. All rows count alike.

    Returns:
        ρ², and about the most that it would be for unrelated x and y: (√p + √q)² / (n − the rank of the controls).
    """
    control_basis = _orthonormal_basis(with_ones(controls.double()))
    x_basis = _residual_basis(x.double(), control_basis)
    y_basis = _residual_basis(y.double(), control_basis)
    if not x_basis.numel():
        return 1.0, 0.0  # the controls leave nothing of x to explain
    if not y_basis.numel():
        return 0.0, 0.0
    correlation = float(torch.linalg.matrix_norm(x_basis.T @ y_basis, 2))
    free_rows = max(len(x) - control_basis.shape[1], 1)
    by_chance = (x_basis.shape[1] ** 0.5 + y_basis.shape[1] ** 0.5) ** 2 / free_rows
    return correlation**2, min(by_chance, 1.0)


def _residual_basis(columns: Tensor, control_basis: Tensor) -> Tensor:
    """An orthonormal basis of the part of `columns` [n, d] that is orthogonal to an orthonormal `control_basis`."""
    return _orthonormal_basis(columns - control_basis @ (control_basis.T @ columns))


def _orthonormal_basis(columns: Tensor) -> Tensor:
    """[n, d] -> [n, rank]: orthonormal columns with the same span."""
    values, vectors = torch.linalg.eigh(columns.T @ columns)
    kept = values > RANK_TOLERANCE * len(columns)
    return columns @ (vectors[:, kept] / values[kept].sqrt())
