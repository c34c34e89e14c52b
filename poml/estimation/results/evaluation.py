"""One policy's cross-fits, as what is reported of it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array
from poml.data.roles import Layout
from poml.estimation.checks.evidence import Evidence, LogFaults
from poml.estimation.checks.overlap import Coverage, Support
from poml.estimation.checks.warnings import ResultWarning, warnings_of
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.identification import Identification
from poml.estimation.inference.scores import Errors, Scores, Slack
from poml.estimation.inference.unknown import (
    share_reached,
    slack_for_gaps,
    slack_for_no_event,
    slack_for_prior,
    slack_for_share,
)
from poml.estimation.results.saved_bridges import Bridges
from poml.estimation.study import DR_NAMES, PREFIXES, PROXIMAL, Study
from poml.solvers.calibration import calibration
from poml.solvers.sides import SIDES

WEIGHT_BINS = 60


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One target policy: its `estimates`, `warnings`, `diagnostics`, per-episode `scores` and `bridges`."""

    estimates: dict[str, Estimate]
    warnings: list[ResultWarning]
    diagnostics: dict[str, Any]
    curves: dict[str, Any]
    weights: dict[str, list[float]]  # a histogram of b_W
    scores: dict[str, Array]  # [episodes], for each estimator that has an interval
    bridges: Bridges
    truth: dict[str, float] | None = None
    errors: dict[str, Array] = field(default_factory=dict)  # [groups, ·], for the same estimators: see `Errors`
    by_action: Array | None = None  # [episodes, actions], for a bandit: see `Variations`

    def scores_of(self, estimator: str, cluster: Array | None) -> Scores:
        """An estimator's scores with all of their error."""
        widening = self.diagnostics["identification"].get(estimator, {}).get("widening", 1.0)
        errors = Errors.from_row(self.errors[estimator][0])
        slack = self.slack() if estimator == "po_dr" else Slack()
        return Scores(
            self.scores[estimator], cluster, errors, widening=widening, slack=slack, refits=self.refits(estimator)
        )

    def refits(self, estimator: str) -> Array | None:
        """Its value on each resample of the bootstrap, if there was one."""
        values = self.diagnostics["bootstrap"].get(estimator)
        return None if values is None else np.array(values)

    def slack(self, without: str = "") -> Slack:
        """All that PO-DR's interval is widened by, or all but one cause of it."""
        causes = self.diagnostics["slack"]
        return sum((Slack(**slack) for cause, slack in causes.items() if cause != without), Slack())

    @classmethod
    def of(
        cls,
        study: Study,
        name: str,
        fits: dict[str, list[CrossFit]],
        curves: TrainingCurves,
        choosing: dict[str, Any],
        faults: LogFaults,
        coverage: Coverage,
        for_rivals: Slack,
    ) -> "Evaluation":
        """Works out the intervals, and runs the checks.

        Args:
            fits: The repeats under each choice of roles.
            choosing: The diagnostics of how this solver compares with other candidates.
        """
        cluster, level = study.data.design.cluster, study.settings.level
        repeats = fits[PROXIMAL]
        first_repeat = repeats[0]  # the diagnostics read only this one
        possible_range = first_repeat.estimand.possible_range
        support, slacks = _unknown_ground(first_repeat, coverage, faults, level)
        slacks["roles"] = for_rivals

        estimates: dict[str, Estimate] = {}
        scores: dict[str, Scores] = {}
        errors: dict[str, Array] = {}
        identifications: dict[str, Identification] = {}
        for roles, of_roles in fits.items():
            dr = DR_NAMES[roles]
            errors[dr] = Errors.mean_of([fit.errors for fit in of_roles]).to_rows()
            scores[dr] = Scores(_mean_scores(of_roles, "dr"), cluster, Errors.from_row(errors[dr][0]))
            if of_roles[0].solver.has_prior:  # without a posterior, there is no weak direction to go by
                identifications[dr] = _identification(scores[dr], of_roles, possible_range)
                scores[dr] = replace(scores[dr], widening=identifications[dr].widening)
            if roles == PROXIMAL:
                scores[dr] = replace(scores[dr], slack=sum(slacks.values(), Slack()))
            estimates[dr] = Estimate.of(scores[dr], level)
            if not first_repeat.estimand.is_constant:
                estimates[dr] = estimates[dr].within(*possible_range)
            for estimator in ("mql", "mwl") if roles in PREFIXES else ():
                estimates[PREFIXES[roles] + estimator] = Estimate(float(_mean_scores(of_roles, estimator).mean()))
            for estimator in of_roles[0].own_scores:
                scores[estimator] = Scores(_mean([fit.own_scores[estimator] for fit in of_roles]), cluster)
                errors[estimator] = Errors().to_rows()
                estimates[estimator] = Estimate.of(scores[estimator], level)

        by_action = None
        variations = [fit.variations for fit in repeats if fit.variations is not None]
        if variations and study.layout.doses is None:
            by_action = _mean([of_repeat.scores for of_repeat in variations])
            of_actions = Errors.mean_of([of_repeat.errors for of_repeat in variations]).to_rows()
            errors["po_dr"] = np.vstack([errors["po_dr"], of_actions])

        identification = identifications.get("po_dr")
        evidence = Evidence.gather(study, name, fits, estimates, identification, faults, support)
        diagnostics = evidence.summary() | {
            "identification": {estimator: asdict(found) for estimator, found in identifications.items()},
            "variance": asdict(scores["po_dr"].variance()),
            "slack": {cause: asdict(slack) for cause, slack in slacks.items()},
            "roles": _roles_of(study.layout),
            "calibration": calibration(),
            "step_decay": study.step_decay,
            "bootstrap": {},
            **choosing,
        }
        return cls(
            estimates=estimates,
            warnings=warnings_of(evidence),
            diagnostics=diagnostics | _diagnostics_of(first_repeat),
            curves=curves.to_dict(),
            weights=_histogram(first_repeat.weights.cpu().numpy()),
            scores={estimator: with_errors.values for estimator, with_errors in scores.items()},
            bridges=Bridges.of(
                [fold.bridges for fit in repeats for fold in fit.folds],
                [fold.reader for fit in repeats for fold in fit.folds],
                study.targets[name].public,
                study.data.reading,
            ),
            errors=errors,
            by_action=by_action,
        )


