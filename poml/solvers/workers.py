"""Fits side by side, on threads. A step's tensors are too small for torch to share them well between cores."""

import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

from poml.solvers.cgroups import cores_allowed

T = TypeVar("T")
R = TypeVar("R")
MOST = 3  # Python runs one thread at a time between tensor operations, which caps the gain


def spare_workers() -> int:
    """One for each of the default three folds, which also keeps two cores evenly busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return MOST if min(cores, cores_allowed()) >= 2 * torch.get_num_threads() else 1


class Workers:
    """At most `count` tasks run at once. No number depends on the count."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._stopping = threading.Event()

    def map(self, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """The results in order. After an error or Ctrl-C, the other tasks stop before it is raised."""
        items = list(items)
        if self.count == 1 or len(items) == 1:
            return [task(item) for item in items]
        with ThreadPoolExecutor(self.count, "poml", torch.set_num_threads, (torch.get_num_threads(),)) as pool:
            try:
                futures = [pool.submit(self._stopping_on_error, task, item) for item in items]
                wait(futures)
            except BaseException:
                self._stopping.set()
                raise
        for future in futures:
            if (error := future.exception()) and not isinstance(error, CancelledError):
                raise error
        return [future.result() for future in futures]

    def in_step(self, tasks: list[Generator[T | None, None, R]], at_each_pause: Callable[[list[T]], None]) -> list[R]:
        """Runs generators in step, and returns what each returns. `at_each_pause` gets the latest that each yielded.

        One that yields None waits until all have. So they must do that equally often, and last of all.
        """
        reached: list[Any] = [None] * len(tasks)
        latest: dict[int, T] = {}
        while True:
            running = [at for at, each in enumerate(reached) if each is not None] or list(range(len(tasks)))
            for at, each in zip(running, self.map(_advance, [tasks[at] for at in running]), strict=True):
                reached[at] = each
            if all(isinstance(each, StopIteration) for each in reached):
                return [each.value for each in reached]
            if any(each is not None for each in reached):
                latest |= {at: each for at, each in enumerate(reached) if each is not None}
                at_each_pause([latest[at] for at in range(len(tasks))])

    def stop_if_asked(self) -> None:
        """A long task calls this now and then, so that it ends soon after another has failed."""
        if self._stopping.is_set():
            raise CancelledError

    def _stopping_on_error(self, task: Callable[[T], R], item: T) -> R:
        try:
            self.stop_if_asked()
            return task(item)
        except BaseException:
            self._stopping.set()
            raise


def _advance(task: Generator[Any, None, Any]) -> Any:
    """What it yields next, or else the `StopIteration` that holds what it returns."""
    try:
        return next(task)
    except StopIteration as end:
        return end.with_traceback(None)
