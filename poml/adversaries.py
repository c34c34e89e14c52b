"""Adversaries whose best test function has a closed form, so that minimax training is plain minimisation.

An adversary is a module that takes the moments of two batches. Given one moment twice, it returns the maximum over
its test functions. Given two independent ones, it returns an unbiased estimate of that, which can be negative.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.forms import FORMS, form_factors, whitener
from poml.bases.kernel_features import kernel_features
from poml.bases.scaling import Scaler
from poml.errors import require_choice, require_positive
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.sampling.summaries import effective_size, second_moment

__all__ = ["ExactAdversary", "FeatureAdversary", "Moment", "kernel_features"]

KERNEL_ENTRIES = 1 << 22  # in one block of the kernel matrix, which bounds the memory of a large batch


@dataclass(frozen=True, eq=False)
class Moment:
    """The functional f ↦ Σᵢₐ coefficients[i, a] · f(points[i], a). Both bridges' moments have this shape."""

    points: Tensor  # [n, d], unscaled
    coefficients: Tensor  # [n, actions]
    pi: Tensor | None = None  # [n, actions]: the target policy, where the points are observations

    def in_form(self, form: str) -> Tensor:
        """[n, actions · parts]: the coefficients of f₁ and f₂, for test functions f = π·f₁ + f₂ or one of the two."""
        if self.pi is None:
            return self.coefficients
        # Laid out with the points along the last axis, as the products that follow want them.
        parts = [(factor * self.coefficients).T for factor in form_factors(self.pi, form)]
        return torch.stack(parts, 1).flatten(0, 1).T


class ExactAdversary(nn.Module):
    """The unit ball of an RKHS, the paper's adversary: Σₐ uₐᵀ K u′ₐ. Its cost is the square of the batch size.

    `scaler` maps points [n, d] to those that `kernel` compares, once they are divided by `bandwidth`. `form` is that of
    the value bridge. `for_value` and `for_weight` choose these from a batch.
    """

    def __init__(
        self,
        scaler: nn.Module,
        kernel: nn.Module,
        bandwidth: float,
        form: str = "pi_g+h",
        actions: ActionFeatures | None = None,
    ) -> None:
        """`actions` is a batch's `action_features`, whose inner product is then the kernel between two actions."""
        super().__init__()
        require_choice("form", form, FORMS)
        self.scaler, self.kernel, self.bandwidth, self.form, self.actions = scaler, kernel, bandwidth, form, actions

    @classmethod
    def on(cls, points: Tensor, kernel: nn.Module | None = None, bandwidth: float = 1.0, form: str = "pi_g+h") -> Self:
        """For points like these: `data.z` for the value bridge, and `data.observation` for the weight bridge.

        They are standardised, and the bandwidth is a multiple of their median distance. The kernel is RBF by default.
        """
        require_positive("bandwidth", bandwidth)
        scaler = Scaler.fit(points)
        return cls(
            scaler, kernel or RBF(), bandwidth * median_distance(scaler(points[:: len(points) // 500 or 1])), form
        )

    @classmethod
    def for_value(cls, data: Batch, kernel: nn.Module | None = None, bandwidth: float = 1.0) -> Self:
        """For `po_mql_loss`, on the proxy. The paper's bandwidth is 0.2."""
        found = cls.on(data.z, kernel, bandwidth)
        found.actions = data.action_features
        return found

    @classmethod
    def for_weight(
        cls, data: Batch, kernel: nn.Module | None = None, bandwidth: float = 1.0, form: str = "pi_g+h"
    ) -> Self:
        """For `po_mwl_loss`, on the observation. The paper's bandwidth is 0.5, and its form `pi_g`."""
        found = cls.on(data.observation[data.row], kernel, bandwidth, form)
        found.actions = data.action_features
        return found

    def forward(self, first: Moment, second: Moment) -> Tensor:
        """A scalar."""
        x, y = ((self.scaler(moment.points) / self.bandwidth).float() for moment in (first, second))
        left, right = (moment.in_form(self.form).float() for moment in (first, second))
        if self.actions is not None:
            codes = self.actions.codes
            left, right = ((codes.T @ each.unflatten(1, (len(codes), -1))).flatten(1) for each in (left, right))

        def block(points: Tensor, coefficients: Tensor) -> Tensor:
            return ((coefficients.T @ self.kernel(points, y)) * right.T).sum()

        rows = max(1, KERNEL_ENTRIES // len(y))
        if rows >= len(x):
            return block(x, left)
        blocks = zip(x.split(rows), left.split(rows), strict=True)
        return torch.stack([checkpoint(block, *each, use_reentrant=False) for each in blocks]).sum()


class FeatureAdversary(nn.Module):
    """Test functions that are linear in fixed features. Its cost is linear in the batch size.

    Let m and m′ be two moments, each tested by the features, and let Σ be the features' second moment. Under the
    penalty λE[f²] + μ‖f‖², the maximum is ¼ (Wm)ᵀ(Wm′), with a whitener W for which WᵀW = (λΣ + μI)⁻¹. `for_value` and
    `for_weight` make that W. The default solver takes its own from the prior.

    `basis` maps points [n, d] to their features, as from `kernel_features`. `form` is that of the value bridge.
    """

    whitener: Tensor | None

    def __init__(self, basis: Basis, whitener: Tensor | None = None, form: str = "pi_g+h") -> None:
        """`whitener` is W [blocks, ·, features], with a block for each action unless they share one.

        With none, λ = 0 and μ = 1.
        """
        super().__init__()
        require_choice("form", form, FORMS)
        self.basis, self.form = basis, form
        self.register_buffer("whitener", whitener)

    @classmethod
    def for_value(cls, data: Batch, features: Basis, lam: float = 1.0, mu: float | None = None) -> Self:
        """For `po_mql_loss`, on features of the proxy. μ is 30/n by default."""
        features = features.over(data.action_features)
        return cls(
            features,
            whitener(second_moment(data, features), lam, 30 / effective_size(data.weight) if mu is None else mu),
        )

    @classmethod
    def for_weight(cls, data: Batch, features: Basis, lam: float = 0.0, mu: float = 1.0, form: str = "pi_g+h") -> Self:
        """For `po_mwl_loss`, on features of the observation.

        λ is 0 by default: whitening would bury the slow directions, which carry the return, in noise.
        """
        features = features.over(data.action_features)
        if (lam, mu) == (0, 1):
            return cls(features, None, form)
        return cls(features, whitener(second_moment(data, features, form), lam, mu), form)

    def embed(self, moment: Moment) -> Tensor:
        """[blocks, m]: the whitened moments, halved. The loss is the inner product of two of these."""
        sums = self.basis.total(moment.points, moment.in_form(self.form)).view(moment.coefficients.shape[1], -1)
        if terms := self.basis.terms:
            sums = terms.gather(sums.unflatten(1, (-1, terms.width))).view(1, -1)
        return (sums if self.whitener is None else (self.whitener @ sums.view(len(self.whitener), -1, 1))[:, :, 0]) / 2

    def forward(self, first: Moment, second: Moment) -> Tensor:
        """A scalar."""
        embedded = self.embed(first)
        return (embedded * (embedded if second is first else self.embed(second))).sum()
