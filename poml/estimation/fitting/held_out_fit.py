"""What a policy's bridges give on the episodes that they did not see, and the estimators' scores from that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.variations import Variations
from poml.estimation.inference.bridge_error import rare_events
from poml.estimation.inference.scores import Errors
from poml.estimators import per_episode, po_mwl, population_scores
from poml.solvers.recipe import Recipe
from poml.solvers.sides import Side


@dataclass(frozen=True)
class StepDiagnostics:
    """How the two bridges of one step came out in one fold."""

    stopped_at: dict[Side, int | None]  # this and the next three are as in `Fit`
    gradients_left: list[float | None]
    diverged: bool
    notes: list[str]
    prior_scales: dict[str, float] = field(default_factory=dict)  # see `Posterior.scales`
    noise: float | None = None  # the residuals' standard deviation
    prior_share: float = 0.0  # the share of the value's posterior variance that only the prior bounds
    naive_prior_share: float = 0.0  # the same, if nothing were hidden


@dataclass(frozen=True, eq=False)
class CrossFit:
    """One policy under one choice of roles, on the held-out episodes of one fold or of all. `joined` gathers folds."""

    estimand: Estimand
    recipe: Recipe

    # One entry for each held-out episode, or for each of their transitions.
    first_values: Tensor  # [episodes]: v(O₀)
    residuals: Tensor  # [transitions]: δ
    weights: Tensor  # [transitions]: b_W(Z, A)
    own_scores: dict[str, Tensor]  # [episodes], by the user's estimators
    weak_residuals: Tensor  # [transitions]: what a step along the weak direction takes from δ: see identification.py
    variations: Variations | None

    # Sums over the folds.
    errors: Errors  # of each group: see `BridgeError`
    shift: Tensor  # see `BridgeError.penalty_shift`
    weak_value: float  # what a step along the weak direction adds to the value

    # One entry for each fold.
    held_out: list[Tensor]  # a mask [episodes]
    bridges: list[dict[Side, list[nn.Module]]]  # of each step
    readers: list[tuple[Layout, dict[str, nn.Module]]]  # the layout and the encoders that make the bridges' inputs
    diagnostics: list[list[StepDiagnostics]]  # of each step

    # Only a watched fit has these.
    first_stages: list[list[float]] = field(default_factory=list)  # see `Fold.first_stage`
    curves: TrainingCurves | None = None
    reliance: dict[str, Any] | None = None  # see checks/reliance.py

    @classmethod
    def joined(cls, parts: Sequence["CrossFit"], estimand: Estimand, groups: Tensor) -> "CrossFit":
        """Puts each fold's entries in their places among all episodes. `groups` are masks [episodes, groups]."""
        whole, recipe = estimand.whole, parts[0].recipe
        episodes = [part.held_out[0] for part in parts]
        transitions = [mask[whole.episode] for mask in episodes]
        weights = _interleaved([part.weights for part in parts], transitions)
        residuals = _interleaved([part.residuals for part in parts], transitions)

        errors = sum((part.errors for part in parts), Errors())
        if recipe.has_prior:
            mass = estimand.shares * at_least_marginal(weights, estimand)
            errors = replace(errors, rare=rare_events(whole, mass, residuals, groups[:, : len(errors.sampling)]))

        variations = None
        varied = [part.variations for part in parts if part.variations is not None]
        if varied:
            scores = _interleaved([of_fold.scores for of_fold in varied], episodes)
            variations = Variations(scores, sum((of_fold.errors for of_fold in varied), Errors()))

        own_scores = {}
        for name in parts[0].own_scores:
            unweighted = _interleaved([part.own_scores[name] for part in parts], episodes)
            own_scores[name] = population_scores(unweighted, whole.start_weight)
            require(own_scores[name].isfinite().all(), f"Your estimator {name!r} gives NaN or infinite scores.")

        return cls(
            estimand=estimand,
            recipe=recipe,
            first_values=_interleaved([part.first_values for part in parts], episodes),
            residuals=residuals,
            weights=weights,
            own_scores=own_scores,
            weak_residuals=_interleaved([part.weak_residuals for part in parts], transitions),
            variations=variations,
            errors=errors,
            shift=torch.stack([part.shift for part in parts]).sum(0),
            weak_value=sum(part.weak_value for part in parts),
            held_out=episodes,
            bridges=[part.bridges[0] for part in parts],
            readers=[part.readers[0] for part in parts],
            diagnostics=[part.diagnostics[0] for part in parts],
            first_stages=[of_fold for part in parts for of_fold in part.first_stages],
        )

    # What follows is for a fit of all folds.

    @cached_property
    def fold(self) -> Tensor:
        """[episodes]: the fold that holds each one out."""
        return torch.stack(self.held_out).int().argmax(0)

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
            "mwl": po_mwl(self.weights, whole, self.estimand.baseline(self.recipe.centred)),
        }

    def slope_scores(self) -> Tensor:
        """[episodes]: the scores of the first-stage slope κ, for a solver with a prior: see identification.py."""
        whole = self.estimand.whole
        sums = per_episode(whole, whole.gain * self.weights * self.weak_residuals)
        return population_scores(sums / (self.weak_value or math.inf), whole.start_weight)

    def estimates_by_folds(self) -> list[dict[str, float]]:
        """The estimates over the first fold, over the first two, and so on."""
        scores = {f"po_{name}": values for name, values in self.scores.items()} | self.own_scores
        estimates = []
        for last in range(len(self.held_out)):
            estimates.append({name: float(values[self.fold <= last].mean()) for name, values in scores.items()})
        return estimates

    @property
    def steps(self) -> list[StepDiagnostics]:
        """The diagnostics of every step of every fold."""
        return [step for of_fold in self.diagnostics for step in of_fold]

    @property
    def notes(self) -> list[str]:
        """For the user, on how the bridges were trained."""
        return [note for step in self.steps for note in step.notes]


def at_least_marginal(weights: Tensor, estimand: Estimand) -> Tensor:
    """Raises each |b_W| to base(A) / P(A), the weight that would balance the actions alone.

    The prior shrinks the weights of a rare label, which would hide how few rows stand behind it.
    """
    whole = estimand.whole
    has_doses = whole.action_features is not None and whole.action_features.ordered
    if whole.base is None or has_doses:
        return weights
    target_shares = whole.base if whole.base.ndim == 1 else whole.base.mean(0)
    logged_shares = whole.action.bincount(whole.weight / whole.weight.sum(), whole.actions)
    return weights.abs().maximum((target_shares / logged_shares)[whole.action])


def _interleaved(pieces: list[Tensor], masks: list[Tensor]) -> Tensor:
    """One tensor that has each piece where its mask is true."""
    joined = pieces[0].new_empty(len(masks[0]), *pieces[0].shape[1:])
    for piece, mask in zip(pieces, masks, strict=True):
        joined[mask] = piece
    return joined
