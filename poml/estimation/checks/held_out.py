"""The cross-fitted moments under one common adversary. It depends on the data alone, so any two fits compare.

Let m_g be the whitened moment of a group g of episodes. The groups are independent, so the U-statistic
Σ_{g≠h} m_gᵀ m_h estimates the squared moment without the bias that its noise would add.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.bases.basis import Basis
from poml.bases.feature_maps import fit_maps
from poml.bases.forms import form_factors
from poml.bases.scaling import Scaler
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.study import Study
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import draw, subsample_episodes
from poml.sampling.summaries import reward_spread
from poml.solvers.bayes.gaussian import cholesky, inverse_root
from poml.solvers.bayes.system import Linear, terms_of, value_moments
from poml.solvers.sides import VALUE, WEIGHT, Side

ROWS = 40_000  # transitions behind a moment
FEATURE_ROWS = 2048  # transitions behind the adversary's features
GROUPS = 8  # of episodes in each fold; their spread is the noise of a moment
DIRECTIONS, FEATURES = 24, 24  # the most principal directions that the adversary reads, and its kernel features
FORM = "pi_g+h"
SMOOTHING = 1e-3  # μ: test functions rougher than this count for little


@dataclass(frozen=True, eq=False)
class Score:
    """A squared moment of each fold's own bridge, so that its estimation error counts. Scores of one log subtract."""

    value: float = 0.0
    errors: Tensor | float = 0.0  # [groups]: the jackknife's deviation for each. Their length is the standard error

    @classmethod
    def of(cls, moments: Tensor) -> "Score":
        """From whitened moments [folds, groups, m], which sum to the log's."""
        value = sum(_unbiased_square(of_fold) for of_fold in moments)
        return cls(value, torch.cat([_jackknife(of_fold) for of_fold in moments])) * len(moments)

    def __add__(self, other: "Score") -> "Score":
        return Score(self.value + other.value, self.errors + other.errors)

    def __sub__(self, other: "Score") -> "Score":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Score":
        return Score(self.value * factor, self.errors * factor)

    @property
    def se(self) -> float:
        return float(torch.as_tensor(self.errors).norm())


@dataclass(frozen=True)
class Violation:
    """How far a moment is from 0. Sizes are squared, unit-free and unbiased, so they can be negative."""

    score: Score
    size: float  # the size for all folds together, where the bridges' estimation error largely cancels
    noise: float  # the standard deviation of `size` if the moment holds

    @property
    def z(self) -> float:
        return self.size / self.noise if self.noise else 0.0


def groups_of(study: Study, fit: CrossFit) -> tuple[Tensor, int]:
    """The group [episodes] of each episode, and how many groups a fold has. No cluster is split within a fold."""
    per_fold = GROUPS if len(fit.folds) > 1 else 3 * GROUPS
    return fit.fold * per_fold + as_tensor(study.data.design.units, study.device) % per_fold, per_fold


@torch.no_grad()
def violation(study: Study, fit: CrossFit, side: Side) -> Violation:
    """Tests one bridge's moment on the held-out episodes. With a horizon, it is the mean over the steps."""
    whole, steps = fit.estimand.whole, fit.estimand.steps
    sample = subsample_episodes(study.unseen_by_encoders(whole), ROWS * steps)
    is_in_sample = torch.isin(whole.episode, sample.start_episode)
    residuals, weights = fit.residuals[is_in_sample], fit.weights[is_in_sample]
    estimand = replace(fit.estimand, whole=sample)
    outputs = {VALUE: estimand.constant_values(), WEIGHT: weights}
    problems = {t: estimand.problem(t, outputs) for t in range(steps)}
    problems = {t: problem for t, problem in problems.items() if len(problem)}
    # One unit for all steps: where only the last one earns, the others have no spread of their own.
    reward_unit = max(reward_spread(problem) for problem in problems.values())
    basis, whitener = _adversary(sample, side)

    folds = len(fit.folds)
    group, per_fold = groups_of(study, fit)
    score, size, variance = Score(), 0.0, 0.0
    for t, problem in problems.items():
        members = estimand.members[t]
        if side is VALUE:
            moments = value_moments(problem, basis, residuals[members], group, folds * per_fold) / reward_unit
        else:
            masks = group[:, None] == torch.arange(folds * per_fold, device=group.device)
            moments = Linear(problem, basis, FORM, 0.0).imbalance(weights[members], masks)
        moments = moments @ whitener.T / problem.weight.sum()
        score += Score.of(moments.view(folds, per_fold, -1))
        size += _unbiased_square(moments)
        variance += _null_variance(moments)
    return Violation(score * (1 / steps), size / steps, math.sqrt(variance) / steps)


def _adversary(whole: Batch, side: Side) -> tuple[Basis, Tensor]:
    """Returns the test functions' features f, and the whitener (E[f fᵀ] + μI)^(−½)."""
    generator = torch.Generator().manual_seed(0)
    sample = draw(whole, min(FEATURE_ROWS, 4 * len(whole)), 1, generator)
    points = (whole.proxy if side is VALUE else whole.observation)[sample.row]
    scaler = Scaler.fit(points, clip=True).reduced_to(DIRECTIONS, points)
    scaled = scaler(points)
    maps = fit_maps("auto", scaled, FEATURES, RBF(), median_distance(scaled), generator)
    basis = Basis(scaler, maps, True, whole.action_features)

    features = terms_of(basis, whole).rows(sample.action, basis(points))
    if side is WEIGHT:
        factors = form_factors(sample.chosen[:, None].to(features), FORM)
        features = torch.cat([factor * features for factor in factors], 1)
    gram = features.double().T @ features.double() / len(features)
    gram.diagonal().add_(SMOOTHING)
    return basis, inverse_root(cholesky(gram))


def _unbiased_square(moments: Tensor) -> float:
    """G / (G − 1) · Σ_{g≠h} m_gᵀ m_h, over the G groups that are not empty. `moments` is [groups, m]."""
    count = int(moments.any(1).sum())
    if count < 2:
        return 0.0
    off_diagonal = float(moments.sum(0).square().sum() - moments.square().sum())
    return off_diagonal * count / (count - 1)


def _jackknife(moments: Tensor) -> Tensor:
    """[groups]: how `_unbiased_square` moves without each group, scaled so that the squares sum to its variance."""
    is_used = moments.any(1)
    count = int(is_used.sum())
    if count < 3:
        return torch.zeros_like(moments[:, 0])
    with_others = (moments @ moments.T).fill_diagonal_(0).sum(1) / (count - 1)
    deviations = (with_others - with_others.sum() / count) * is_used
    return deviations * 2 * count**2 / (count - 2) * math.sqrt((count - 1) / count)


def _null_variance(moments: Tensor) -> float:
    """2 Σ_{g≠h} (m_gᵀ m_h)² of the centred moments: the variance of `_unbiased_square` if the moment is 0."""
    centred = moments - moments.mean(0)
    return float(2 * (centred @ centred.T).fill_diagonal_(0).square().sum())
