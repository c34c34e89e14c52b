"""Where a fit's progress, curves and checkpoints go."""

from typing import Any

from torch import Tensor

State = dict[str, Any]  # tensors and plain values, nested


class Monitor:
    """Does nothing. A run's folder overrides these, and several threads may call them."""

    def expect(self, fits: int) -> None:
        """So many more bridges will be fitted."""

    def advance(self, fits: float) -> None:
        """So many bridges, or such a share of one, were fitted."""

    def record(self, fit: str, step: int, scalars: dict[str, float]) -> None:
        """One point of each of a cross-fit's curves."""

    def show(self, fit: str, step: int, picture: dict[str, Tensor], names: dict[str, list[str]]) -> None:
        """What the bridges give on a few rows. `names` are those of the actions, and of each side's columns."""

    def save(self, key: str, step: int, state: State) -> None:
        """Keeps a checkpoint."""

    def load(self, key: str) -> State | None:
        """The newest sound checkpoint under a key."""
        return None
