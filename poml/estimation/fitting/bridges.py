"""Fits one policy's bridges in one fold: one pair, or a pair for each step of a horizon."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

from torch import nn

from poml.errors import require
from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.watching import FoldCurves, Watcher
from poml.sampling import Batch
from poml.sampling.subsets import in_episodes, normalised
from poml.solvers.base import Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.callback import Convergence
from poml.solvers.context import Context
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side

Stage = tuple[tuple[Side, ...], int]  # the bridges that are fitted together, and their step


@dataclass(frozen=True, eq=False)
class Fitted:
    """One policy's bridges in one fold. The dicts fill as the stages are fitted."""

    outputs: Outputs  # what the bridges give on all episodes
    bridges: dict[tuple[Side, int], nn.Module] = field(default_factory=dict)  # by side and step
    posteriors: dict[int, Callable[[], Posterior]] = field(default_factory=dict)  # by step: see `Task`
    trainings: dict[Stage, Convergence] = field(default_factory=dict)  # of the stages that trained


def fit_bridges(
    estimand: Estimand,
    fold: Fold,
    context: Context,
    curves: FoldCurves | None = None,
    estimators: OwnEstimators | None = None,
    sides: tuple[Side, ...] = SIDES,
) -> Fitted:
    """Has the fold's solver fit each bridge on the training episodes.

    Args:
        estimand: The policy's value, on the fold's batch.
        curves: Where the training is drawn, if anywhere.
        estimators: The user's own, which the curves show too.
        sides: The bridges that are wanted. The value bridges need no weight bridge.
    """
    features = replace(fold.features, steps=estimand.steps).with_actions(estimand.whole.action_features)
    fitted = Fitted(estimand.blank())
    for stage_sides, t in _stages(estimand.steps, sides):
        known = fitted.outputs if WEIGHT in stage_sides else {VALUE: fitted.outputs[VALUE]}
        problem = estimand.problem(t, known)
        train = _training_part(problem, fold, t)
        if t not in fitted.posteriors:  # a step's two bridges share one
            fitted.posteriors[t] = cache(partial(Posterior.of, train, features, fold.solver))
        watcher = Watcher(
            estimand, fold, problem, fitted.outputs, stage_sides, t, curves, estimators or OwnEstimators()
        )

        fit = fold.solver.fit(train, Task(features, fitted.posteriors[t], context.at(t), stage_sides, watcher))

        if curves is not None:
            curves.end_training()
        if fit.convergence is not None:
            fitted.trainings[stage_sides, t] = fit.convergence
        for side, bridge in fit.bridges.items():
            fitted.bridges[side, t] = bridge
            estimand.fill(fitted.outputs, side, t, bridge)

    remedy = "raise solver.ridge" if fold.solver.has_prior else "lower the learning rate"
    require(
        all(output.isfinite().all() for output in fitted.outputs.values()),
        f"The {fold.solver.name} solver's bridges give NaN or infinite values. Look for extreme observations or "
        f"rewards, or {remedy}.",
    )
    return fitted


def _stages(steps: int, sides: tuple[Side, ...]) -> list[Stage]:
    """The order of the fits. A horizon's values run backward from its end, and then its weights forward."""
    if steps == 1:
        return [(sides, 0)]
    values: list[Stage] = [((VALUE,), t) for t in reversed(range(steps))]
    weights: list[Stage] = [((WEIGHT,), t) for t in range(steps)]
    return values + weights if WEIGHT in sides else values


def _training_part(problem: Batch, fold: Fold, t: int) -> Batch:
    train = in_episodes(problem, fold.training)
    require(
        len(train) and len(train.start),
        f"Too few episodes reach step {t} for the folds: one fold holds them all. Lower horizon or folds.",
    )
    return normalised(train)
