"""What a policy's bridges give on the episodes that they did not see, and the estimators' scores from that."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.bridges import Stage
from poml.estimation.fitting.variations import Variations
from poml.estimation.inference.bridge_error import rare_events
from poml.estimation.inference.scores import Errors
from poml.estimators import per_episode, po_mwl, population_scores
from poml.sampling.summaries import sums_by
from poml.solvers.base import BaseSolver
from poml.solvers.callback import Convergence
from poml.solvers.sides import Side


@dataclass(frozen=True)
class PriorSummary:
    """How the prior of one step came out in one fold."""

    scales: dict[str, float] = field(default_factory=dict)  # see `Posterior.scales`
    noise: float | None = None  # the residuals' standard deviation
    share: float = 0.0  # the share of the value's posterior variance that only the prior bounds
    naive_share: float = 0.0  # the same, if nothing were hidden


@dataclass(frozen=True, eq=False)
class FoldScores:
    """One policy under one choice of roles, on the held-out episodes of one fold."""

    held_out: Tensor  # a mask of them, among all episodes

    # One entry for each held-out episode, or for each of their transitions.
    first_values: Tensor  # [episodes]: v(O₀)
    residuals: Tensor  # [transitions]: δ
    weights: Tensor  # [transitions]: b_W(Z, A)
    own_scores: dict[str, Tensor]  # [episodes], by the user's estimators
    weak_residuals: Tensor  # [transitions]: what a step along the weak direction takes from δ: see identification.py
    variations: Variations | None

    # Its parts of sums over the folds.
    errors: Errors  # of each group: see `BridgeError`
    shift: Tensor  # see `BridgeError.penalty_shift`
    weak_value: float  # what a step along the weak direction adds to the value

    bridges: dict[Side, list[nn.Module]]  # of each step
    reader: tuple[Layout, dict[str, nn.Module]]  # the layout and the encoders that make the bridges' inputs
    priors: list[PriorSummary]  # of each step
    trainings: dict[Stage, Convergence]

    # Only the proximal fit has these.
    first_stage: list[float] | None = None  # see `Fold.first_stage`
    reliance: dict[str, dict[str, float]] | None = None  # see checks/reliance.py


@dataclass(frozen=True, eq=False)
class CrossFit:
    """All folds of one split. Its properties put their entries in place among all episodes, or sum them."""

    estimand: Estimand
    solver: BaseSolver
    folds: list[FoldScores]
    groups: Tensor  # masks [episodes, groups]: of everyone, and of each subgroup

    @cached_property
    def scores(self) -> dict[str, Tensor]:
        """[episodes], by estimator. Each estimate is the mean of its scores.

        mql = v(O₀)        dr = v(O₀) + Σₜ gainₜ · b_W δₜ        mwl = PO-DR with a constant in place of b_V
        """
        whole = self.estimand.whole
        corrections = per_episode(whole, whole.gain * self.weights * self.residuals)
        return {
            "dr": population_scores(self.first_values + corrections, whole.start_weight),
            "mql": population_scores(self.first_values, whole.start_weight),
            "mwl": po_mwl(self.weights, whole, self.estimand.baseline(self.solver.centred)),
        }

    @cached_property
    def own_scores(self) -> dict[str, Tensor]:
        """[episodes], by the user's estimators."""
        scores = {}
        for name in self.folds[0].own_scores:
            unweighted = self._by_episode([fold.own_scores[name] for fold in self.folds])
            scores[name] = population_scores(unweighted, self.estimand.whole.start_weight)
            require(scores[name].isfinite().all(), f"Your estimator {name!r} gives NaN or infinite scores.")
        return scores

    @cached_property
    def first_values(self) -> Tensor:
        return self._by_episode([fold.first_values for fold in self.folds])

    @cached_property
    def residuals(self) -> Tensor:
        return self._by_transition([fold.residuals for fold in self.folds])

    @cached_property
    def weights(self) -> Tensor:
        return self._by_transition([fold.weights for fold in self.folds])

    @cached_property
    def errors(self) -> Errors:
        """Those that the spread of the scores does not show: see bridge_error.py."""
        errors = sum((fold.errors for fold in self.folds), Errors())
        if not self.solver.has_prior:
            return errors
        mass = self.estimand.shares * at_least_marginal(self.weights, self.estimand)
        groups = self.groups[:, : len(errors.sampling)]
        return replace(errors, rare=rare_events(self.estimand.whole, mass, self.residuals, groups))

    @cached_property
    def variations(self) -> Variations | None:
        varied = [fold.variations for fold in self.folds if fold.variations is not None]
        if not varied:
            return None
        scores = self._by_episode([of_fold.scores for of_fold in varied])
        return Variations(scores, sum((of_fold.errors for of_fold in varied), Errors()))

    @property
    def shift(self) -> Tensor:
        return torch.stack([fold.shift for fold in self.folds]).sum(0)

    @cached_property
    def fold(self) -> Tensor:
        """[episodes]: the fold that holds each one out."""
        return torch.stack([fold.held_out for fold in self.folds]).int().argmax(0)

    @property
    def priors(self) -> list[PriorSummary]:
        """Those of every step of every fold."""
        return [prior for fold in self.folds for prior in fold.priors]

    @property
    def trainings(self) -> list[Convergence]:
        """All of every fold."""
        return [training for fold in self.folds for training in fold.trainings.values()]

    def slope_scores(self) -> Tensor:
        """[episodes]: the scores of the first-stage slope κ, for a solver with a prior: see identification.py."""
        whole = self.estimand.whole
        weak_residuals = self._by_transition([fold.weak_residuals for fold in self.folds])
        weak_value = sum(fold.weak_value for fold in self.folds)
        sums = per_episode(whole, whole.gain * self.weights * weak_residuals)
        return population_scores(sums / (weak_value or math.inf), whole.start_weight)

    def estimates_by_folds(self) -> list[dict[str, float]]:
        """The estimates over the first fold, over the first two, and so on."""
        scores = {f"po_{name}": values for name, values in self.scores.items()} | self.own_scores
        estimates = []
        for last in range(len(self.folds)):
            estimates.append({name: float(values[self.fold <= last].mean()) for name, values in scores.items()})
        return estimates

    def _by_episode(self, pieces: list[Tensor]) -> Tensor:
        return _interleaved(pieces, self.fold)

    def _by_transition(self, pieces: list[Tensor]) -> Tensor:
        return _interleaved(pieces, self.fold[self.estimand.whole.episode])


def at_least_marginal(weights: Tensor, estimand: Estimand) -> Tensor:
    """Raises each |b_W| to base(A) / P(A), the weight that would balance the actions alone.

    The prior shrinks the weights of a rare label, which would hide how few rows stand behind it.
    """
    whole = estimand.whole
    has_doses = whole.action_features is not None and whole.action_features.ordered
    if whole.base is None or has_doses:
        return weights
    target_shares = whole.base if whole.base.ndim == 1 else whole.base.mean(0)
    logged_shares = sums_by(whole.action, whole.weight / whole.weight.sum(), whole.actions)
    return weights.abs().maximum((target_shares / logged_shares)[whole.action])


def _interleaved(pieces: list[Tensor], fold: Tensor) -> Tensor:
    """One tensor that has each fold's piece at the places that belong to that `fold`."""
    joined = pieces[0].new_empty(len(fold), *pieces[0].shape[1:])
    for index, piece in enumerate(pieces):
        joined[fold == index] = piece
    return joined
