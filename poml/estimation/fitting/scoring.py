"""Scores one fold's held-out episodes, and measures how the errors of its bridges reach the estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.bridges import Fits
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.held_out_fit import CrossFit, StepDiagnostics
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.variations import variations_of
from poml.estimation.inference.bridge_error import BridgeError
from poml.estimation.inference.identification import along_the_weak_direction
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.estimation.study import PROXIMAL, Study
from poml.losses import residual
from poml.networks import without_tables
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import in_episodes, normalised
from poml.solvers.bayes.gaussian import Gaussian
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import value_moments
from poml.solvers.sides import SIDES, VALUE, WEIGHT


def score_fold(
    study: Study, estimand: Estimand, fold: Fold, fits: Fits, outputs: Outputs, estimators: OwnEstimators
) -> CrossFit:
    """`outputs` are what the `fits` give on all episodes. Only the held-out ones are kept."""
    whole, recipe = estimand.whole, fold.recipe
    residuals = residual(whole, outputs[VALUE])
    is_held_out = fold.held_out[whole.episode]
    is_training = fold.training[whole.episode]
    groups = study.groups if fold.roles == PROXIMAL else study.groups[:, :1]  # a baseline has no subgroups
    tests = fold.encoding.with_actions(whole.action_features).proxy.basis
    block = as_tensor(study.data.design.units % BLOCKS, study.device)  # of each episode; no cluster is split

    def bridge_error(t: int) -> BridgeError:
        posterior = fits[VALUE, t].posterior()
        members = estimand.members[t]
        training_residuals = residuals[members][is_training[members]]
        moments = value_moments(posterior.linear.problem, tests, training_residuals, block, BLOCKS)
        return BridgeError.of(posterior, moments)

    errors = Errors(np.zeros((groups.shape[1], BLOCKS)))
    shift = residuals.new_zeros(1 + BLOCKS)
    weak_residuals = torch.zeros_like(residuals)
    weak_value = 0.0
    if recipe.has_prior:
        for t in range(estimand.steps):
            posterior = fits[VALUE, t].posterior()
            problem = estimand.problem(t, outputs)
            held_out = in_episodes(problem, fold.held_out)
            places = estimand.places(t, WEIGHT)
            places = places[is_held_out[places]]

            # PO-DR errs by the weights' imbalance times the value bridge's error: see bridge_error.py.
            on_held_out = replace(posterior.linear, problem=held_out)
            imbalance = estimand.unit(t) * on_held_out.imbalance(outputs[WEIGHT][places], groups)
            error = bridge_error(t)
            errors = errors + error(imbalance)
            shift = shift + error.penalty_shift(imbalance[0], recipe.tightness)

            # How far the held-out episodes pin down the least certain direction: see identification.py.
            value_slopes = _value_slopes(posterior, t, problem, fold.training)
            weak_residuals[places], added_value = along_the_weak_direction(posterior, value_slopes, held_out)
            weak_value += estimand.unit(t) * added_value

    variations = None
    if estimand.horizon == 1:
        held_out = in_episodes(estimand.problem(0, outputs), fold.held_out)
        posterior = fits[VALUE, 0].posterior()
        variations = variations_of(
            held_out, outputs[VALUE], residuals[is_held_out], posterior, tests, recipe, bridge_error(0)
        )

    own_scores = {}
    if estimators:
        part = estimand.among(fold.held_out)
        first_bridges = {side: fits[side, 0].bridge for side in SIDES}
        own_scores = estimators.scores(part, first_bridges, estimand.outputs_for(part, outputs))

    bridges = {}
    for side in SIDES:
        bridges[side] = [without_tables(fits[side, t].bridge) for t in range(estimand.steps)]
    first_rows = whole.start[fold.held_out]
    return CrossFit(
        estimand=estimand,
        recipe=recipe,
        first_values=whole.over_actions(outputs[VALUE][first_rows], first_rows),
        residuals=residuals[is_held_out],
        weights=outputs[WEIGHT][is_held_out],
        own_scores=own_scores,
        weak_residuals=weak_residuals[is_held_out],
        variations=variations,
        errors=errors,
        shift=shift,
        weak_value=weak_value,
        held_out=[fold.held_out],
        bridges=[bridges],
        readers=[(fold.layout, fold.encoders)],
        diagnostics=[[_diagnostics(fits, t, recipe.has_prior) for t in range(estimand.steps)]],
    )


def _value_slopes(posterior: Posterior, t: int, problem: Batch, training: Tensor) -> Tensor:
    """ν [1, p]: what each coefficient of step t adds to the value, on the training episodes."""
    if t == 0:
        return posterior.linear.value_slopes
    # The posterior was found before the weight bridge of step t − 1, which gives this step's start weights.
    train = normalised(in_episodes(problem, training))
    return posterior.linear.starts(train.start_weight[:, None], train)


def _diagnostics(fits: Fits, t: int, has_prior: bool) -> StepDiagnostics:
    pair = {side: fits[side, t] for side in SIDES}
    diagnostics = StepDiagnostics(
        stopped_at={side: fit.stopped_at for side, fit in pair.items()},
        gradients_left=[fit.gradient_left for fit in pair.values()],
        diverged=any(fit.diverged for fit in pair.values()),
        notes=[fit.note for fit in pair.values() if fit.note],
    )
    if not has_prior:
        return diagnostics
    posterior = pair[VALUE].posterior()
    return replace(
        diagnostics,
        prior_scales=posterior.scales,
        noise=posterior.of_value.noise**0.5,
        prior_share=_prior_share(posterior.proximal, posterior.linear.value_slopes),
        naive_prior_share=_prior_share(posterior.naive, posterior.linear.value_slopes),
    )


def _prior_share(fit: Gaussian, value_slopes: Tensor) -> float:
    """The share of the posterior variance of the value νᵀθ that comes from the prior, and not from the moments' noise.

    In units of the prior, let C be the posterior covariance and u = Pᵀν. The share is ‖Cu‖² / uᵀCu.
    """
    value_slopes = value_slopes[:, : len(fit.prior)]  # the naive bridge has no h
    _, by_prior = fit.influence(value_slopes)
    variance = (by_prior * (value_slopes * fit.prior)).sum()
    return float(by_prior.square().sum() / variance.clamp(min=1e-300))
