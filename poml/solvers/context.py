"""A fit's place in a run: its random numbers, its threads, and where its progress and its checkpoints go."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TypeVar
from zlib import crc32

import numpy as np
import torch
from joblib import Parallel, delayed

from poml.solvers.monitor import Monitor

T = TypeVar("T")
_GLOBAL_GENERATOR = threading.RLock()


@dataclass(frozen=True, eq=False)
class Context:
    """One fit's place in a run: its random numbers, the name of its checkpoints, and whom it reports to."""

    seed: tuple[int, ...] = (0,)
    name: str = "fit"
    step: int = 0  # of a finite horizon, and not of the optimiser
    monitor: Monitor = field(default_factory=Monitor)
    workers: int = 1  # how many folds run at once. No number depends on it
    stopping: threading.Event = field(default_factory=threading.Event)  # set when one of them has failed
    report: Callable[[int, dict[str, float]], None] = lambda step, scalars: None  # of a warm-up, or a learner's turn

    def at(self, step: int) -> "Context":
        return replace(self, step=step)

    def within(self, *places: int) -> "Context":
        """The context of a part, such as a fold, with random numbers of its own."""
        return replace(self, seed=(*self.seed, *places))

    def reporting_as(self, group: str) -> "Context":
        """The same context, with the tags that it reports under a group's name."""

        def report(step: int, scalars: dict[str, float]) -> None:
            self.report(step, {f"{group}/{tag}": value for tag, value in scalars.items()})

        return replace(self, report=report)

    def silent(self) -> "Context":
        """The same context, which reports nothing."""
        return replace(self, report=lambda step, scalars: None)

    def seed_for(self, purpose: str) -> int:
        """A seed that does not depend on the order of the fits, so that a resumed run draws the same numbers."""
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
            # `torch.manual_seed` would also seed the devices whose generators are not given back.
            seed = self.seed_for(purpose)
            torch.default_generator.manual_seed(seed)
            if device.type != "cpu":
                state = torch.Generator(device).manual_seed(seed).get_state()
                torch.get_device_module(device).set_rng_state(state, device)
            yield

    def dropout(self, purpose: str, device: torch.device) -> AbstractContextManager[None]:
        """`seeded`, while a network runs. Only a user's own may draw then, and those never run side by side."""
        return self.seeded(purpose, device) if self.workers == 1 else nullcontext()

    def side_by_side(self, run: Callable[[int], T], count: int) -> list[T]:
        """[run(0), run(1), …], on `workers` threads. After an error or Ctrl-C, the others stop before it is raised."""
        threads = torch.get_num_threads()
        running = [threading.Lock() for _ in range(count)]

        def task(index: int) -> T:
            with running[index]:
                self.stop_if_asked()
                torch.set_num_threads(threads)
                return run(index)

        try:
            return Parallel(min(self.workers, count), backend="threading")(map(delayed(task), range(count)))
        except BaseException:
            self.stopping.set()
            for lock in running:  # joblib does not wait for its threads
                with lock:
                    pass
            raise

    def stop_if_asked(self) -> None:
        """A long task calls this now and then, so that it ends soon after another has failed."""
        if self.stopping.is_set():
            raise CancelledError
