"""Cross-fitting: each fold's bridges are fitted on the other folds' episodes, and score its own."""

from collections.abc import Iterator
from dataclasses import replace

from poml.estimation.checks.reliance import reliance
from poml.estimation.fitting.bridges import fit_bridges
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.scoring import score_fold
from poml.estimation.study import PROXIMAL, Study
from poml.solvers.monitor import Context, Point


def cross_fit(
    study: Study, name: str, folds: list[Fold], context: Context, curves: TrainingCurves | None = None
) -> CrossFit:
    """Fits and scores the policy `name` in every fold.

    With `curves`, the folds train in step. Each pauses at a point of its curves until all have reached it, so that the
    point is an estimate from all held-out episodes.
    """
    fits = []
    for index, fold in enumerate(folds):
        fold_context = replace(context.within(index), name=f"{context.name}.fold{index}")
        fits.append(_fit_fold(study, name, fold, fold_context, is_watched=curves is not None))
    mass = study.whole.start_weight
    shares = [float(mass[fold.held_out].sum() / mass.sum()) for fold in folds]

    training = list(range(len(folds)))
    points: dict[int, Point] = {}  # the latest of each fold
    while True:
        reached = context.workers.map(next, [fits[index] for index in training])
        scored = [part for part in reached if isinstance(part, CrossFit)]
        if scored:  # all folds end in the same round
            break
        new_points = {index: point for index, point in zip(training, reached, strict=True) if isinstance(point, Point)}
        if new_points and curves is not None:
            points |= new_points
            curves.add([points[index] for index in range(len(folds))], shares)
        # A fold that has ended a stage waits. Once all have, all go on.
        training = list(new_points) or list(range(len(folds)))

    fit = CrossFit.joined(scored, study.estimand(name, study.under(folds[0].roles)), study.groups)
    if curves is None:
        return fit
    curves.end_repeat(fit.estimates_by_folds())
    leaned_on = reliance(study.estimand(name, folds[0].batch), fit.bridges[0], folds[0].layout)
    return replace(fit, curves=curves, reliance=leaned_on)


def _fit_fold(
    study: Study, name: str, fold: Fold, context: Context, is_watched: bool
) -> Iterator[Point | CrossFit | None]:
    """One fold, from top to bottom. It yields what `fit_bridges` does, and last of all its scores."""
    context.workers.stop_if_asked()
    estimand = study.estimand(name, fold.batch)
    estimators = OwnEstimators()
    if fold.roles == PROXIMAL:
        target = study.targets[name]
        estimators = replace(study.settings.own_estimators, measure=target.measure if target.choices == 1 else None)

    fits, outputs = yield from fit_bridges(estimand, fold, context, is_watched and fold.solver.trains, estimators)
    scored = score_fold(study, estimand, fold, fits, outputs, estimators)
    if is_watched:
        scored = replace(scored, first_stages=[fold.first_stage])

    del estimand, fits, outputs  # a generator would hold on to them while the other folds are fitted
    yield scored
