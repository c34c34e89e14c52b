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
from poml.solvers.features.encoding import Encoding
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.solver import Solver

TRIED_ROWS = 2


@dataclass(frozen=True, kw_only=True)
class OwnSolver(BaseSolver):
    """`solver` fits the bridges. The features that this finds serve only the checks."""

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
        """With a horizon, each call of `fit` supplies only the one bridge that its step needs."""
        problems = list(dict.fromkeys(task.problem for task in tasks))
        trainings = [self._training(problem, context.within(at)) for at, problem in enumerate(problems)]
        latest: dict[Batch, _Yield] = {}
        bridges: dict[Side, nn.Module] = {}
        for turn, found in enumerate(zip_longest(*trainings)):
            latest |= {problem: each for problem, each in zip(problems, found, strict=True) if each is not None}
            bridges = {task.side: latest[task.problem].bridges[task.side] for task in tasks}
            if not any(each.is_live for each in latest.values()):
                continue
            step = max(turn if each.step is None else each.step for each in latest.values())
            point = Point(step, {tag: x for each in latest.values() for tag, x in each.scalars.items()}, {})
            if watch is not None:
                with evaluating(list(bridges.values())):
                    point = watch(bridges, point, turn.bit_count() <= 1)  # a picture at 0, and at each power of 2
            yield point
        require(bridges, f"Your solver {self.name} yields nothing. Yield or return its two bridges.")
        context.monitor.advance(len(tasks))
        return {task.side: Fit(bridges[task.side].eval().requires_grad_(False), task.posterior) for task in tasks}

    def _training(self, problem: Batch, context: Context) -> Iterator["_Yield"]:
        """What the user's `fit` returns, or each thing that it yields."""
        # A naive baseline is then the same method, with the observation as its own proxy.
        train = replace(problem, observed=False).compact()
        with self._running(context, 0, train):
            found = copy.deepcopy(self.solver).fit(train)
        if not isinstance(found, Generator):
            yield self._checked(found, train, is_live=False)
            return
        for turn in count(1):
            with self._running(context, turn, train):
                item, has_ended = _advanced(found)
            if item is not None or not has_ended:
                yield self._checked(item, train, is_live=True)
            if has_ended:
                return

    @contextmanager
    def _running(self, context: Context, turn: int, train: Batch) -> Iterator[None]:
        """Folds take turns, so each turn of the user's code has random numbers and a gradient mode of its own."""
        context.workers.stop_if_asked()
        with context.seeded(f"turn {turn}", train.row.device), torch.enable_grad(), blaming(f"solver {self.name}"):
            yield

    def _checked(self, item: Any, train: Batch, is_live: bool) -> "_Yield":
        is_pair = isinstance(item, tuple | list) and len(item) in (2, 3)
        kinds = ", ".join(type(each).__name__ for each in (item if isinstance(item, tuple | list) else [item]))
        require(
            is_pair and all(isinstance(each, nn.Module) for each in item[:2]),
            f"Your solver {self.name} gives ({kinds}). Its `fit` must give two torch.nn.Modules: the value bridge, "
            "and then the weight bridge.",
        )
        value = OwnBridge(item[0], train.observation.shape[1], train.actions)
        weight = OwnBridge(item[1], train.proxy.shape[1], train.actions)
        scalars = item[2] if len(item) == 3 else {}
        require(isinstance(scalars, Mapping), f"Your solver {self.name} gives ({kinds}). The third must be a dict.")
        with blaming(f"solver {self.name}"), torch.no_grad(), evaluating([value, weight]):
            rows = train.row[:TRIED_ROWS]
            value(train.observation[rows], train.pi[rows])
            weight(train.proxy[rows])
        numbers = {}
        for tag, number in scalars.items():
            with blaming(f"solver {self.name}, in the number that it yields as {tag!r},"), torch.no_grad():
                numbers[str(tag)] = float(number)
        step = numbers.pop("step", None)
        tagged = {f"solver/{tag}": number for tag, number in numbers.items()}
        return _Yield({VALUE: value, WEIGHT: weight}, tagged, None if step is None else int(step), is_live)


class _Yield(NamedTuple):
    bridges: dict[Side, nn.Module]
    scalars: dict[str, float]
    step: int | None  # its place on the curves, if the solver says
    is_live: bool  # whether it is a point of the curves


def runnable(solver: Solver) -> BaseSolver:
    """poml's own solvers as they are, and any other inside an `OwnSolver`."""
    if isinstance(solver, BaseSolver) and type(solver).fit is BaseSolver.fit:
        return solver
    return OwnSolver(solver=solver, share_labels=False)


def _advanced(training: Generator[Any, Any, Any]) -> tuple[Any, bool]:
    """What it yields next or else returns, and whether it has ended."""
    try:
        return next(training), False
    except StopIteration as end:
        return end.value, True
