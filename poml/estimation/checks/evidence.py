"""The statistics that the warnings read. Nothing here sees a true value."""

import math
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

import torch

from poml.data.design import UNSEEN_SHARE
from poml.estimation.checks.convergence import Training
from poml.estimation.checks.curvature import curved_share
from poml.estimation.checks.first_stage import looks_randomised
from poml.estimation.checks.gaps import missing_together
from poml.estimation.checks.held_out import Violation, violation
from poml.estimation.checks.leaks import outcome_columns
from poml.estimation.checks.overlap import Support
from poml.estimation.checks.repeats import lasting_media
from poml.estimation.fitting.held_out_fit import CrossFit, at_least_marginal
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.identification import Identification
from poml.estimation.roles.choice import Choice
from poml.estimation.study import PROXIMAL, Study
from poml.sampling import Batch
from poml.sampling.summaries import effective_size, sums_by
from poml.solvers.calibration import THRESHOLDS
from poml.solvers.sides import VALUE, WEIGHT


@dataclass(frozen=True, eq=False)
class LogFaults:
    """What is amiss whatever the policy."""

    leaks: list[str]  # columns that may be made from the outcome. Those that plainly are were refused
    unbalanced: list[str]  # what the rows that stayed still differ in, after weighting
    drop_out_doubts: tuple[str, ...]
    unseen: tuple[float, list[str]]  # the share of episodes with a category that their training folds lack
    missing_together: float  # see checks/gaps.py
    repeated: dict[str, float]  # see `lasting_media`
    curved: float  # for the linear solver: see `curved_share`
    drifts: bool  # see step_weights.py
    choice: Choice  # of the roles

    @classmethod
    def of(cls, study: Study, choice: Choice) -> "LogFaults":
        design, settings = study.data.design, study.settings
        unseen_share, unseen_columns = design.unseen_categories(study.folds[0])
        curved = 0.0
        if settings.solver.name == "linear":
            curved = curved_share(study.unseen_by_encoders(study.whole))
        return cls(
            leaks=list(outcome_columns(design.log, settings.trusted_columns)),
            unbalanced=design.censoring.unbalanced,
            drop_out_doubts=design.log.drop_out_doubts,
            unseen=(unseen_share if unseen_share > UNSEEN_SHARE else 0.0, unseen_columns),
            missing_together=missing_together(study.data),
            repeated=lasting_media(study.data),
            curved=curved,
            drifts=settings.step_decay == "auto" and study.step_decay < 1,
            choice=choice,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the warnings read about one policy's proximal fit."""

    log: LogFaults
    support: Support
    estimates: dict[str, Estimate]
    identification: Identification | None
    value: Violation  # of the value moment
    weight: Violation  # of the weight moment
    effective_size: float  # Kish's effective number of transitions, under the weights b_W π
    effective_share: float  # that, as a share of what equal b_W π would give
    first_stage: float  # how much of a factor's variance the proxy explains: see `Features.strength`
    faint: bool  # whether that is next to nothing, where the actions may be confounded
    has_prior: bool  # whether the solver has one, so that advice may name its settings
    has_trainer: bool  # whether it trains, so that advice may name the settings of `trainer`
    prior_share: float  # the share of the estimate's variance that only the prior bounds
    naive_prior_share: float  # the same with nothing hidden: what overlap alone allows
    shift: Estimate  # how much of PO-DR is owed to the prior
    tightness: float  # how many times narrower than the default the prior is
    unlogged: dict[str, float]  # actions that the target takes and the log never does, with their share
    bounds: tuple[float, float]  # the lowest and the highest possible return
    confounding_scale: float  # see `_confounding_scale`
    training: Training  # of all repeats
    baselines_training: Training
    copies: bool  # whether the policy's column seems to be made from the logged action
    doses: bool  # whether the action is continuous

    @classmethod
    def gather(
        cls,
        study: Study,
        name: str,
        fits: dict[str, list[CrossFit]],
        estimates: dict[str, Estimate],
        identification: Identification | None,
        log: LogFaults,
        support: Support,
    ) -> "Evidence":
        """Runs every check that depends on the policy `name`. `fits` has its repeats under each choice of roles."""
        fit = fits[PROXIMAL][0]  # but for convergence, the checks read only this one
        estimand, solver = fit.estimand, fit.solver
        whole = estimand.whole
        # The mean over the folds. A horizon's first step has its own, and the weaker counts.
        first_stage = torch.tensor([fold.first_stage for fold in fit.folds]).mean(0).min().clamp(min=0).item()
        size = effective_size(estimand.shares * fit.weights * whole.chosen)
        baselines = [each for roles, repeats in fits.items() if roles != PROXIMAL for each in repeats]
        return cls(
            log=log,
            support=support,
            estimates=estimates,
            identification=identification,
            value=violation(study, fit, VALUE),
            weight=violation(study, fit, WEIGHT),
            effective_size=size,
            effective_share=size / effective_size(estimand.shares),
            first_stage=first_stage,
            faint=first_stage < THRESHOLDS.faint and not (whole.constant and looks_randomised(whole)),
            has_prior=solver.has_prior,
            has_trainer=solver.trains,
            prior_share=fmean(prior.share for prior in fit.priors),
            naive_prior_share=fmean(prior.naive_share for prior in fit.priors),
            shift=Estimate(float(fit.shift[0]), float(fit.shift[1:].norm())),
            tightness=solver.tightness,
            unlogged=_unlogged_actions(study, name, whole),
            bounds=estimand.possible_range,
            confounding_scale=_confounding_scale(fit),
            training=Training.of(fits[PROXIMAL]),
            baselines_training=Training.of(baselines),
            copies=study.targets[name].copies,
            doses=study.layout.doses is not None,
        )

    def summary(self) -> dict[str, Any]:
        """What a result stores of it, in `diagnostics`."""
        score = self.value.score + self.weight.score
        return {
            "held_out_score": score.value,
            "held_out_score_se": score.se,
            "value_score": self.value.score.value,
            "weight_score": self.weight.score.value,
            "value_moment_z": self.value.z,
            "weight_moment_z": self.weight.z,
            "earlier_actions_z": self.log.choice.earlier_actions_z,
            "weight_imbalance": self.weight.size,
            "effective_sample_size": self.effective_size,
            "effective_share": self.effective_share,
            "first_stage": self.first_stage,
            "first_stage_f": self.identification and self.identification.f_statistic,
            "prior_share": self.prior_share,
            "naive_prior_share": self.naive_prior_share,
            "penalty_shift": self.shift.value,
            "penalty_shift_se": self.shift.se,
            "gradient_left": self.training.gradient_left,
            "overlap": asdict(self.support),
            "never_logged": list(self.unlogged),
            "possible_range": list(self.bounds),
            "confounding_scale": self.confounding_scale,
        }


def _unlogged_actions(study: Study, name: str, whole: Batch) -> dict[str, float]:
    """The actions that the target takes and the log never does, with the target's share of each."""
    row_weights = sums_by(whole.row, whole.weight / whole.weight.sum(), len(whole.pi))
    shares = study.targets[name].action_shares(row_weights).tolist()
    counts = study.whole.action.bincount(minlength=len(shares)).tolist()
    unlogged = {}
    for action, share, count in zip(study.layout.actions, shares, counts, strict=True):
        if count == 0 and share > 0:
            unlogged[action] = share
    return unlogged


def _confounding_scale(fit: CrossFit) -> float:
    """Σₜ √(E[δₜ²] E[b_W²]), in the value's units.

    By Cauchy–Schwarz, leftover confounding of strength r moves PO-DR by at most this times r / √(1 − r). The prior may
    shrink the weights, but the true ones are no smaller than those that balance the actions alone.
    """
    estimand = fit.estimand
    marginal_weights = torch.zeros_like(fit.weights)
    if fit.solver.has_prior:
        marginal_weights = at_least_marginal(marginal_weights, estimand)
    squares = torch.stack([fit.residuals, fit.weights, marginal_weights]).square() * estimand.shares
    scale = 0.0
    for members in estimand.members:
        of_residuals, of_weights, of_marginal_weights = squares[:, members].sum(1).tolist()
        scale += math.sqrt(of_residuals * max(of_weights, of_marginal_weights))
    return scale
