"""One fold, from top to bottom: a policy's bridges are fitted on the other folds, and score this one."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from poml.errors import require
from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.fitting.variations import Variations, varied
from poml.estimation.fitting.watching import Watcher
from poml.estimation.inference.bridge_error import BridgeError
from poml.estimation.inference.identification import along_the_weak_direction
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.losses import residual
from poml.networks import without_tables
from poml.sampling.subsets import in_episodes, normalised, subsample_episodes
from poml.solvers.base import BaseSolver, Fit, Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import value_moments
from poml.solvers.calibration import INTERVAL
from poml.solvers.features.encoding import Encoding
from poml.solvers.monitor import Context, Point, unwatched
from poml.solvers.recipe import Recipe
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side

HELD_OUT_ROWS = 4096  # transitions behind a point of a held-out loss
Posteriors = dict[int, Callable[[], Posterior]]  # of each step, worked out when first asked for
NO_PRIOR: dict[str, Any] = {"prior": {}, "noise": None, "prior_share": 0.0, "naive_prior_share": 0.0}


@dataclass(frozen=True, eq=False)
class Fold:
    """What a fold's fits have in common, whatever the policy."""

    held_out: Tensor  # [episodes], a mask
    training: Tensor  # all episodes if there is only one fold
    encoding: Encoding
    solver: BaseSolver
    recipe: Recipe
    block: Tensor  # [episodes]: no cluster is split
    groups: Tensor  # [episodes, groups]: a mask of everyone, then of each subgroup
    estimators: OwnEstimators = field(default_factory=OwnEstimators)
    prior_factor: float = INTERVAL.wider  # see `BridgeError.of`


@dataclass(frozen=True, eq=False)
class Scored:
    """One policy's bridges, and what they give on the episodes that they did not see."""

    bridges: dict[Side, list[nn.Module]]  # of each step, on the raw matrices
    first_values: Tensor  # v(O₀) of each held-out episode
    residuals: Tensor  # δ of each held-out transition
    weights: Tensor  # b_W of each
    own_scores: dict[str, Tensor]  # of each held-out episode, by the user's estimators
    errors: Errors  # of each group: see `BridgeError`
    weak_residuals: Tensor  # what a step along the weak direction takes from each δ: see identification.py
    weak_value: float  # what it adds to the value
    shift: Tensor  # see `BridgeError.penalty_shift`
    variations: Variations | None
    choices: list[dict[str, Any]]  # of each step, as the data made them
    gradients_left: list[float | None]  # of each bridge: see `Fit`
    diverged: bool  # whether any did
    notes: list[str]  # on how they were trained


def fit_bridges(
    estimand: Estimand, fold: Fold, context: Context, watch: bool = False
) -> Generator[Point | None, None, tuple[dict[tuple[Side, int], Fit], Outputs]]:
    """Each step's, and what they give on all episodes. With `watch`, it yields the points of the curves."""
    outputs, fits = estimand.blank(), dict[tuple[Side, int], Fit]()
    posteriors: Posteriors = {}
    stages = _stages(estimand.steps)
    for stage in stages:
        if estimand.steps == 1:  # both bridges have the same problem
            task = _task(estimand, VALUE, 0, outputs, posteriors, fold, watch)
            tasks = [task, replace(task, side=WEIGHT)]
        else:
            tasks = [_task(estimand, side, t, outputs, posteriors, fold, watch) for side, t in stage.items()]
        watcher = None
        if watch and stage is stages[-1]:
            watcher = Watcher(estimand, fold.held_out, outputs, stage, fold.recipe.centred, fold.estimators)
        fitting = fold.solver.fit_tasks(tasks, fold.encoding, fold.recipe, context.at(min(stage.values())), watcher)
        found = (yield from fitting) if watch else unwatched(fitting)
        if watch:
            yield None  # other folds may train for longer, and this one waits for them here
        for side, t in stage.items():
            fits[side, t] = found[side]
            estimand.fill(outputs, side, t, found[side].bridge)
    require(
        all(output.isfinite().all() for output in outputs.values()),
        f"The {fold.solver.name} solver's bridges give NaN or infinite values. Look for extreme observations or "
        f"rewards, or {'raise solver.ridge' if fold.recipe.has_prior else 'lower the learning rate'}.",
    )
    return fits, outputs


def _stages(steps: int) -> list[dict[Side, int]]:
    """The order of the fits: for each, the step of each bridge in it.

    A horizon's values run backward from its end, and its weights forward. The last of either kind train together,
    as only then are there estimates to watch. With one step, that is all there is.
    """
    backward = [{VALUE: t} for t in reversed(range(1, steps))]
    forward = [{WEIGHT: t} for t in range(steps - 1)]
    return [*backward, *forward, {VALUE: 0, WEIGHT: steps - 1}]


