"""Runs a user's `Solver` in the pipeline that runs poml's own."""

import copy
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, zip_longest
from typing import Any, NamedTuple

import torch
from torch import nn

from poml.errors import blaming, require
from poml.plain_bridges import OwnBridge, evaluating
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Fitting, Task
from poml.solvers.features.containers import Encoding
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.solver import Solver

TRIED_ROWS = 2  # on which a user's bridges are tried, so that a fault shows at once


class _Output(NamedTuple):
    """One thing that a user's `fit` returns or yields."""

    bridges: dict[Side, nn.Module]
    scalars: dict[str, float]
    step: int | None  # its place on the curves, if the solver says
    is_point: bool  # whether it is a point of the curves: it is, if `fit` is a generator


@dataclass(frozen=True, kw_only=True)
class OwnSolver(BaseSolver):
    """Wraps a user's `solver`, which fits the bridges. poml's own features then serve only the checks."""

    solver: Solver

    @property
    def name(self) -> str:
        return type(self.solver).__name__

    @property
    def has_prior(self) -> bool:
        return False

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def trains(self) -> bool:
        return True

    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        """Runs the user's `fit` on each problem of the tasks, a turn of each at a time.

        With a horizon, each call of `fit` supplies only the one bridge that its step needs.
        """
        problems = list(dict.fromkeys(task.problem for task in tasks))
        trainings = [self._training(problem, context.within(index)) for index, problem in enumerate(problems)]
        latest: dict[Batch, _Output] = {}
        bridges: dict[Side, nn.Module] = {}
        for turn, outputs in enumerate(zip_longest(*trainings)):
            for problem, output in zip(problems, outputs, strict=True):
                if output is not None:  # a training that has ended keeps its last output
                    latest[problem] = output
            bridges = {task.side: latest[task.problem].bridges[task.side] for task in tasks}
            if any(output.is_point for output in latest.values()):
                yield _point(turn, list(latest.values()), bridges, watch)
        require(bridges, f"Your solver {self.name} yields nothing. Yield or return its two bridges.")
        context.monitor.advance(len(tasks))
        fits = {}
        for task in tasks:
            frozen = bridges[task.side].eval().requires_grad_(False)
            fits[task.side] = Fit(frozen, task.posterior)
        return fits

    def _training(self, problem: Batch, context: Context) -> Iterator[_Output]:
        """What the user's `fit` returns, or each thing that it yields."""
        # A naive baseline is then the same method, with the observation as its own proxy.
        train = replace(problem, observed=False).compact()
        with self._running(context, 0, train):
            returned = copy.deepcopy(self.solver).fit(train)
        if not isinstance(returned, Generator):
            yield self._checked(returned, train, is_point=False)
            return
        for turn in count(1):
            with self._running(context, turn, train):
                item, has_ended = _advanced(returned)
            if item is not None or not has_ended:
                yield self._checked(item, train, is_point=True)
            if has_ended:
                return

    @contextmanager
    def _running(self, context: Context, turn: int, train: Batch) -> Iterator[None]:
        """Folds take turns, so each turn of the user's code has random numbers and a gradient mode of its own."""
        context.workers.stop_if_asked()
        with context.seeded(f"turn {turn}", train.row.device), torch.enable_grad(), blaming(f"solver {self.name}"):
            yield

    def _checked(self, item: Any, train: Batch, is_point: bool) -> _Output:
        """Reads what the user's `fit` gave: two bridges, and perhaps a dict of numbers. Anything else is refused."""
        parts = list(item) if isinstance(item, tuple | list) else [item]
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
        step = int(numbers.pop("step")) if "step" in numbers else None
        tagged = {f"solver/{tag}": number for tag, number in numbers.items()}
        return _Output({VALUE: value, WEIGHT: weight}, tagged, step, is_point)


def _point(turn: int, outputs: list[_Output], bridges: dict[Side, nn.Module], watch: Watch | None) -> Point:
    """One turn's point of the curves: the outputs' own numbers, and the held-out estimates of `bridges`."""
    steps = []
    scalars = {}
    for output in outputs:
        steps.append(turn if output.step is None else output.step)
        scalars.update(output.scalars)
    point = Point(max(steps), scalars, {})
    if watch is None:
        return point
    is_picture_due = turn.bit_count() <= 1  # at 0, and at each power of 2
    with evaluating(list(bridges.values())):
        return watch(bridges, point, is_picture_due)


def runnable(solver: Solver) -> BaseSolver:
    """poml's own solvers as they are, and any other inside an `OwnSolver`."""
    if isinstance(solver, BaseSolver) and type(solver).fit is BaseSolver.fit:
        return solver
    return OwnSolver(solver=solver, share_labels=False)


def _advanced(training: Generator[Any, Any, Any]) -> tuple[Any, bool]:
    """What a generator yields next or else returns, and whether it has ended."""
    try:
        return next(training), False
    except StopIteration as end:
        return end.value, True
