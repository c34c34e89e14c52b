"""One policy's cross-fits, as what is reported of it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array
from poml.estimation.checks.evidence import Evidence, LogFaults
from poml.estimation.checks.overlap import Support
from poml.estimation.checks.warnings import ResultWarning, warnings_of
from poml.estimation.fitting.crossfit import CrossFit
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.identification import Identification
from poml.estimation.inference.scores import Errors, Scores
from poml.estimation.results.saved_bridges import Bridges
from poml.estimation.study import PREFIXES, PROXIMAL, Study
from poml.estimators import population_scores
from poml.solvers.calibration import calibration
from poml.solvers.sides import SIDES
from poml.solvers.workers import Workers


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One target policy: its `estimates`, `warnings`, `diagnostics`, per-episode `scores` and `bridges`."""

    estimates: dict[str, Estimate]
    warnings: list[ResultWarning]
    diagnostics: dict[str, Any]
    curves: dict[str, Any]
    weights: dict[str, list[float]]  # a histogram of b_W
    scores: dict[str, Array]  # per episode, for the estimators that have an interval
    bridges: Bridges
    truth: dict[str, float] | None = None
    errors: dict[str, Array] = field(default_factory=dict)  # of those estimators [groups, …]: see `Errors`
    by_action: Array | None = None  # of a bandit [episodes, actions]: see `Variations`

    def scores_of(self, estimator: str, cluster: Array | None) -> Scores:
        """With all of their error. Results of earlier releases have no widening."""
        widening = self.diagnostics.get("identification", {}).get(estimator, {}).get("widening", 1.0)
        return Scores(self.scores[estimator], cluster, Errors.from_row(self.errors[estimator][0]), widening=widening)

    @classmethod
    def of(
        cls,
        study: Study,
        name: str,
        fits: dict[str, list[CrossFit]],
        level: float,
        faults: LogFaults,
        support: Support,
        workers: Workers,
        **chosen: Any,
    ) -> "Evaluation":
        """`fits` has the repeats under each choice of roles. `chosen` has the curves, and what tuning tried."""
        possible, cluster = study.estimand(name).possible_range, study.data.design.cluster
        estimates: dict[str, Estimate] = {}
        scores, errors, identified, variances = {}, {}, {}, {}
        for roles, repeats in fits.items():
            dr = f"{PREFIXES[roles]}dr"
            errors[dr] = Errors.mean_of([fit.errors for fit in repeats]).side_by_side()
            found = Scores(_mean([fit.scores["dr"] for fit in repeats]), cluster, Errors.from_row(errors[dr][0]))
            if identification := _identification(found, repeats, possible):
                identified[dr] = identification
                found = replace(found, widening=identification.widening)
            scores[dr], variances[dr] = found.values, found.variance()
            estimates[dr] = Estimate.of(found, level).within(*possible)
            for key in ("mql", "mwl"):
                estimates[PREFIXES[roles] + key] = Estimate(float(_mean([fit.scores[key] for fit in repeats]).mean()))
            for own in repeats[0].own_scores:
                scores[own], errors[own] = _mean([fit.own_scores[own] for fit in repeats]), Errors().side_by_side()
                estimates[own] = Estimate.of(Scores(scores[own], cluster), level)
        repeats, by_action = fits[PROXIMAL], None
        varied = [fit.variations for fit in repeats if fit.variations]
        if varied and study.layout.doses is None:
            by_action = _mean([each.scores for each in varied])
            of_actions = Errors.mean_of([each.errors for each in varied]).side_by_side()
            errors["po_dr"] = np.vstack([errors["po_dr"], of_actions])

        fit, weights = repeats[0], repeats[0].weights.cpu().numpy()
        movement = chosen["curves"].movement
        evidence = Evidence.gather(
            study, name, fit, estimates, identified.get("po_dr"), faults, support, movement, workers
        )
        diagnostics = evidence.summary() | {
            "identification": {key: asdict(each) for key, each in identified.items()},
            "variance": asdict(variances["po_dr"]),
            "calibration": calibration(),
            "step_decay": study.step_decay,
            "tuning": chosen["tuning"],
            "stopped_at": {
                str(side): [[step[f"{side}_step"] for step in each.choices] for each in fit.folds] for side in SIDES
            },
            "pooled_steps": [1] * (study.data.design.horizon or 1),
            "reliance": fit.facts["reliance"],
            "negative_weights": float((weights < 0).mean()),
            "recipe": fit.recipe.to_dict(),
            "penalties": [
                [{key: step[key] for key in ("prior", "noise")} for step in each.choices] for each in fit.folds
            ],
        }
        counts, edges = np.histogram(
            weights.clip(*np.quantile(weights, [0.001, 0.999])).astype(np.float32).astype(float), 60
        )
        return cls(
            estimates=estimates,
            warnings=warnings_of(evidence),
            diagnostics=diagnostics,
            curves=chosen["curves"].to_dict(),
            weights={"edges": edges.tolist(), "counts": counts.tolist()},
            scores=scores,
            bridges=Bridges.of(
                [each.bridges for fit in repeats for each in fit.folds],
                [each for fit in repeats for each in fit.readers],
                study.targets[name].public,
                study.data.reading,
            ),
            errors=errors,
            by_action=by_action,
        )


def _identification(dr: Scores, repeats: list[CrossFit], possible: tuple[float, float]) -> Identification | None:
    """None for a solver with no prior, which has no posterior to find the weak direction by."""
    slopes = [fit.slopes for fit in repeats if fit.slopes is not None]
    if not slopes:
        return None
    mql = Scores(_mean([fit.scores["mql"] for fit in repeats]), dr.cluster)
    return Identification.of(dr, mql, Scores(_mean(slopes), dr.cluster), possible)


def dose_curve(study: Study, fits: dict[str, list[CrossFit]], evaluation: Evaluation, level: float) -> dict[str, Any]:
    """The dose–response curve under each choice of roles, on the logged doses of the grid."""
    log, cluster = study.data.design.log, study.data.design.cluster
    counts = np.bincount(log.action[log.action >= 0])
    curve = {"doses": log.grid[: len(counts)].tolist(), "rows": counts.tolist(), "truth": None}
    for roles, [fit, *_] in fits.items():
        assert fit.variations
        dr, points = f"{PREFIXES[roles]}dr", []
        whole, errors = evaluation.scores_of(dr, cluster), fit.variations.errors.side_by_side()
        for at in range(len(counts)):
            values = population_scores(fit.variations.scores[:, at], study.whole.start_weight).cpu().numpy()
            points.append(Estimate.of(replace(whole, values=values, errors=Errors.from_row(errors[at])), level))
        curve[dr] = [point.to_dict() for point in points]
    curve["warnings"] = [warning.code for warning in evaluation.warnings]
    return curve


def _mean(repeats: list[torch.Tensor]) -> Array:
    return torch.stack(repeats).mean(0).cpu().numpy()
