"""The baseline that a statistician would try first: proximal two-stage least squares on the log's own columns."""

from dataclasses import replace

import numpy as np

from poml.errors import PomlError
from poml.estimation.fitting.crossfit import cross_fit
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.study import Study
from poml.solvers.closed_form import TwoStageSolver
from poml.solvers.context import Context

MOST_COEFFICIENTS = 1000  # about; with more it would cost as much as the estimate, and tell little
LEFT_OUT = "The baseline two_stage was left out. "


def two_stage_fits(study: Study, context: Context) -> tuple[dict[str, CrossFit], list[str]]:
    """Each policy's fit, or else a note on why there is none.

    It is fitted and scored on all episodes, so the spread of its scores is the sandwich variance. Only columns that
    were learned from the rewards, by an encoder or an embedding, need the study's folds.
    """
    whole = study.whole
    if whole.proxy.shape[1] * (whole.actions if whole.action_features is None else 1) > MOST_COEFFICIENTS:
        return {}, [f"{LEFT_OUT}It would have over {MOST_COEFFICIENTS:,} coefficients."]
    plain = study.for_solver(TwoStageSolver())
    if not (study.encoders or study.layout.embedded):
        plain = replace(plain, folds=[np.zeros_like(study.folds[0])], fold_encoders=[])
    try:
        fits = cross_fit(plain, 0, Context(workers=context.workers), curves={})
    except PomlError:
        return {}, [f"{LEFT_OUT}Its linear system is singular."]
    return {name: fit for (name, _), fit in fits.items()}, []
