"""Turns a network's many outputs into a few features: the principal components of what they add to a line."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.bases.modules import Affine, Beside, Chain, Columns
from poml.sampling import Batch
from poml.solvers.features.containers import Inputs
from poml.solvers.features.regression import cross_moment, least_squares, residuals, signed

COMPONENT_ROWS = 16384  # behind the covariance of a network's outputs
LEAST_EVIDENCE = 25.0  # a component is kept if its variance is so many times 1/n, which is what chance would give
TINY = 1e-12  # stands in for a variance of 0


@dataclass(frozen=True, eq=False)
class SideSample:
    """One side's columns at the transitions of a `sample`. Its methods take modules that read what its maps do."""

    inputs: Inputs
    matrix: Tensor  # [rows, columns]: the observation or the proxy, unscaled
    sample: Batch

    @cached_property
    def prepared(self) -> Tensor:
        """[n, ·]: what the maps of the basis read."""
        return in_chunks(lambda x: self.inputs.basis.scaler(x).float(), self.matrix, rows=self.sample.row)

    @property
    def to_scaled(self) -> nn.Module:
        """Picks the scaled columns from those."""
        return Columns(self.inputs.scaled_from, None)

    @property
    def scaled(self) -> Tensor:
        """[n, d]: what a network reads. The covariates come last."""
        return self.to_scaled(self.prepared)

    @cached_property
    def lines(self) -> Tensor:
        """[n, ·]: the features that are linear in the columns."""
        return self.values(self.inputs.lines())

    @torch.no_grad()
    def values(self, module: nn.Module) -> Tensor:
        """[n, k]: a module's outputs."""
        return in_chunks(module, self.prepared)

    def unexplained(self, targets: Tensor) -> Tensor:
        """[n, k]: what least squares on the lines leaves of `targets` [n, k]."""
        return residuals(self.lines, targets, self.sample.weight)

    @torch.no_grad()
    def beyond_lines(self, module: nn.Module) -> "NewPart":
        """What the lines leave of a module's outputs."""
        weight = self.sample.weight[:COMPONENT_ROWS]
        return NewPart.of(module, self.inputs.lines(), self.prepared[:COMPONENT_ROWS], weight / weight.sum())


@dataclass(frozen=True, eq=False)
class NewPart:
    """u [width]: a module's outputs, less their least squares fit on the lines.

    Features of u leave the lines' slopes to the lines, whose prior is nearly flat.
    """

    outputs_and_lines: nn.Module
    on_lines: Tensor  # [lines + 1, width]: the slopes of that fit, and then its offset
    covariance: Tensor  # Σ [width, width], of u

    @classmethod
    def of(cls, module: nn.Module, lines: nn.Module, x: Tensor, weight: Tensor) -> "NewPart":
        """Fits it on the rows x [n, ·], which both modules read."""
        outputs, line_values = in_chunks(module, x), in_chunks(lines, x)
        on_lines = least_squares(line_values, outputs, weight)
        left = outputs - Affine(on_lines)(line_values)
        return cls(Beside([module, lines]), on_lines, cross_moment(left, left, weight))

    def along(self, axes: Tensor) -> nn.Module:
        """The module that gives uᵀ `axes`, for axes [width, k]."""
        return Chain([self.outputs_and_lines, Affine(torch.cat([axes, -self.on_lines @ axes]))])

    def variance(self, slopes: Tensor) -> float:
        """The summed variance of the k predictions uᵀ `slopes`, for slopes [width, k]."""
        return float(((self.covariance @ slopes) * slopes).sum())

    def reliability(self, slopes: Tensor, gains: Tensor) -> float:
        """The share of that variance that held up on held-out rows, where the predictions gained `gains` [k]."""
        return min(1.0, float(gains.clamp(min=0).sum()) / max(self.variance(slopes), TINY))

    def components(self, slopes: Tensor, rows: float) -> tuple[Tensor, Tensor]:
        """Principal component analysis of the predictions uᵀ `slopes`. It keeps those that so many `rows` can tell.

        Returns:
            The axes [width, c] of at least one component, each scaled to a variance of 1, and the variance [c] that
            each had. The weakest comes first.
        """
        variances, axes = torch.linalg.eigh(slopes.T @ self.covariance @ slopes)
        count = max(1, int((variances * rows > LEAST_EVIDENCE).sum()))
        variances = variances[-count:].clamp(min=TINY)
        return signed(slopes @ axes[:, -count:]) / variances.sqrt(), variances
