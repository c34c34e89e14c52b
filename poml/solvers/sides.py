"""The two bridges' roles, as objects: what each reads, and what its moment is made of."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor, nn

from poml.adversaries import Moment
from poml.bases.chunks import in_chunks
from poml.bases.features import Basis, Learned
from poml.losses import residual, value_moment, weight_moment
from poml.sampling import Batch, pick


@dataclass(frozen=True, eq=False)
class Features:
    """Fixed features of the observation and of the proxy. Each serves one bridge, and the other's adversary."""

    observation: Basis
    proxy: Basis
    kernels: dict[str, nn.Module]  # of each side's adversary, as trained if they have parameters
    warm: Learned | None = None  # the warmed-up network, which some of the features come from


class Side(ABC):
    name: str
    backward: bool  # whether a horizon's steps are fitted from the last to the first

    @abstractmethod
    def tested(self, batch: Batch) -> Tensor:
        """The rows that its adversary reads."""

    @abstractmethod
    def tests(self, features: Features) -> Basis:
        """Its adversary's features."""

    @abstractmethod
    def per_transition(self, bridge: nn.Module, batch: Batch) -> Tensor:
        """δ or b_W, on a compact batch."""

    @abstractmethod
    def moment(self, batch: Batch, per_transition: Tensor) -> Moment: ...

    def __repr__(self) -> str:
        return self.name


class ValueSide(Side):
    name, backward = "value", True

    def tested(self, batch: Batch) -> Tensor:
        return batch.proxy

    def tests(self, features: Features) -> Basis:
        return features.proxy

    def per_transition(self, bridge: nn.Module, batch: Batch) -> Tensor:
        return residual(batch, in_chunks(bridge, batch.observation, batch.pi))

    def moment(self, batch: Batch, per_transition: Tensor) -> Moment:
        return value_moment(batch, per_transition)


class WeightSide(Side):
    name, backward = "weight", False

    def tested(self, batch: Batch) -> Tensor:
        return batch.observation

    def tests(self, features: Features) -> Basis:
        return features.observation

    def per_transition(self, bridge: nn.Module, batch: Batch) -> Tensor:
        return pick(in_chunks(bridge, batch.z), batch.action)

    def moment(self, batch: Batch, per_transition: Tensor) -> Moment:
        return weight_moment(batch, per_transition)


VALUE: Side = ValueSide()
WEIGHT: Side = WeightSide()
SIDES = (VALUE, WEIGHT)
