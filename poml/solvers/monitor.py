"""How a solver reports progress and keeps checkpoints, without knowing where either goes."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch import Tensor

from poml.solvers.workers import Workers

_GLOBAL_GENERATOR = threading.RLock()


class Monitor:
    """Does nothing. A run's folder overrides these, and several threads may call them."""

    def expect(self, fits: int) -> None:
        """So many more bridges will be fitted."""

    def advance(self, fits: float) -> None:
        """So many bridges, or such a share of one, were fitted."""

    def record(self, tag: str, step: int, value: float) -> None:
        """One point of a curve."""

    def save(self, key: str, step: int, state: dict[str, Tensor]) -> None:
        """A checkpoint of one bridge's training."""

    def load(self, key: str) -> dict[str, Tensor] | None:
        """The newest sound checkpoint under a key."""
        return None


@dataclass(frozen=True, eq=False)
class Context:
    """One fit's place in a run."""

    seed: tuple[int, ...] = (0,)
    name: str = "fit"
    stage: int = 0  # the step of a finite horizon
    stages: int = 1
    monitor: Monitor = field(default_factory=Monitor)
    shared: dict[Any, Any] = field(default_factory=dict)  # work that does not depend on the target policy
    workers: Workers = field(default_factory=Workers)

    def at(self, stage: int) -> "Context":
        return replace(self, stage=stage)

    def seed_for(self, purpose: str) -> int:
        """Independent of the order of fits, so a resumed run draws the same numbers."""
        entropy = [*self.seed, self.stage, crc32(purpose.encode())]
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
