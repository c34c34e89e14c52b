"""The statistics that the warnings read. Nothing here sees a true value."""

import math
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

import torch

from poml.data.design import UNSEEN_SHARE
from poml.data.episodes import Array
from poml.estimation.checks.curvature import curved_share
from poml.estimation.checks.earlier_actions import earlier_actions_z
from poml.estimation.checks.farther_proxy import gap_to_farther_proxy
from poml.estimation.checks.first_stage import looks_randomised
from poml.estimation.checks.gaps import missing_together
from poml.estimation.checks.held_out import Violation, violation
from poml.estimation.checks.leaks import outcome_columns
from poml.estimation.checks.overlap import Support
from poml.estimation.checks.repeats import repeated_readings
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.crossfit import CrossFit, at_least_marginal
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.identification import Identification
from poml.estimation.settings import Settings
from poml.estimation.study import Study
from poml.sampling.subsets import in_episodes
from poml.solvers.calibration import THRESHOLDS
from poml.solvers.linear import LinearSolver
from poml.solvers.recipe import USUAL_RIDGE
from poml.solvers.sides import VALUE, WEIGHT
from poml.solvers.workers import Workers


@dataclass(frozen=True, eq=False)
class LogFaults:
    """What is amiss whatever the policy."""

    leaks: list[str]  # columns that tell their own row's outcome
    unbalanced: list[str]  # what the rows that stayed still differ in, after weighting
    drop_out_doubts: tuple[str, ...]
    unseen: tuple[float, list[str]]  # the share of episodes with a category that their training folds lack
    missing_together: float
    repeated: dict[str, float]  # see `repeated_readings`
    curved: float  # for the linear solver: see `curved_share`
    drifts: bool

    @classmethod
    def of(cls, study: Study, fold: Array, settings: Settings) -> "LogFaults":
        design = study.data.design
        share, names = design.unseen_categories(fold)
        untaught = study.whole if study.untaught is None else in_episodes(study.whole, study.untaught)
        return cls(
            leaks=outcome_columns(design.log),
            unbalanced=design.censoring.unbalanced,
            drop_out_doubts=design.log.drop_out_doubts,
            unseen=(share * (share > UNSEEN_SHARE), names),
            missing_together=missing_together(study.data),
            repeated=repeated_readings(study.data),
            curved=curved_share(untaught) if isinstance(settings.solver, LinearSolver) else 0.0,
            drifts=settings.step_decay == "auto" and study.step_decay < 1,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    log: LogFaults
    support: Support
    estimates: dict[str, Estimate]
    identification: Identification | None
    value: Violation
    weight: Violation
    effective_size: float
    effective_share: float
    first_stage: float
    faint: bool  # whether that is next to nothing, where the actions may be confounded
    has_prior: bool  # whether the solver has one, so that advice may name its settings
    has_trainer: bool  # the same of `trainer`
    prior_share: float  # of the estimate's variance
    naive_prior_share: float  # the same with nothing hidden: what overlap alone allows
    shift: Estimate  # how much of PO-DR is owed to the prior
    tightness: float  # of the prior, against the stated one. An interval allows for that much less
    unlogged: dict[str, float]  # actions that the target takes and the log never does, with their share
    bounds: tuple[float, float]
    confounding_scale: float
    gradient_left: float | None  # the largest that any bridge has left: see `Objective.gradient_left`
    movement: float  # of an estimate in the second half of training
    diverged: bool  # whether any did
    gap: Estimate | None  # to the estimate under a farther proxy
    earlier_actions_z: float  # how far the residuals follow the actions that the bridges do not read
    skip: int  # observations that the proxy leaves out
    copies: bool  # whether the policy's column seems to be made from the logged action
    doses: bool  # whether the action is continuous

    @classmethod
    def gather(
        cls,
        study: Study,
        name: str,
        fit: CrossFit,
        estimates: dict[str, Estimate],
        identification: Identification | None,
        log: LogFaults,
        support: Support,
        movement: float,
        workers: Workers,
    ) -> "Evidence":
        estimand = study.estimand(name)
        whole, first_stage = estimand.whole, fit.facts["first_stage"]
        size, share = _effective_size(estimand, fit)
        wanted = study.targets[name].shares(whole.row.bincount(whole.weight / whole.weight.sum(), len(whole.pi)))
        counts = study.whole.action.bincount(minlength=len(wanted)).tolist()
        shift = torch.stack([each.shift for each in fit.folds]).sum(0)
        choices = [step for each in fit.folds for step in each.choices]
        gradients = [left for each in fit.folds for left in each.gradients_left]
        is_solved = fit.recipe.plan is not None and fit.recipe.solve_last_layer  # the curves then decide nothing
        if is_solved or (math.isinf(movement) and None not in gradients):
            movement = 0.0
        return cls(
            log=log,
            support=support,
            estimates=estimates,
            identification=identification,
            value=violation(study, estimand, fit, VALUE),
            weight=violation(study, estimand, fit, WEIGHT),
            effective_size=size,
            effective_share=share,
            first_stage=first_stage,
            faint=first_stage < THRESHOLDS.faint and not (whole.constant and looks_randomised(whole)),
            has_prior=fit.recipe.has_prior,
            has_trainer=fit.recipe.plan is not None,
            prior_share=fmean(step["prior_share"] for step in choices),
            naive_prior_share=fmean(step["naive_prior_share"] for step in choices),
            shift=Estimate(float(shift[0]), float(shift[1:].norm())),
            tightness=max(1.0, fit.recipe.ridge / USUAL_RIDGE) ** 0.5,
            unlogged={
                each: float(wanted[at])
                for at, each in enumerate(study.layout.actions)
                if not counts[at] and wanted[at] > 0
            },
            bounds=estimand.possible_range,
            confounding_scale=_confounding_scale(estimand, fit),
            gradient_left=max((left for left in gradients if left is not None), default=None),
            movement=movement,
            diverged=any(each.diverged for each in fit.folds),
            gap=gap_to_farther_proxy(study, name, fit, workers),
            earlier_actions_z=earlier_actions_z(study.data, whole, fit.residuals),
            skip=study.layout.skip,
            copies=study.targets[name].copies,
            doses=study.layout.doses is not None,
        )

    def summary(self) -> dict[str, Any]:
        return {
            "held_out_score": self.value.score + self.weight.score,
            "value_score": self.value.score,
            "weight_score": self.weight.score,
            "value_moment_z": self.value.z,
            "weight_moment_z": self.weight.z,
            "earlier_actions_z": self.earlier_actions_z,
            "weight_imbalance": self.weight.size,
            "effective_sample_size": self.effective_size,
            "effective_share": self.effective_share,
            "first_stage": self.first_stage,
            "first_stage_f": self.identification and self.identification.f_statistic,
            "prior_share": self.prior_share,
            "naive_prior_share": self.naive_prior_share,
            "penalty_shift": self.shift.value,
            "penalty_shift_se": self.shift.se,
            "gradient_left": self.gradient_left,
            "overlap": asdict(self.support),
            "never_logged": list(self.unlogged),
            "possible_range": list(self.bounds),
            "confounding_scale": self.confounding_scale,
        }


def _effective_size(estimand: Estimand, fit: CrossFit) -> tuple[float, float]:
    """Kish's effective number of transitions, and its share of what equal b_W π would give."""
    sizes = [
        float(mass.sum() ** 2 / mass.square().sum().clamp(min=1e-300))
        for mass in (estimand.shares * fit.weights * estimand.whole.chosen, estimand.shares)
    ]
    return sizes[0], sizes[0] / sizes[1]


def _confounding_scale(estimand: Estimand, fit: CrossFit) -> float:
    """By Cauchy–Schwarz, leftover confounding of strength r moves PO-DR by at most this times r / √(1 − r).

    The prior may shrink the weights, but the true ones are no smaller than those that balance the actions alone.
    """
    marginal = at_least_marginal(torch.zeros_like(fit.weights), estimand) * fit.recipe.has_prior
    squares = torch.stack([fit.residuals, fit.weights, marginal]).square() * estimand.shares
    sums = (squares[:, members].sum(1).tolist() for members in estimand.members)
    return sum(math.sqrt(residuals * max(weights)) for residuals, *weights in sums)
