"""Quick linear fits, by which the checks try an assumption. They go through the same folds as any other fit."""

from torch import Tensor

from poml.estimation.estimand import Estimand
from poml.estimation.fitting.bridges import fit_bridges
from poml.estimation.fitting.fold import build_fold
from poml.estimation.study import Study
from poml.losses import residual
from poml.sampling import Batch
from poml.sampling.building import with_constant_target
from poml.sampling.summaries import sums_by
from poml.solvers.closed_form import LinearSolver
from poml.solvers.context import Context
from poml.solvers.sides import VALUE

QUICK_SOLVER = LinearSolver(n_features=16)


def under_the_logged_mix(study: Study) -> Batch:
    """All transitions, under a random choice among the logged actions. One fit for that target serves every policy."""
    whole = study.whole
    shares = sums_by(whole.action, whole.weight / whole.weight.sum(), len(study.layout.actions))
    return with_constant_target(whole, shares)


def quick_residuals(study: Study) -> Tensor:
    """δ [n] of a value bridge that is fitted on all of `study.whole`, which must have its target."""
    fold = build_fold(study, QUICK_SOLVER, Context()).warmed_up(None, Context())
    estimand = Estimand(fold.batch, study.settings.gamma, study.data.design.horizon)
    outputs = fit_bridges(estimand, fold, Context(), sides=(VALUE,)).outputs
    return residual(study.whole, outputs[VALUE])
