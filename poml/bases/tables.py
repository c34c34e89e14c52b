"""Features as a table. A fit reads the same rows many times, so a fold works their features out once."""

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.chunks import in_chunks


@torch.no_grad()
def table_of(basis: Basis, matrix: Tensor, with_scaled: bool) -> Tensor:
    """[rows, ·]: the features of each row. `with_scaled` adds what the maps read, for a last map that will train."""

    def entries(x: Tensor) -> Tensor:
        scaled = basis.scaler(x)
        features = basis.of_scaled(scaled)
        return torch.cat([features, scaled.to(features)], 1) if with_scaled else features

    return in_chunks(entries, matrix)


class TableBasis(Basis):
    """Gives the features of `basis` from rows of its `table_of`, and not from the log's columns.

    A `last_map` in place of the basis's own may train, so its features are worked out at each call.
    """

    def __init__(self, basis: Basis, last_map: nn.Module | None = None) -> None:
        maps = [*basis.maps[:-1], basis.maps[-1] if last_map is None else last_map]
        super().__init__(basis.scaler, maps, basis.intercept, basis.actions, basis.widths)
        self.has_new_map = last_map is not None

    def on_columns(self) -> Basis:
        """The same features, from the log's columns."""
        return Basis(self.scaler, self.maps, self.intercept, self.actions, self.widths)

    def over(self, actions: ActionFeatures | None) -> "TableBasis":
        return TableBasis(super().over(actions), self.maps[-1] if self.has_new_map else None)

    def with_last_map(self, last_map: nn.Module) -> "TableBasis":
        return TableBasis(self, last_map)

    def at(self, matrix: Tensor, rows: Tensor) -> Tensor:
        return super().at(matrix, rows) if self.has_new_map else matrix[:, : self.width].index_select(0, rows)

    def parts(self, x: Tensor) -> list[Tensor]:
        features = x[:, int(self.intercept) : self.width]
        if not self.has_new_map:
            return [features]
        return [features[:, : sum(self.widths[:-1])], self.maps[-1](x[:, self.width :])]
