"""How a training is watched, and what it says of itself. Watching changes no bridge."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor, nn

from poml.sampling import Batch
from poml.solvers.sides import Side

Estimates = dict[str, float]  # on held-out episodes, by their tags in TensorBoard
Picture = dict[str, Tensor]  # what the bridges give on a few rows


class Point(NamedTuple):
    """One point of a training's curves."""

    step: int  # how many were taken
    scalars: dict[str, float]  # by their tags in TensorBoard
    picture: Picture  # at most points it is empty


class Callback:
    """Does nothing. A fold has its own: see estimation/fitting/watching.py."""

    @property
    def draws(self) -> bool:
        """Whether anyone wants the curves."""
        return False

    def held_out(self) -> Batch | None:
        """The same problem on other episodes, for the curve of the held-out loss."""
        return None

    def measure(self, bridges: dict[Side, nn.Module], with_picture: bool = False) -> tuple[Estimates, Picture]:
        """What the bridges give on held-out episodes."""
        return {}, {}

    def draw(self, point: Point) -> None:
        """Takes a point of the curves."""


@dataclass(frozen=True)
class Convergence:
    """The evidence on whether a training has converged."""

    steps: int | None = None  # how many were taken
    gradient_left: float | None = None  # the largest, of the bridges of which it can be told: see `gradients_left`
    is_measured: bool = False  # whether it can be told of all
    diverged: bool = False  # see `History.diverged`
    note: str | None = None  # for the user, on how they were trained
    # The estimates at the start, a few times around the middle, and at the end. It is empty after too few steps.
    course: list[Estimates] = field(default_factory=list)
