"""A vector of features, such as φ(O) or ψ(Z), as a module that reads the log's raw columns."""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures, Terms


class Basis(nn.Module):
    """The features (1, map₁(s), map₂(s), ...) of inputs x, where s = scaler(x).

    A last layer's coefficients come in blocks. Each action has its own block, unless they share one by `actions`.

    Args:
        scaler: Prepares the inputs for all maps. It scales them, and may reduce them to their factors.
        maps: Modules that each give some of the features.
        intercept: Whether the first feature is the constant 1.
        actions: Features of the actions, by which they share coefficients.
        widths: Each map's number of features. It may be left out if `scaler` is a plain `Scaler`.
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
        self.scaler = scaler
        self.maps = nn.ModuleList(maps)
        self.intercept = intercept
        self.actions = actions
        self.known_widths = widths

    def over(self, actions: ActionFeatures | None) -> "Basis":
        """A basis with the same maps, and other features of the actions."""
        return Basis(self.scaler, self.maps, self.intercept, actions, self.known_widths)

    def with_last_map(self, last_map: nn.Module) -> "Basis":
        """A basis whose last map is replaced by another of the same width, such as a copy that may train."""
        return Basis(self.scaler, [*self.maps[:-1], last_map], self.intercept, self.actions, self.widths)

    @property
    def widths(self) -> list[int]:
        """Each map's number of features."""
        if self.known_widths is None:
            with torch.no_grad():
                probe = self.scaler.get_buffer("mean").expand(2, -1)
                self.known_widths = output_widths(self.maps, self.scaler(probe))
        return self.known_widths

    @property
    def width(self) -> int:
        """The number of features, with the constant."""
        return int(self.intercept) + sum(self.widths)

    @cached_property
    def terms(self) -> Terms | None:
        """The products of these features with those of the actions, or None if each action has its own block."""
        if self.actions is None:
            return None
        return self.actions.times(self._smoothest_first())

    def _smoothest_first(self) -> list[int]:
        """The features' numbers: the constant, those of the fixed maps, and then those of any bare network.

        A map lists its own features from the roughest or weakest, so each map's are reversed.
        """
        fixed = [0] if self.intercept else []
        learned: list[int] = []
        start = int(self.intercept)
        for feature_map, width in zip(self.maps, self.widths, strict=True):
            columns = reversed(range(start, start + width))
            if getattr(feature_map, "is_learned", False):
                learned.extend(columns)
            else:
                fixed.extend(columns)
            start += width
        return fixed + learned

    def blocks(self, actions: int) -> tuple[int, int]:
        """How many blocks of coefficients there are for so many actions, and how many coefficients each has."""
        if self.terms is None:
            return actions, self.width
        return 1, self.terms.size

    def parts(self, x: Tensor) -> list[Tensor]:
        """[n, d] -> the features after the constant, in adjacent pieces [n, m]."""
        scaled = self.scaler(x)
        return [feature_map(scaled) for feature_map in self.maps]

    def forward(self, x: Tensor) -> Tensor:
        """[n, d] -> [n, width]."""
        return self._joined(self.parts(x))

    def of_scaled(self, scaled: Tensor) -> Tensor:
        """The features [n, width] of inputs that have been through `scaler` already."""
        return self._joined([feature_map(scaled) for feature_map in self.maps])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        """[n, width]: the constant and the pieces side by side, in the precision of the last piece."""
        constant = parts[-1].new_ones(len(parts[-1]), int(self.intercept))  # it has no column without an intercept
        pieces = [part.to(constant) for part in parts]
        return torch.cat([constant, *pieces], 1)

    def at(self, matrix: Tensor, rows: Tensor) -> Tensor:
        """The features [n, width] of some rows of a matrix."""
        return self(matrix.index_select(0, rows))

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """features(x) @ coefficientsᵀ [n, k], for coefficients [k, width]. It never copies the features into one."""
        parts = self.parts(x)
        part_widths = [part.shape[1] for part in parts]
        intercepts, *slopes = coefficients.split_with_sizes([int(self.intercept), *part_widths], 1)
        outputs = intercepts.sum(1, keepdim=True)  # 0 without an intercept
        for features, part_slopes in zip(parts, slopes, strict=True):
            # With the rows along the last axis, the product and its gradient are several times faster.
            outputs = outputs + part_slopes.to(features) @ features.T
        return outputs.T

    def total(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """coefficientsᵀ @ features(x) [k, width] in float64: k weighted sums over the rows, for coefficients [n, k]."""
        row_weights = coefficients.T.contiguous()
        sums = [(row_weights.to(features) @ features).double() for features in self.parts(x)]
        if self.intercept:
            sums.insert(0, row_weights.sum(1, keepdim=True).double())
        return torch.cat(sums, 1)


def output_widths(maps: Iterable[nn.Module], inputs: Tensor) -> list[int]:
    """How many features each map gives, as measured on two rows of `inputs` [n, d]."""
    return [feature_map(inputs[:2]).shape[1] for feature_map in maps]
