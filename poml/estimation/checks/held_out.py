"""The cross-fitted moments under one common adversary. It depends on the data alone, so any two fits compare."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from poml.bases.features import Basis, fit_maps
from poml.bases.forms import form_factors
from poml.bases.scaling import Scaler
from poml.estimation.estimand import Estimand
from poml.estimation.study import Study
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import draw, in_episodes, subsample_episodes
from poml.sampling.summaries import reward_spread
from poml.solvers.bayes.posterior import cholesky, inverse_root
from poml.solvers.bayes.system import Linear, terms_of, value_moments
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side

if TYPE_CHECKING:
    from poml.estimation.fitting.crossfit import CrossFit

ROWS, FEATURE_ROWS = 40_000, 2048  # transitions behind a moment, and behind the adversary's features
GROUPS = 8  # of episodes in each fold; their spread is the noise of a moment
DIRECTIONS, FEATURES = 24, 24
FORM = "pi_g+h"
SMOOTHING = 1e-3  # μ: test functions rougher than this count for little


@dataclass(frozen=True)
class Violation:
    """How far a moment is from 0. Sizes are squared, unit-free and unbiased, so they can be negative."""

    score: float  # of each fold's own bridge, so its estimation error counts
    size: float  # of all folds together, where that error largely cancels
    noise: float  # the standard deviation of `size` if the moment holds

    @property
    def z(self) -> float:
        return self.size / self.noise if self.noise else 0.0


def held_out_score(study: Study, estimand: Estimand, fit: "CrossFit") -> float:
    return sum(violation(study, estimand, fit, side).score for side in SIDES)


@torch.no_grad()
def violation(study: Study, estimand: Estimand, fit: "CrossFit", side: Side) -> Violation:
    """The mean over the steps of a horizon."""
    part = estimand.whole if study.untaught is None else in_episodes(estimand.whole, study.untaught)
    part = subsample_episodes(part, ROWS * estimand.steps)
    kept = torch.isin(estimand.whole.episode, part.start_episode)
    estimand, outputs = replace(estimand, whole=part), {VALUE: fit.residuals[kept], WEIGHT: fit.weights[kept]}
    basis, whitener = _adversary(part, side)
    # No cluster is split within a fold.
    folds, units = len(fit.folds), as_tensor(study.data.design.units, part.row.device)
    each = GROUPS if folds > 1 else 3 * GROUPS
    group = fit.fold * each + units % each
    known = {VALUE: estimand.constant_values(), WEIGHT: outputs[WEIGHT]}
    # One unit for all steps: where only the last one earns, the others have no spread of their own.
    spread = max(reward_spread(problem) for t in range(estimand.steps) if len(problem := estimand.problem(t, known)))
    score = size = variance = 0.0
    for t, members in enumerate(estimand.members):
        problem, own = estimand.problem(t, known), outputs[side][members]
        if not len(problem):
            continue
        if side is VALUE:
            moments = value_moments(problem, basis, own, group, folds * each) / spread
        else:
            masks = group[:, None] == torch.arange(folds * each, device=group.device)
            moments = Linear(problem, basis, FORM, 0.0).imbalance(own, masks)
        moments = moments @ whitener.T / problem.weight.sum()
        score += folds * sum(_unbiased_square(fold) for fold in moments.split(each))
        size += _unbiased_square(moments)
        centred = moments - moments.mean(0)
        variance += float(2 * (centred @ centred.T).fill_diagonal_(0).square().sum())
    return Violation(score / estimand.steps, size / estimand.steps, math.sqrt(variance) / estimand.steps)


def _adversary(whole: Batch, side: Side) -> tuple[Basis, Tensor]:
    """Its features, and the root of their inverse second moment."""
    generator = torch.Generator().manual_seed(0)
    sample = draw(whole, min(FEATURE_ROWS, 4 * len(whole)), 1, generator)
    points = (whole.proxy if side is VALUE else whole.observation)[sample.row]
    scaler = Scaler.fit(points, clip=True).within(DIRECTIONS, points)
    scaled = scaler(points)
    maps = fit_maps("auto", scaled, FEATURES, RBF(), median_distance(scaled), generator)
    basis = Basis(scaler, maps, True, whole.action_features)
    rows = terms_of(basis, whole).rows(sample.action, basis(points))
    if side is WEIGHT:
        rows = torch.cat([factor * rows for factor in form_factors(sample.chosen[:, None].to(rows), FORM)], 1)
    gram = rows.double().T @ rows.double() / len(rows)
    gram.diagonal().add_(SMOOTHING)
    return basis, inverse_root(cholesky(gram))


def _unbiased_square(moments: Tensor) -> float:
    """‖Σ moments‖² without the diagonal, which holds the groups' variance. It can be negative."""
    count = int(moments.any(1).sum())
    return float(moments.sum(0).square().sum() - moments.square().sum()) * count / (count - 1) if count > 1 else 0.0
