"""Fits side by side, on threads. A step's tensors are too small for torch to share them well between cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import torch

from poml.solvers.cgroups import cores_allowed

T = TypeVar("T")
R = TypeVar("R")
MOST = 3  # Python runs one thread at a time between tensor operations, which caps the gain


def spare_workers() -> int:
    """One for each of the default three folds, which also keeps two cores evenly busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    has_spare_cores = min(cores, cores_allowed()) >= 2 * torch.get_num_threads()
    return MOST if has_spare_cores else 1


class Workers:
    """At most `count` tasks run at once. No number depends on the count."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._stopping = threading.Event()

    def map(self, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """The results in order. After an error or Ctrl-C, the other tasks stop before it is raised."""
        items = list(items)
        if self.count == 1 or len(items) == 1:
            return list(map(task, items))
        with ThreadPoolExecutor(self.count, "poml", torch.set_num_threads, (torch.get_num_threads(),)) as pool:
            try:
                futures = [pool.submit(self._stopping_on_error, task, item) for item in items]
                wait(futures)
            except BaseException:
                self._stopping.set()
                raise
        for future in futures:
            error = future.exception()
            if error is not None and not isinstance(error, CancelledError):
                raise error
        return [future.result() for future in futures]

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
