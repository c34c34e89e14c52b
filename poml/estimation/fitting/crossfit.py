"""Cross-fitting: each fold's bridges are fitted on the other folds' episodes, and score its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from torch import Tensor

from poml.estimation.checks.reliance import reliance
from poml.estimation.fitting.bridges import fit_bridges
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.fold import Fold, build_fold
from poml.estimation.fitting.held_out_fit import CrossFit, FoldScores
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.scoring import score_fold
from poml.estimation.fitting.watching import FoldCurves
from poml.estimation.study import HISTORY, NAIVE, ORACLE, PROXIMAL, Study
from poml.sampling.building import as_tensor
from poml.solvers.context import Context

Job = tuple[str, str]  # a policy's name, and a choice of roles


def cross_fit(study: Study, repeat: int, context: Context, curves: Mapping[str, TrainingCurves]) -> dict[Job, CrossFit]:
    """Fits and scores each policy under each choice of roles, on one split into folds.

    `curves` are those of the policies that anyone watches, and `context.name` ends the names of the checkpoints.
    """
    fold_of_episode = as_tensor(study.folds[repeat], study.device)
    held_out = [fold_of_episode == index for index in range(int(fold_of_episode.max()) + 1)]
    mass = study.whole.start_weight
    for of_policy in curves.values():
        of_policy.begin_repeat([float(mass[mask].sum() / mass.sum()) for mask in held_out])

    folds = context.side_by_side(partial(run_fold, study, repeat, held_out, context, curves), len(held_out))

    fits = {}
    for name, roles in folds[0]:
        estimand = study.estimand(name, study.under(roles))
        fits[name, roles] = CrossFit(
            estimand, study.settings.solver, [fold[name, roles] for fold in folds], study.groups
        )
    for name, of_policy in curves.items():
        of_policy.end_repeat(fits[name, PROXIMAL].estimates_by_folds())
    return fits


def run_fold(
    study: Study, repeat: int, masks: list[Tensor], context: Context, curves: Mapping[str, TrainingCurves], index: int
) -> dict[Job, FoldScores]:
    """The fold that holds out `masks[index]`: its fixed features, then each policy's warm-up, bridges and scores."""
    context = context.within(index)
    encoders = study.fold_encoders[repeat][index] if study.fold_encoders else None
    fixed = build_fold(study, study.settings.solver, context, masks[index], encoders)
    fixed_oracle = fixed.oracle(study, context) if ORACLE in study.roles else None
    has_future = bool(study.whole.discount.any())

    scores = {}
    folds: dict[str, Fold] = {}  # by the roles
    for name, target in study.targets.items():
        title = study.titles[name]
        if has_future or not folds:  # with only one decision, no value depends on the policy, and one warm-up serves
            folds.clear()  # their tables may be large
            warm_up_context = context.reporting_as(f"{title if has_future else ''}fold{index}")
            folds[PROXIMAL] = fixed.warmed_up(target, warm_up_context)
            folds[NAIVE] = folds[PROXIMAL].naive()
            if HISTORY in study.roles:
                folds[HISTORY] = folds[PROXIMAL].with_history(context)
            if fixed_oracle is not None:
                folds[ORACLE] = fixed_oracle.warmed_up(target, context.silent())

        for roles in study.roles:
            context.stop_if_asked()
            fold, is_watched = folds[roles], roles == PROXIMAL and name in curves
            estimand = study.estimand(name, fold.batch)
            estimators = _own_estimators(study, name) if roles == PROXIMAL else OwnEstimators()
            job_context = replace(context, name=f"{title}{roles}{context.name}.fold{index}")
            drawn = FoldCurves(curves[name], index) if is_watched else None

            fitted = fit_bridges(estimand, fold, job_context, drawn, estimators)
            scored = score_fold(study, estimand, fold, fitted, estimators)

            if is_watched and repeat == 0:
                scored = replace(scored, first_stage=fold.first_stage)
            if is_watched and repeat == index == 0:
                leaned_on = reliance(study.estimand(name, fold.columns), scored.bridges, fold.layout)
                scored = replace(scored, reliance=leaned_on)
            scores[name, roles] = scored
            del fold, estimand, fitted  # they hold the tables too
    return scores


def _own_estimators(study: Study, name: str) -> OwnEstimators:
    """The user's, under the base measure of the policy `name`."""
    target = study.targets[name]
    return replace(study.settings.own_estimators, measure=target.measure if target.choices == 1 else None)
