"""The dose–response curve of a bandit: the value of giving everyone each dose."""

from dataclasses import replace
from typing import Any

import numpy as np

from poml.estimation.checks.overlap import Overlap
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.scores import Errors
from poml.estimation.results.evaluation import Evaluation
from poml.estimation.study import PREFIXES, Study
from poml.estimators import population_scores


def dose_response(
    study: Study, fits: dict[str, list[CrossFit]], evaluation: Evaluation, overlap: Overlap
) -> dict[str, Any]:
    """`Result.curve`, at the logged doses of the grid. `fits` and `evaluation` are those of a constant target."""
    design = study.data.design
    counts = np.bincount(design.log.action[design.log.action >= 0])
    curve: dict[str, Any] = {"doses": design.log.grid[: len(counts)].tolist(), "rows": counts.tolist(), "truth": None}
    for roles in [roles for roles in PREFIXES if roles in fits]:
        variations = fits[roles][0].variations
        assert variations is not None
        estimator = f"{PREFIXES[roles]}dr"
        of_target = evaluation.scores_of(estimator, design.cluster)  # each dose takes over its widening
        errors = variations.errors.to_rows()
        curve[estimator] = []
        for dose in range(len(counts)):
            values = population_scores(variations.scores[:, dose], study.whole.start_weight).cpu().numpy()
            scores = replace(of_target, values=values, errors=Errors.from_row(errors[dose]))
            curve[estimator].append(Estimate.of(scores, study.settings.level).to_dict())
    curve["warnings"] = [warning.code for warning in evaluation.warnings]
    curve["overlap"] = overlap.by_dose()
    return curve
