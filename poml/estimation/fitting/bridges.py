"""Fits one policy's bridges in one fold: one pair, or a pair for each step of a horizon."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import cache, partial

from poml.errors import require
from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.watching import Watcher
from poml.sampling.subsets import in_episodes, normalised, subsample_episodes
from poml.solvers.base import Fit, Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.monitor import Context, Point, unwatched
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side

HELD_OUT_ROWS = 4096  # transitions behind a point of a held-out loss
END_OF_STAGE = None  # what a watched fit yields when it waits for the other folds, which may train for longer

Stage = dict[Side, int]  # the bridges that train together, with the step of each
Fits = dict[tuple[Side, int], Fit]  # by side and step
Posteriors = dict[int, Callable[[], Posterior]]  # by step. Each is worked out when it is first asked for


def fit_bridges(
    estimand: Estimand,
    fold: Fold,
    context: Context,
    watch: bool = False,
    estimators: OwnEstimators | None = None,
    sides: Sequence[Side] = SIDES,
) -> Generator[Point | None, None, tuple[Fits, Outputs]]:
    """Has the fold's solver fit each bridge on the training episodes.

    Args:
        estimand: The policy's value, on the fold's batch.
        watch: Whether to pause at each point of the curves, and yield it. `unwatched` runs any other fit to its end.
        estimators: The user's own, which the curves show too.
        sides: The bridges that are wanted. The value bridges need no weight bridge.

    Returns:
        The fits, and what they give on all episodes.
    """
    fold = replace(fold, encoding=fold.encoding.with_actions(estimand.whole.action_features))
    outputs = estimand.blank()
    fits: Fits = {}
    posteriors: Posteriors = {}
    stages = _stages(estimand.steps, sides)
    for stage in stages:
        tasks = _tasks(stage, estimand, fold, outputs, posteriors, watch)
        watcher = None
        if watch and stage is stages[-1]:
            watcher = Watcher(estimand, fold, outputs, stage, estimators or OwnEstimators())
        stage_context = context.at(min(stage.values()))
        fitting = fold.solver.fit_tasks(tasks, fold.encoding, fold.recipe, stage_context, watcher)
        if watch:
            fitted = yield from fitting
            yield END_OF_STAGE
        else:
            fitted = unwatched(fitting)
        for side, t in stage.items():
            fits[side, t] = fitted[side]
            estimand.fill(outputs, side, t, fitted[side].bridge)

    remedy = "raise solver.ridge" if fold.recipe.has_prior else "lower the learning rate"
    require(
        all(output.isfinite().all() for output in outputs.values()),
        f"The {fold.solver.name} solver's bridges give NaN or infinite values. Look for extreme observations or "
        f"rewards, or {remedy}.",
    )
    return fits, outputs


def _stages(steps: int, sides: Sequence[Side]) -> list[Stage]:
    """The order of the fits.

    A horizon's values run backward from its end, and its weights forward. The last of either kind train together,
    as only then are there estimates to watch. With one step, that is all there is.
    """
    values = [{VALUE: t} for t in reversed(range(steps))]
    if WEIGHT not in sides:
        return values
    weights = [{WEIGHT: t} for t in range(steps)]
    return [*values[:-1], *weights[:-1], values[-1] | weights[-1]]


def _tasks(
    stage: Stage, estimand: Estimand, fold: Fold, outputs: Outputs, posteriors: Posteriors, watch: bool
) -> list[Task]:
    """The problem of each bridge in a stage, given the `outputs` of those that are fitted already."""
    tasks: list[Task] = []
    for side, t in stage.items():
        if tasks and estimand.steps == 1:  # both bridges have the same problem, and so share their minibatches
            tasks.append(replace(tasks[0], side=side))
            continue
        problem = estimand.problem(t, {VALUE: outputs[VALUE]} if side is VALUE else outputs)
        train = in_episodes(problem, fold.training)
        require(
            len(train) and len(train.start),
            f"Too few episodes reach step {t} for the folds: one fold holds them all. Lower horizon or folds.",
        )
        train = normalised(train)
        if t not in posteriors:  # a step's two bridges share one
            posteriors[t] = cache(partial(Posterior.of, train, fold.encoding, fold.recipe))
        held_out = subsample_episodes(in_episodes(problem, fold.held_out), HELD_OUT_ROWS) if watch else None
        tasks.append(Task(side, train, posteriors[t], held_out))
    return tasks
