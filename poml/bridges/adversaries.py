"""Closed-form adversaries. Each multiplies the moments of two independent batches.

The square of one batch's moment is biased by the residual's variance, toward the confounded answer.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from poml.bridges.features import Basis, Scaler
from poml.bridges.moments import Moment

KERNEL_ENTRIES = 1 << 21  # in one block of the kernel matrix, which bounds the memory of a large batch


class Adversary(Protocol):
    def __call__(self, moment: Moment) -> Tensor:
        """The moment's even points come from one batch, and its odd points from the other."""


@dataclass(frozen=True, eq=False)
class ExactAdversary:
    """The RKHS unit ball: Σₐ uₐᵀ K u'ₐ."""

    scaler: Scaler
    kernel: nn.Module
    bandwidth: float

    def __call__(self, moment: Moment) -> Tensor:
        coefficients = _by_batch(moment.coefficients.flatten(1).float()).mT
        with torch.no_grad():
            x, y = _by_batch((self.scaler(moment.points) / self.bandwidth).float())
            left, right = coefficients.contiguous()
            # The loss is bilinear, so K u' and Kᵀu are its gradients and K is never kept.
            gradient, rows = coefficients.new_zeros(coefficients.shape), max(1, KERNEL_ENTRIES // len(y))
            for part in (slice(at, at + rows) for at in range(0, len(x), rows)):
                block = self.kernel(x[part], y)
                gradient[0, :, part] = right @ block.T
                gradient[1].addmm_(left[:, part], block)
        twice = (coefficients * gradient).sum()
        return twice - twice.detach() / 2


@dataclass(frozen=True, eq=False)
class FeatureAdversary:
    """The penalised adversary on features: ¼ Σₐ Mₐᵀ (λΣₐ + μI)⁻¹ M'ₐ."""

    basis: Basis
    whitener: Tensor  # [actions, parts · m, parts · m], from `whitener`

    def embed(self, moment: Moment, batches: int = 1) -> Tensor:
        """[actions, parts · m, batches]: the loss is the inner product of two batches' columns."""
        with torch.no_grad():
            features = self.basis(moment.points)
        coefficients = moment.coefficients.flatten(1).to(features.dtype)
        sums = _by_batch(coefficients, batches).mT @ _by_batch(features, batches)
        sums = sums.reshape(batches, len(self.whitener), -1).permute(1, 2, 0)
        return self.whitener @ sums.to(self.whitener.dtype) / 2

    def __call__(self, moment: Moment) -> Tensor:
        first, second = self.embed(moment, 2).unbind(2)
        return (first * second).sum()


def _by_batch(rows: Tensor, batches: int = 2) -> Tensor:
    """[n, m] -> [batches, n / batches, m], for rows that take turns."""
    return rows.unflatten(0, (-1, batches)).transpose(0, 1)


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W with WᵀW = (λΣ + μI)⁻¹, for each action's second moment Σ."""
    values, vectors = torch.linalg.eigh(gram)
    # Chunks are multiplied in float32, so smaller eigenvalues are rounding noise.
    floor = 1e-7 * values.max()
    root: Tensor = vectors.mT / (lam * values.clamp(min=floor) + mu).sqrt()[:, :, None]
    return root
