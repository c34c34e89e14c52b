"""How a solver reports progress and keeps checkpoints, without knowing where either goes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from zlib import crc32

import numpy as np
import torch

from poml.solvers.workers import Workers

State = dict[str, Any]  # tensors and plain values, nested
_GLOBAL_GENERATOR = threading.RLock()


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
    workers: Workers = field(default_factory=Workers)
    report: Callable[[str, int, dict[str, float]], None] = lambda stage, steps, scalars: None  # a point of the curves

    def at(self, step: int) -> "Context":
        return replace(self, step=step)

    def within(self, *places: int) -> "Context":
        """Of a part, such as a fold, with random numbers of its own."""
        return replace(self, seed=(*self.seed, *places))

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