def _unknown_ground(
    fit: CrossFit, coverage: Coverage, faults: LogFaults, level: float
) -> tuple[Support, dict[str, Slack]]:
    """How far the log holds what the target does where it goes, and the slack for each thing that the log lacks."""
    estimand, support = fit.estimand, coverage.support
    slacks = {"prior": slack_for_prior(fit), "overlap": Slack(), "missing": Slack(), "no_event": Slack()}
    if support.unsupported:
        support = support.as_reached(share_reached(coverage.gaps, coverage.follows, fit))
        slacks["overlap"] = slack_for_gaps(coverage.gaps, support.unsupported, fit)
    if faults.missing_together:
        value = float(fit.scores["dr"].mean())
        slacks["missing"] = slack_for_share(faults.missing_together, value, estimand.possible_range)
    if estimand.is_constant:
        slacks["no_event"] = slack_for_no_event(fit, level)
    return support, slacks


def _roles_of(layout: Layout) -> dict[str, Any]:
    """The roles that the bridges were fitted under, by the names of their settings."""
    earlier_actions = "all" if layout.earlier_totals else layout.earlier_actions
    return {"fields": layout.fields, "skip": layout.skip, "earlier_actions": earlier_actions}


def _identification(dr: Scores, repeats: list[CrossFit], possible_range: tuple[float, float]) -> Identification:
    mql = Scores(_mean_scores(repeats, "mql"), dr.cluster)
    slopes = Scores(_mean([fit.slope_scores() for fit in repeats]), dr.cluster)
    return Identification.of(dr, mql, slopes, possible_range)


def _diagnostics_of(fit: CrossFit) -> dict[str, Any]:
    """How the bridges came out. docs/reference.md explains each key. Lists go by fold, and then by step."""
    stopped_at: dict[str, list[Any]] = {str(side): [] for side in SIDES}
    penalties = []
    for fold in fit.folds:
        taken = {(side, t): training.steps for (sides, t), training in fold.trainings.items() for side in sides}
        for side in SIDES:
            stopped_at[side].append([taken.get((side, t)) for t in range(fit.estimand.steps)])
        penalties.append([{"prior": prior.scales, "noise": prior.noise} for prior in fold.priors])
    return {
        "stopped_at": stopped_at,
        "reliance": fit.folds[0].reliance,
        "negative_weights": float((fit.weights.cpu().numpy() < 0).mean()),
        "recipe": fit.solver.to_dict(len(fit.estimand.whole)),
        "penalties": penalties,
    }


def _histogram(weights: Array) -> dict[str, list[float]]:
    """Of all but the most extreme weights. They are rounded, as bins cannot be as narrow as rounding errors."""
    low, high = np.quantile(weights, [0.001, 0.999])
    rounded = weights.clip(low, high).astype(np.float32).astype(float)
    counts, edges = np.histogram(rounded, WEIGHT_BINS)
    return {"edges": edges.tolist(), "counts": counts.tolist()}


def _mean_scores(repeats: list[CrossFit], estimator: str) -> Array:
    return _mean([fit.scores[estimator] for fit in repeats])


def _mean(repeats: list[torch.Tensor]) -> Array:
    return torch.stack(repeats).mean(0).cpu().numpy()
