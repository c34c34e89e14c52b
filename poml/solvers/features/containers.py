"""A fold's fitted features φ(O) and ψ(Z). `fixed.fixed_features` and then `learned.with_networks` fit them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.modules import Beside, Learned
from poml.bases.scaling import Scaler
from poml.bases.tables import TableBasis, table_of
from poml.sampling import Batch
from poml.sampling.subsets import subsample
from poml.solvers.features.factors import encoded_actions
from poml.solvers.features.regression import canonical_correlation
from poml.solvers.sides import VALUE, WEIGHT, Side

LINES = ("factors", "covariates", "tails")  # the kinds of features that are linear in the columns
TABLE_BYTES = 5e8  # the most that a fold's tables of features may take
STRENGTH_ROWS = 4096  # transitions behind `Features.strength`
MOST_SELECTED = 48  # columns that `Inputs.columns_of` gives, which keeps the regressions on them small


@dataclass(frozen=True, eq=False)
class Inputs:
    """The features of one side: φ of the observation, or ψ of the proxy."""

    scaler: Scaler  # standardises the log's columns; the basis begins with it
    basis: Basis  # maps the log's columns to the features, or after `transform` the rows of their table
    groups: list[str]  # the kind of each map of the basis: one of `LINES`, "curves", "forecast" or "learned"
    kernel: nn.Module  # the kernel behind the kernel features, which are the "curves"
    scaled_from: int = 0  # the maps read some reduced columns, and from this place on all the scaled ones

    def lines(self, kinds: tuple[str, ...] = LINES) -> nn.Module:
        """The maps that are linear in the columns, or some `kinds` of them, side by side."""
        return Beside(part for part, group in zip(self.basis.maps, self.groups, strict=True) if group in kinds)

    def with_map(self, group: str, feature_map: nn.Module, width: int) -> "Inputs":
        """A copy with one more map, which gives `width` features of the kind `group`."""
        basis = self.basis
        extended = Basis(
            basis.scaler, [*basis.maps, feature_map], basis.intercept, basis.actions, [*basis.widths, width]
        )
        return replace(self, basis=extended, groups=[*self.groups, group])

    def labels(self) -> list[str]:
        """The kind of each feature, by which the prior scales its coefficient: "constant", or one of `groups`."""
        labels = ["constant"] if self.basis.intercept else []
        for group, width in zip(self.groups, self.basis.widths, strict=True):
            labels += [group] * width
        return labels

    def columns_of(self, features: Tensor, *groups: str) -> Tensor:
        """The columns of `features` [n, width] that are of these kinds, or the last `MOST_SELECTED` of them."""
        columns = [column for column, label in enumerate(self.labels()) if label in groups]
        return features[:, columns[-MOST_SELECTED:]]

    def with_basis(self, basis: Basis) -> "Inputs":
        """A copy with another basis. If that has other kinds of maps, it is a network alone, and all is "learned"."""
        is_network_alone = len(basis.maps) != len(self.groups) or isinstance(basis.maps[0], Learned)
        if is_network_alone:
            return replace(self, basis=basis, groups=["learned"])
        return replace(self, basis=basis)


@dataclass(frozen=True, eq=False)
class Features:
    """The features of both sides. Each side's serve its own bridge, and the other bridge's adversary."""

    observation: Inputs  # φ(O)
    proxy: Inputs  # ψ(Z)
    memory: float = math.inf  # see `remembered_steps`
    steps: int = 1  # how many steps of a horizon they serve

    def of(self, side: Side) -> Inputs:
        """The features that a bridge reads: φ for the value bridge, and ψ for the weight bridge."""
        return self.observation if side is VALUE else self.proxy

    def against(self, side: Side) -> Inputs:
        """The features that a bridge's adversary reads: ψ for the value bridge, and φ for the weight bridge."""
        return self.of(other_side(side))

    @torch.no_grad()
    def strength(self, batch: Batch) -> float:
        """ρ²: how strong an instrument the proxy is, from about 0 to 1.

        ρ is the largest canonical correlation between the two sides' factors and learned features, given the action
        and the covariates. What chance alone would give is subtracted from ρ², so the result can be negative.
        """
        if not len(batch):
            return 0.0
        sample = subsample(batch, STRENGTH_ROWS)
        phi = self.observation.basis.at(sample.observation, sample.row)
        psi = self.proxy.basis.at(sample.proxy, sample.row)
        controls = torch.cat([self.observation.columns_of(phi, "covariates"), encoded_actions(sample)], 1)
        squared_correlation, by_chance = canonical_correlation(
            self.observation.columns_of(phi, "factors", "learned"),
            self.proxy.columns_of(psi, "factors", "forecast", "learned"),
            controls,
        )
        return squared_correlation - by_chance

    def naive(self) -> "Features":
        """The naive estimators' features. They take Z = O, so ψ = φ."""
        return replace(self, proxy=self.observation)

    def with_bases(self, bases: dict[Side, Basis]) -> "Features":
        """A copy in which some bridges read other bases, such as those that training left."""
        observation = self.observation
        if VALUE in bases:
            observation = observation.with_basis(bases[VALUE])
        proxy = self.proxy
        if WEIGHT in bases:
            proxy = proxy.with_basis(bases[WEIGHT])
        return replace(self, observation=observation, proxy=proxy)

    def with_actions(self, actions: ActionFeatures | None) -> "Features":
        """A copy whose bases use other features of the actions."""
        return self.with_bases({side: self.of(side).basis.over(actions) for side in (VALUE, WEIGHT)})

    def transform(self, batch: Batch, with_scaled: bool) -> tuple["Features", Batch]:
        """Works out the features of all rows once. If they would take too much memory, nothing changes.

        Args:
            with_scaled: Whether the tables also keep what the networks read, so that those can train on.

        Returns:
            Features that read tables, and the batch with those tables in place of the observation and the proxy.
        """
        phi, psi = self.observation.basis, self.proxy.basis
        first_rows = [table_of(phi, batch.observation[:2], with_scaled), table_of(psi, batch.proxy[:2], with_scaled)]
        if len(batch.observation) * sum(table[0].nbytes for table in first_rows) > TABLE_BYTES:
            return self, batch
        observation = table_of(phi, batch.observation, with_scaled)
        proxy = observation if batch.observed else table_of(psi, batch.proxy, with_scaled)
        features = self.with_bases({VALUE: TableBasis(phi), WEIGHT: TableBasis(psi)})
        return features, replace(batch, observation=observation, proxy=proxy, covariates=0)


def other_side(side: Side) -> Side:
    """The other bridge, whose adversary reads the same features as the bridge `side`."""
    return WEIGHT if side is VALUE else VALUE
