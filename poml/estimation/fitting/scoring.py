"""Scores one fold's held-out episodes, and measures how the errors of its bridges reach the estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poml.estimation.estimand import Estimand
from poml.estimation.fitting.bridges import Fitted
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.held_out_fit import FoldScores, PriorSummary
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.variations import variations_of
from poml.estimation.inference.bridge_error import BridgeError
from poml.estimation.inference.identification import along_the_weak_direction
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.estimation.study import PROXIMAL, Study
from poml.losses import residual
from poml.networks import on_columns
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import in_episodes, normalised
from poml.solvers.bayes.gaussian import Gaussian
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import value_moments
from poml.solvers.sides import SIDES, VALUE, WEIGHT


def score_fold(study: Study, estimand: Estimand, fold: Fold, fitted: Fitted, estimators: OwnEstimators) -> FoldScores:
    """Keeps what the bridges give on the held-out episodes."""
    whole, solver, outputs = estimand.whole, fold.solver, fitted.outputs
    residuals = residual(whole, outputs[VALUE])
    is_held_out = fold.held_out[whole.episode]
    is_training = fold.training[whole.episode]
    groups = study.groups if fold.roles == PROXIMAL else study.groups[:, :1]  # a baseline has no subgroups
    tests = fold.features.with_actions(whole.action_features).proxy.basis
    block = as_tensor(study.data.design.units % BLOCKS, study.device)  # of each episode; no cluster is split

    def bridge_error(t: int) -> BridgeError:
        posterior = fitted.posteriors[t]()
        members = estimand.members[t]
        training_residuals = residuals[members][is_training[members]]
        moments = value_moments(posterior.linear.problem, tests, training_residuals, block, BLOCKS)
        return BridgeError.of(posterior, moments)

    errors = Errors(np.zeros((groups.shape[1], BLOCKS)))
    shift = residuals.new_zeros(1 + BLOCKS)
    weak_residuals = torch.zeros_like(residuals)
    weak_value = 0.0
    if solver.has_prior:
        for t in range(estimand.steps):
            posterior = fitted.posteriors[t]()
            problem = estimand.problem(t, outputs)
            held_out = in_episodes(problem, fold.held_out)
            places = estimand.places(t, WEIGHT)
            places = places[is_held_out[places]]

            # PO-DR errs by the weights' imbalance times the value bridge's error: see bridge_error.py.
            on_held_out = replace(posterior.linear, problem=held_out)
            imbalance = estimand.unit(t) * on_held_out.imbalance(outputs[WEIGHT][places], groups)
            error = bridge_error(t)
            errors = errors + error(imbalance)
            shift = shift + error.penalty_shift(imbalance[0], solver.tightness)

            # How far the held-out episodes pin down the least certain direction: see identification.py.
            value_slopes = _value_slopes(posterior, t, problem, fold.training)
            weak_residuals[places], added_value = along_the_weak_direction(posterior, value_slopes, held_out)
            weak_value += estimand.unit(t) * added_value

    variations = None
    if estimand.horizon == 1:
        held_out = in_episodes(estimand.problem(0, outputs), fold.held_out)
        posterior = fitted.posteriors[0]()
        variations = variations_of(
            held_out, outputs[VALUE], residuals[is_held_out], posterior, tests, solver, bridge_error(0)
        )

    own_scores = {}
    if estimators:
        part = estimand.among(fold.held_out)
        first_bridges = {side: fitted.bridges[side, 0] for side in SIDES}
        own_scores = estimators.scores(part, first_bridges, estimand.outputs_for(part, outputs))

    bridges = {}
    for side in SIDES:
        bridges[side] = [on_columns(fitted.bridges[side, t]) for t in range(estimand.steps)]
    first_rows = whole.start[fold.held_out]
    return FoldScores(
        held_out=fold.held_out,
        first_values=whole.over_actions(outputs[VALUE][first_rows], first_rows),
        residuals=residuals[is_held_out],
        weights=outputs[WEIGHT][is_held_out],
        own_scores=own_scores,
        weak_residuals=weak_residuals[is_held_out],
        variations=variations,
        errors=errors,
        shift=shift,
        weak_value=weak_value,
        bridges=bridges,
        reader=(fold.layout, fold.encoders),
        priors=[
            _summary(fitted.posteriors[t]()) if solver.has_prior else PriorSummary() for t in range(estimand.steps)
        ],
        trainings=fitted.trainings,
    )


def _value_slopes(posterior: Posterior, t: int, problem: Batch, training: Tensor) -> Tensor:
    """ν [1, p]: what each coefficient of step t adds to the value, on the training episodes."""
    if t == 0:
        return posterior.linear.value_slopes
    # The posterior was found before the weight bridge of step t − 1, which gives this step's start weights.
    train = normalised(in_episodes(problem, training))
    return posterior.linear.starts(train.start_weight[:, None], train)


def _summary(posterior: Posterior) -> PriorSummary:
    return PriorSummary(
        scales=posterior.scales,
        noise=posterior.of_value.noise**0.5,
        share=_prior_share(posterior.proximal, posterior.linear.value_slopes),
        naive_share=_prior_share(posterior.naive, posterior.linear.value_slopes),
    )


def _prior_share(fit: Gaussian, value_slopes: Tensor) -> float:
    """The share of the posterior variance of the value νᵀθ that comes from the prior, and not from the moments' noise.

    In units of the prior, let C be the posterior covariance and u = Pᵀν. The share is ‖Cu‖² / uᵀCu.
    """
    value_slopes = value_slopes[:, : len(fit.prior)]  # the naive bridge has no h
    _, by_prior = fit.influence(value_slopes)
    variance = (by_prior * (value_slopes * fit.prior)).sum()
    return float(by_prior.square().sum() / variance.clamp(min=1e-300))
