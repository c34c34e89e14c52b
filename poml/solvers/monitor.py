"""How a solver reports progress and keeps checkpoints, without knowing where either goes."""

import threading
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Generic, TypeVar
from zlib import crc32

import numpy as np
import torch
from torch import nn

from poml.solvers.sides import Side
from poml.solvers.workers import Workers

T = TypeVar("T")
State = dict[str, Any]  # tensors and plain values, nested
_GLOBAL_GENERATOR = threading.RLock()


class Stage(IntEnum):
    METRIC = 1
    WARM_UP = 2
    MINIMAX = 3
    FINAL = 4  # the bridges that are kept, after any closed-form layer


@dataclass(frozen=True, eq=False)
class Progress:
    """What one round of a fit did."""

    stage: Stage
    scalars: dict[str, float]
    steps: int = 1  # how far it moves the curves' axis
    bridges: dict[Side, nn.Module] = field(default_factory=dict)  # those that this round changed
    replayed: bool = False  # it came from a checkpoint, so the bridges are already further on


class Monitor:
    """Does nothing. A run's folder overrides these, and several threads may call them."""

    def expect(self, fits: int) -> None:
        """So many more bridges will be fitted."""

    def advance(self, fits: float) -> None:
        """So many bridges, or such a share of one, were fitted."""

    def record(self, fit: str, step: int, scalars: dict[str, float]) -> None:
        """One point of each of a cross-fit's curves."""

    def save(self, key: str, step: int, state: State) -> None:
        """A checkpoint."""

    def load(self, key: str) -> State | None:
        """The newest sound checkpoint under a key."""
        return None


@dataclass(frozen=True, eq=False)
class Context:
    """One fit's place in a run."""

    seed: tuple[int, ...] = (0,)
    name: str = "fit"
    step: int = 0  # of a finite horizon
    monitor: Monitor = field(default_factory=Monitor)
    shared: dict[Any, Any] = field(default_factory=dict)  # work that another fit can use again
    workers: Workers = field(default_factory=Workers)

    def at(self, step: int) -> "Context":
        return replace(self, step=step)

    def seed_for(self, purpose: str) -> int:
        """Independent of the order of fits, so a resumed run draws the same numbers."""
        entropy = [*self.seed, self.step, crc32(purpose.encode())]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def generator(self, purpose: str) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed_for(purpose))

    @contextmanager
    def seeded(self, purpose: str, device: torch.device) -> Iterator[None]:
        """Lends torch's global generator, which new layers draw from, and gives it back as it was."""
        with (
            _GLOBAL_GENERATOR,
            torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type),
        ):
            torch.manual_seed(self.seed_for(purpose))
            yield

    def dropout(self, purpose: str, device: torch.device) -> AbstractContextManager[None]:
        """The same while a network runs. Only a user's own can draw then, and those never run side by side."""
        return self.seeded(purpose, device) if self.workers.count == 1 else nullcontext()


class Fitting(Generic[T]):
    """A fit that runs a round at a time, so that folds can keep in step and be watched together."""

    result: T

    def __init__(self, rounds: Generator[Progress, None, T], context: Context, device: torch.device) -> None:
        self.rounds, self.context, self.device, self.count = rounds, context, device, 0
        self.progress: Progress | None = None  # of the last round; None before the first, and once there is a result

    def advance(self) -> None:
        self.context.workers.stop_if_asked()
        with self.context.dropout(f"round {self.count}", self.device):
            try:
                self.progress = next(self.rounds)
            except StopIteration as end:
                self.progress, self.result = None, end.value
        self.count += 1

    def finish(self) -> T:
        self.advance()
        while self.progress:
            self.advance()
        return self.result