def _task(
    estimand: Estimand, side: Side, t: int, outputs: Outputs, posteriors: Posteriors, fold: Fold, watch: bool
) -> Task:
    """Step t's problem, given the `outputs` so far. Its posterior is found once, for both of its bridges."""
    whole = estimand.problem(t, {VALUE: outputs[VALUE]} if side is VALUE else outputs)
    problem = in_episodes(whole, fold.training)
    require(
        len(problem) and len(problem.start),
        f"Too few episodes reach step {t} for the folds: one fold holds them all. Lower horizon or folds.",
    )
    problem = normalised(problem)
    if t not in posteriors:
        posteriors[t] = cache(partial(Posterior.of, problem, fold.encoding, fold.recipe))
    held_out = subsample_episodes(in_episodes(whole, fold.held_out), HELD_OUT_ROWS) if watch else None
    return Task(side, problem, posteriors[t], held_out)


def fit_fold(
    estimand: Estimand, fold: Fold, context: Context, watch: bool = False
) -> Generator[Point | None, None, Scored]:
    """With `watch`, it yields the points of the curves."""
    fits, outputs = yield from fit_bridges(estimand, fold, context, watch)
    whole, steps = estimand.whole, range(estimand.steps)
    residuals, scored, rows = residual(whole, outputs[VALUE]), fold.held_out[whole.episode], whole.start[fold.held_out]
    errors, shift = Errors(np.zeros((fold.groups.shape[1], BLOCKS))), residuals.new_zeros(1 + BLOCKS)
    weak_residuals, weak_value = torch.zeros_like(residuals), 0.0
    choices, variations = [], None
    for t, members in enumerate(estimand.members):
        choices.append(NO_PRIOR | {f"{side}_step": fits[side, t].stopped_at for side in SIDES})
        if not fold.recipe.has_prior and estimand.horizon != 1:  # a bandit's variations need the linear system
            continue
        posterior, problem = fits[VALUE, t].posterior(), estimand.problem(t, outputs)
        train, held_out = posterior.linear.problem, in_episodes(problem, fold.held_out)
        own = fold.training[problem.episode]
        moments = value_moments(train, fold.encoding.proxy.basis, residuals[members][own], fold.block, BLOCKS)
        error = BridgeError.of(posterior, moments, fold.prior_factor)
        if fold.recipe.has_prior:
            weights = outputs[WEIGHT][members][fold.held_out[problem.episode]]
            imbalance = estimand.unit(t) * replace(posterior.linear, problem=held_out).imbalance(weights, fold.groups)
            errors, shift = errors + error(imbalance), shift + error.penalty_shift(imbalance[0])
            choices[-1] |= _choices(posterior)
            start = posterior.linear.first_values
            if t > 0:  # its posterior was found before the weights of the step before
                weighted = normalised(in_episodes(problem, fold.training))
                start = posterior.linear.starts(weighted.start_weight[:, None], weighted)
            of_residuals, of_value = along_the_weak_direction(posterior, start, held_out)
            places = torch.arange(len(whole), device=scored.device)[members]
            weak_residuals[places[scored[members]]] = of_residuals
            weak_value += estimand.unit(t) * of_value
        if estimand.horizon == 1:
            variations = varied(
                held_out, outputs[VALUE], residuals[scored], posterior, fold.encoding, fold.recipe, error
            )
    own_scores = {}
    if fold.estimators:
        part, bridges = estimand.among(fold.held_out), {side: fits[side, 0].bridge for side in SIDES}
        own_scores = fold.estimators.scores(part, bridges, estimand.outputs_for(part, outputs))
    return Scored(
        bridges={side: [without_tables(fits[side, t].bridge) for t in steps] for side in SIDES},
        first_values=whole.over_actions(outputs[VALUE][rows], rows),
        residuals=residuals[scored],
        weights=outputs[WEIGHT][scored],
        own_scores=own_scores,
        errors=errors,
        weak_residuals=weak_residuals[scored],
        weak_value=weak_value,
        shift=shift,
        variations=variations,
        choices=choices,
        gradients_left=[fit.gradient_left for fit in fits.values()],
        diverged=any(fit.diverged for fit in fits.values()),
        notes=[fit.note for fit in fits.values() if fit.note],
    )


def _choices(posterior: Posterior) -> dict[str, Any]:
    """With the share of the first values' variance that the prior holds, with the proxy and with nothing hidden."""
    shares, start = {}, posterior.linear.first_values
    for name, fit in (("prior_share", posterior.proximal), ("naive_prior_share", posterior.naive)):
        own = start[:, : len(fit.prior)]
        by_prior = fit.influence(own)[1]
        shares[name] = float(by_prior.square().sum() / (by_prior * (own @ fit.prior)).sum().clamp(min=1e-300))
    return {"prior": posterior.scales, "noise": posterior.of_value.noise**0.5} | shares
