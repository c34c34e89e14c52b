"""One policy's cross-fits, as what is reported of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array
from poml.estimation.checks.evidence import Evidence, LogFaults
from poml.estimation.checks.warnings import ResultWarning, warnings_of
from poml.estimation.crossfit import CrossFit
from poml.estimation.inference import Estimate
from poml.estimation.saved_bridges import Bridges
from poml.estimation.scores import BLOCKS, Scores
from poml.estimation.study import PREFIXES, PROXIMAL, Study
from poml.estimators import population_scores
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
    errors: dict[str, Array] = field(default_factory=dict)  # of those estimators [groups, …]: see `Scores`
    by_action: Array | None = None  # of a bandit [episodes, actions]: see `Variations`

    @classmethod
    def of(
        cls,
        study: Study,
        name: str,
        fits: dict[str, list[CrossFit]],
        level: float,
        faults: LogFaults,
        workers: Workers,
        **chosen: Any,
    ) -> "Evaluation":
        """`fits` has the repeats under each choice of roles. `chosen` has the curves, and what tuning tried."""
        estimand, cluster, estimates, scores, errors = study.estimand(name), study.data.design.cluster, {}, {}, {}
        for roles, repeats in fits.items():
            dr, means = (
                f"{PREFIXES[roles]}dr",
                {key: _mean([fit.scores[key] for fit in repeats]) for key in repeats[0].scores},
            )
            scores[dr], errors[dr] = means.pop("dr"), _mean([fit.errors for fit in repeats])
            estimates[dr] = Estimate.of(Scores(scores[dr], cluster, errors[dr][0]), level).within(
                *estimand.possible_range
            )
            estimates |= {PREFIXES[roles] + key: Estimate(float(each.mean())) for key, each in means.items()}
            for own in repeats[0].own_scores:
                scores[own], errors[own] = _mean([fit.own_scores[own] for fit in repeats]), np.zeros((1, BLOCKS))
                estimates[own] = Estimate.of(Scores(scores[own], cluster), level)
        repeats, by_action = fits[PROXIMAL], None
        if study.layout.doses is None and (varied := [fit.variations for fit in repeats if fit.variations]):
            by_action, its_errors = _mean([each.scores for each in varied]), _mean([each.errors for each in varied])
            errors["po_dr"] = np.vstack([errors["po_dr"], np.pad(its_errors, ((0, 0), (0, BLOCKS)))])

        fit, weights = repeats[0], repeats[0].weights.cpu().numpy()
        evidence = Evidence.gather(study, name, fit, estimates, faults, chosen["curves"].movement, workers)
        diagnostics = evidence.summary() | {
            "step_decay": study.step_decay,
            "tuning": chosen["tuning"],
            "stopped_at": {
                str(side): [[step[f"{side}_step"] for step in each.choices] for each in fit.folds] for side in SIDES
            },
            "pooled_steps": [1] * estimand.steps,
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
            ),
            errors=errors,
            by_action=by_action,
        )


def dose_curve(study: Study, fits: dict[str, list[CrossFit]], level: float) -> dict[str, Any]:
    """The dose–response curve under each choice of roles, on the logged doses of the grid."""
    log, cluster = study.data.design.log, study.data.design.cluster
    counts = np.bincount(log.action[log.action >= 0])
    curve = {"doses": log.grid[: len(counts)].tolist(), "rows": counts.tolist(), "truth": None}
    for roles, [fit, *_] in fits.items():
        assert fit.variations
        columns = (population_scores(each, study.whole.start_weight) for each in fit.variations.scores.T[: len(counts)])
        pairs = zip(columns, fit.variations.errors.cpu().numpy(), strict=False)
        curve[f"{PREFIXES[roles]}dr"] = [
            Estimate.of(Scores(own.cpu().numpy(), cluster, errors), level).to_dict() for own, errors in pairs
        ]
    return curve


def _mean(repeats: list[torch.Tensor]) -> Array:
    return torch.stack(repeats).mean(0).cpu().numpy()
