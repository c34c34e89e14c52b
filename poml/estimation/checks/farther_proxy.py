"""Whether sensor errors last from step to step, which makes the last observation an invalid proxy.

Errors that last fade with time. So if the estimate moves when the proxy skips one more observation, they do last.
"""

from dataclasses import replace

import numpy as np

from poml.data.episodes import Array
from poml.data.roles import Layout
from poml.data.transitions import Transitions
from poml.estimation.checks.held_out import violation
from poml.estimation.fitting.crossfit import cross_fit
from poml.estimation.fitting.fold import build_folds
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.fitting.quick import QUICK_SOLVER, ROWS, quick_rows, quick_study
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.scores import Errors, Scores
from poml.estimation.study import NAIVE, PROXIMAL, Study
from poml.sampling.building import as_tensor
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE
from poml.solvers.workers import Workers

WORTH_COMPARING = 3.0  # standard errors of the value moment, tested by the farther proxy
FOLDS = 2


def gap_to_farther_proxy(study: Study, name: str, fit: CrossFit, workers: Workers) -> Estimate | None:
    """A quick PO-DR with one more observation skipped, minus the same with the present proxy.

    It is None where the proxy holds no past observation, or where the fit passes the farther proxy's tests too. Lasting
    errors hold an estimate near the naive one, so a gap toward that one is None as well.
    """
    design, layout = study.data.design, study.data.layout
    farther = _farther_layout(study.data)
    if farther is None:
        return None
    # On a longer log, this test would cost as much as the comparison.
    if len(design.log) <= ROWS and _moment_z_under(farther, study, name, fit) < WORTH_COMPARING:
        return None
    rows = quick_rows(design.log)
    sample = Transitions.of(design.take(rows), layout=layout)
    if len(np.unique(sample.design.units)) < 2 * FOLDS:
        return None

    [far] = _quick_scores(replace(sample, layout=farther), rows, [PROXIMAL], study, name, workers)
    near, naive = _quick_scores(sample, rows, [PROXIMAL, NAIVE], study, name, workers)
    gap = Estimate.of(far - near, 0.95)
    is_away_from_naive = gap.value * (near - naive).values.mean() > 0
    return gap if is_away_from_naive else None


def _farther_layout(data: Transitions) -> Layout | None:
    """The layout whose proxy skips one more observation, or None if there can be none."""
    layout = data.layout
    skip = layout.skip + 1
    if "observation" not in layout.fields or layout.lags < skip:
        return None
    if layout.memory or layout.sources:  # the policy reads that past, or a quick fit cannot read the columns
        return None
    if np.median(data.design.log.step[data.row]) <= skip:  # most rows have no such past
        return None
    return replace(layout, skip=skip, lags=max(layout.lags, skip + 1))


def _moment_z_under(layout: Layout, study: Study, name: str, fit: CrossFit) -> float:
    """How far the fit's value moment is from 0, in standard errors, when it is tested by the proxy of `layout`."""
    log = study.data.design.log
    numbers: dict[str, Array] = {}
    if study.layout.embedded:
        layout, numbers = layout.embedding(log, np.ones(len(log), bool))
    proxy = layout.proxy_matrix(log, numbers, may_round=True)
    estimand = study.estimand(name, replace(study.whole, proxy=as_tensor(proxy, study.device)))
    return violation(study, replace(fit, estimand=estimand), VALUE).z


def _quick_scores(
    sample: Transitions, rows: Array, all_roles: list[str], study: Study, name: str, workers: Workers
) -> list[Scores]:
    """PO-DR's scores under each choice of roles, from a quick cross-fit on the `sample` at some `rows` of the log."""
    small = replace(
        quick_study(sample, study.settings).with_step_decay(study.step_decay),
        targets={name: study.targets[name].at(rows)},
        folds=[sample.design.folds(FOLDS, seed=0)],
    )
    context = Context(workers=workers)
    folds = build_folds(small, QUICK_SOLVER, 0, context)
    scores = []
    for roles in all_roles:
        fit = cross_fit(small, name, folds if roles == PROXIMAL else [fold.naive() for fold in folds], context)
        # The priors' errors are left out: they pull toward the naive answer, and a gap counts only away from it.
        errors = Errors(sampling=fit.errors.sampling[0])
        scores.append(Scores(fit.scores["dr"].cpu().numpy(), sample.design.cluster, errors))
    return scores
