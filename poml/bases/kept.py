"""A cache of features. A fit reads the same rows again and again, so their fixed features are worked out once.

A loss hands a bridge only a tensor of some rows. So `chunks.take`, by which every batch gets its rows, notes which
rows of which matrix they are. A `KeptBasis` then looks their features up in a table.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.chunks import in_chunks, rows_at_a_time, rows_within, take, version_of

TABLE_BYTES = 50e6  # the most that one table may take; beyond that, features are worked out anew each time


@dataclass
class _Latest:
    """The tensor that was last asked about, and what has been worked out of it."""

    x: weakref.ref[Tensor]
    version: int  # see `version_of`
    rows: Tensor | None  # its rows in the tables' matrix, if `take` took it from there
    scaled: Tensor | None = None
    features: Tensor | None = None


class FeatureTables:
    """What a frozen `basis` gives at every row of `matrix`. A table is made on demand, or None if too large."""

    def __init__(self, basis: Basis, matrix: Tensor) -> None:
        self.basis = basis
        self.matrix = matrix
        self._latest = _Latest(weakref.ref(matrix), version_of(matrix), None)

    @cached_property
    def features(self) -> Tensor | None:
        """[rows, width]: the features of every row."""
        return self._table_of(self.basis)

    @cached_property
    def scaled(self) -> Tensor | None:
        """[rows, d]: what the basis's maps read. A map that trains needs it at every step."""
        return self._table_of(self.basis.scaler)

    def features_of(self, x: Tensor) -> Tensor:
        """[n, d] -> [n, width]. Those of the latest tensor are kept, as both losses read a minibatch in turn."""
        latest = self._latest_for(x)
        if latest.features is None:
            if latest.rows is not None and self.features is not None:
                latest.features = self.features.index_select(0, latest.rows)
            else:
                latest.features = self.basis.of_scaled(self.scaled_of(x))
        return latest.features

    def scaled_of(self, x: Tensor) -> Tensor:
        """[n, d] -> what the basis's maps read."""
        latest = self._latest_for(x)
        if latest.scaled is None:
            if latest.rows is not None and self.features is not None and self.scaled is not None:
                latest.scaled = self.scaled.index_select(0, latest.rows)
            elif len(x) > rows_at_a_time(x):
                latest.scaled = in_chunks(self.basis.scaler, x)
            else:
                latest.scaled = self.basis.scaler(x)
        return latest.scaled

    def _latest_for(self, x: Tensor) -> _Latest:
        """The record of x, which is a new one unless x is the very tensor that was last asked about, unchanged."""
        if self._latest.x() is not x or self._latest.version != version_of(x):
            self._latest = _Latest(weakref.ref(x), version_of(x), rows_within(self.matrix, x))
        return self._latest

    @torch.no_grad()
    def _table_of(self, function: Callable[[Tensor], Tensor]) -> Tensor | None:
        """A function of every row of the matrix, or None if that would take more than `TABLE_BYTES`."""
        first_row = function(self.matrix[:2])[0]
        if len(self.matrix) * first_row.nbytes > TABLE_BYTES:
            return None
        return in_chunks(function, self.matrix)


class KeptBasis(Basis):
    """A basis that looks its features up in `tables`. A `last_map` of its own, which may train, is not kept."""

    def __init__(
        self, tables: FeatureTables, actions: ActionFeatures | None, last_map: nn.Module | None = None
    ) -> None:
        basis = tables.basis
        maps = list(basis.maps)
        if last_map is not None:
            maps[-1] = last_map
        super().__init__(basis.scaler, maps, basis.intercept, actions, basis.widths)
        self.tables = tables

    @property
    def _has_own_last_map(self) -> bool:
        return self.maps[-1] is not self.tables.basis.maps[-1]

    def over(self, actions: ActionFeatures | None) -> "KeptBasis":
        return KeptBasis(self.tables, actions, self.maps[-1])

    def with_last_map(self, last_map: nn.Module) -> "KeptBasis":
        return KeptBasis(self.tables, self.actions, last_map)

    def without_tables(self) -> Basis:
        """A plain basis with the same features, which can be stored."""
        return Basis(self.scaler, self.maps, self.intercept, self.actions, self.widths)

    def at(self, matrix: Tensor, rows: Tensor) -> Tensor:
        if matrix is self.tables.matrix and not self._has_own_last_map and self.tables.features is not None:
            return self.tables.features.index_select(0, rows)
        return self(take(matrix, rows))

    def parts(self, x: Tensor) -> list[Tensor]:
        if x.requires_grad:  # an encoder is training, so the features must be differentiable
            return super().parts(x)
        features = self.tables.features_of(x)[:, int(self.intercept) :]
        if not self._has_own_last_map:
            return [features]
        fixed_features = features[:, : sum(self.widths[:-1])]
        last_features = self.maps[-1](self.tables.scaled_of(x))
        return [fixed_features, last_features]
