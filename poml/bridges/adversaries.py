"""Closed-form adversaries. Each multiplies the moments of two independent batches.

The square of one batch's moment is biased by the residual's variance, toward the confounded answer.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from poml.bridges.features import Basis, Scaler
from poml.bridges.moments import Moment

KERNEL_ROWS = 200  # a block of the kernel matrix that stays in cache


class Adversary(Protocol):
    def __call__(self, first: Moment, second: Moment) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class ExactAdversary:
    """The RKHS unit ball: Σₐ uₐᵀ K u'ₐ."""

    scaler: Scaler
    kernel: nn.Module
    bandwidth: float

    def __call__(self, first: Moment, second: Moment) -> Tensor:
        left, right = (moment.coefficients.flatten(1).T.float().contiguous() for moment in (first, second))
        with torch.no_grad():
            x, y = ((self.scaler(moment.points) / self.bandwidth).float() for moment in (first, second))
            # The loss is bilinear, so K u' and Kᵀu are its gradients and K is never kept.
            pulled, pushed = [], torch.zeros_like(right)
            for points, coefficients in zip(x.split(KERNEL_ROWS), left.split(KERNEL_ROWS, 1), strict=True):
                block = self.kernel(points, y)
                pulled.append(_thin_product(right, block.T))
                pushed += _thin_product(coefficients, block)
        return (left * torch.cat(pulled, 1)).sum() + ((right - right.detach()) * pushed).sum()


def _thin_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """BLAS repacks the whole matrix for a product, which a few matrix-vector products avoid."""
    return torch.stack([matrix.T @ row for row in rows]) if len(rows) <= 4 else rows @ matrix


@dataclass(frozen=True, eq=False)
class FeatureAdversary:
    """The penalised adversary on features: ¼ Σₐ Mₐᵀ (λΣₐ + μI)⁻¹ M'ₐ."""

    basis: Basis
    whitener: Tensor  # [actions, parts · m, parts · m], from `whitener`

    def embed(self, moment: Moment) -> Tensor:
        """[actions, parts · m]: the loss is the inner product of two of these."""
        with torch.no_grad():
            features = self.basis(moment.points)
        sums = moment.coefficients.flatten(1).T.to(features.dtype) @ features
        return (self.whitener @ sums.reshape(len(self.whitener), -1, 1).to(self.whitener.dtype))[:, :, 0] / 2

    def __call__(self, first: Moment, second: Moment) -> Tensor:
        return (self.embed(first) * self.embed(second)).sum()


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W with WᵀW = (λΣ + μI)⁻¹, for each action's second moment Σ."""
    values, vectors = torch.linalg.eigh(gram)
    # Chunks are multiplied in float32, so smaller eigenvalues are rounding noise.
    floor = 1e-7 * values.max()
    root: Tensor = vectors.mT / (lam * values.clamp(min=floor) + mu).sqrt()[:, :, None]
    return root
