"""Adapts a user's `Solver`, whose `fit` takes the training transitions alone, and may yield as it trains."""

import copy
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import torch
from torch import nn

from poml.errors import blaming, require
from poml.kernels import Kernel
from poml.plain_bridges import OwnBridge, evaluating
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Task
from poml.solvers.callback import Convergence, Estimates, Point
from poml.solvers.context import Context
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.solver import Solver

TRIED_ROWS = 2  # on which a user's bridges are tried, so that a fault shows at once
FEWEST_POINTS = 5  # that can show whether an estimate has settled


def runnable(solver: Solver) -> BaseSolver:
    """poml's solvers as they are. Any other `fit`, that of a subclass too, is promised the log's own columns."""
    if isinstance(solver, BaseSolver) and solver.fit.__module__.startswith("poml."):
        return solver
    return OwnSolver(solver=solver)


@dataclass(frozen=True, kw_only=True)
class OwnSolver(BaseSolver):
    """The user's `solver` fits the bridges. poml's own features then serve only the checks."""

    solver: Solver
    kernel: Kernel = field(default_factory=lambda: Kernel(metric="learned"))
    compress_tails: bool | None = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.solver).__name__

    @property
    def has_prior(self) -> bool:
        return False

    @property
    def clips(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        return False

    def fit(self, train: Batch, task: Task | None = None) -> Fit:
        """Runs the user's `fit`, and hands each thing that it yields to the callback."""
        train, task = self.with_task(train, task)
        context = task.context.within(0)
        # A naive baseline is then the same method, with the observation as its own proxy.
        train = replace(train, observed=False).compact()
        with self._running(context, 0, train):
            returned = copy.deepcopy(self.solver).fit(train)

        convergence = None
        if isinstance(returned, Generator):
            bridges, convergence = self._follow(returned, train, task, context)
        else:
            bridges, _ = self._checked(returned, train, task)
        context.monitor.advance(len(task.sides))
        return Fit({side: bridge.eval().requires_grad_(False) for side, bridge in bridges.items()}, convergence)

    def _follow(
        self, training: Generator[Any, Any, Any], train: Batch, task: Task, context: Context
    ) -> tuple[dict[Side, nn.Module], Convergence]:
        """Runs a `fit` that yields to its end. Each yield is a point of the curves, and the last gives the bridges."""
        line: list[Estimates] = []
        for turn, item in enumerate(self._turns(training, train, context)):
            bridges, numbers = self._checked(item, train, task)
            with evaluating(list(bridges.values())):
                is_picture_due = task.callback.draws and turn.bit_count() <= 1  # at 0, and at each power of 2
                estimates, picture = task.callback.measure(bridges, is_picture_due)
            step = int(numbers.pop("step", turn))
            scalars = {f"solver/{tag}": number for tag, number in numbers.items()}
            task.callback.draw(Point(step, scalars | estimates, picture))
            line.append(estimates)
        require(line, f"Your solver {self.name} yields nothing. Yield or return its two bridges.")
        middle = line[len(line) * 3 // 8 : len(line) * 5 // 8 + 1]
        return bridges, Convergence(course=[line[0], *middle, line[-1]] if len(line) >= FEWEST_POINTS else [])

    def _turns(self, training: Generator[Any, Any, Any], train: Batch, context: Context) -> Iterator[Any]:
        """Each thing that the user's generator yields, and then what it returns, if anything."""
        for turn in count(1):
            with self._running(context, turn, train):
                try:
                    item, has_ended = next(training), False
                except StopIteration as end:
                    item, has_ended = end.value, True
            if item is not None or not has_ended:
                yield item
            if has_ended:
                return

    @contextmanager
    def _running(self, context: Context, turn: int, train: Batch) -> Iterator[None]:
        """Each turn of the user's code has its own random numbers, whatever is drawn between the turns."""
        with context.seeded(f"turn {turn}", train.row.device), torch.enable_grad(), blaming(f"solver {self.name}"):
            yield

    def _checked(self, item: Any, train: Batch, task: Task) -> tuple[dict[Side, nn.Module], dict[str, float]]:
        """Reads what the user's `fit` gave: two bridges, and perhaps a dict of numbers. Anything else is refused."""
        parts = list(item) if isinstance(item, Sequence) else [item]
        kinds = ", ".join(type(part).__name__ for part in parts)
        require(
            len(parts) in (2, 3) and all(isinstance(part, nn.Module) for part in parts[:2]),
            f"Your solver {self.name} gives ({kinds}). Its `fit` must give two torch.nn.Modules: the value bridge, "
            "and then the weight bridge.",
        )
        value = OwnBridge(parts[0], train.observation.shape[1], train.actions)
        weight = OwnBridge(parts[1], train.proxy.shape[1], train.actions)
        scalars = parts[2] if len(parts) == 3 else {}
        require(isinstance(scalars, Mapping), f"Your solver {self.name} gives ({kinds}). The third must be a dict.")
        with blaming(f"solver {self.name}"), torch.no_grad(), evaluating([value, weight]):
            rows = train.row[:TRIED_ROWS]
            value(train.observation[rows], train.pi[rows])
            weight(train.proxy[rows])

        numbers = {}
        for tag, number in scalars.items():
            with blaming(f"solver {self.name}, in the number that it yields as {tag!r},"), torch.no_grad():
                numbers[str(tag)] = float(number)
        bridges = {VALUE: value, WEIGHT: weight}
        return {side: bridges[side] for side in task.sides}, numbers
