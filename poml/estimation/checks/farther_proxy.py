"""Whether sensor errors last from step to step, which makes the last observation an invalid proxy."""

from dataclasses import replace

import numpy as np

from poml.data.roles import Layout
from poml.data.transitions import Transitions
from poml.estimation.checks.held_out import violation
from poml.estimation.fitting.crossfit import CrossFit, cross_fit
from poml.estimation.fitting.splits import splits_of
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.scores import Errors, Scores
from poml.estimation.study import NAIVE, PROXIMAL, Study
from poml.solvers.calibration import THRESHOLDS
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE
from poml.solvers.workers import Workers

ROWS = 60_000  # of the log, behind the comparison
WORTH_COMPARING = 3.0  # standard errors of the value moment, tested by the farther proxy


def gap_to_farther_proxy(study: Study, name: str, fit: CrossFit, workers: Workers) -> Estimate | None:
    """A quick PO-DR with one more observation skipped, minus the same with the present proxy.

    None where the proxy holds no past observation, or where the fit passes the farther proxy's tests too. Lasting
    errors hold an estimate near the naive one, so a gap toward that one is None as well.
    """
    data, layout, skip = study.data, study.data.layout, study.data.layout.skip + 1
    log, design = data.design.log, data.design
    if (
        "observation" not in layout.fields
        or layout.lags < skip
        or layout.memory
        or layout.sources
        or np.median(log.step[data.row]) <= skip
    ):
        return None
    farther = replace(layout, skip=skip, lags=max(layout.lags, skip + 1))
    if len(log) <= ROWS:  # else the test would cost as much as the comparison
        other = study.reading(farther)
        if violation(other, other.estimand(name), fit, VALUE).z < WORTH_COMPARING:
            return None
        del other
    rows = np.flatnonzero(np.isin(log.episode, np.arange(0, log.count, -(-len(log) // ROWS))))
    sample = Transitions.of(design.take(rows), layout=layout)
    if len(np.unique(sample.design.units)) < 4:
        return None
    folds, target = sample.design.folds(2, 0), study.targets[name].at(rows)

    context = Context(workers=workers)

    def quick(own: Layout, *roles: str) -> list[Scores]:
        small = Study.of(replace(sample, layout=own), study.gamma, True, study.device).decayed(study.step_decay)
        small = replace(small, targets={name: target}, roles=roles, prior_factor=THRESHOLDS.gap_wider)
        fits = cross_fit(
            small, LinearSolver(n_features=16), splits_of(sample, small.whole, folds, {}, context), context
        ).values()
        # The priors' errors are left out: they pull toward the naive answer, and a gap counts only away from it.
        return [
            Scores(each.scores["dr"].cpu().numpy(), sample.design.cluster, Errors(each.errors.sampling[0]))
            for each in fits
        ]

    [far], [near, naive] = quick(farther, PROXIMAL), quick(layout, PROXIMAL, NAIVE)
    gap = Estimate.of(far - near, 0.95)
    return gap if gap.value * (near - naive).values.mean() > 0 else None
