"""Bridges fitted on some episodes, and evaluated on the others. A fold's encoding serves every policy."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.checks.first_stage import first_stage
from poml.estimation.checks.reliance import reliance
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.curves import Curves
from poml.estimation.fitting.fold import Fold, Scored, fit_fold
from poml.estimation.fitting.splits import Split
from poml.estimation.fitting.variations import Variations
from poml.estimation.inference.bridge_error import rare_events
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.estimation.study import NAIVE, ORACLE, PROXIMAL, Study
from poml.estimators import per_episode, po_mwl, population_scores
from poml.sampling.building import as_observed, as_tensor
from poml.sampling.subsets import in_episodes
from poml.solvers.base import BaseSolver
from poml.solvers.monitor import Context, Point
from poml.solvers.recipe import Recipe

Key = tuple[str, str]  # a policy's name, and the roles


@dataclass(frozen=True, eq=False)
class CrossFit:
    """One policy under one choice of roles and one split into folds. All is from the bridges that did not see it."""

    recipe: Recipe
    fold: Tensor  # [episodes]
    folds: list[Scored]
    readers: list[tuple[Layout, dict[str, nn.Module]]]  # each fold's layout and encoders
    residuals: Tensor  # δ of each transition
    weights: Tensor  # b_W of each
    scores: dict[str, Tensor]  # by estimator: dr, mql and mwl
    own_scores: dict[str, Tensor]  # by the user's estimators
    errors: Errors  # of each group
    slopes: Tensor | None  # the scores of the first-stage slope, if there is a prior: see identification.py
    variations: Variations | None
    facts: dict[str, Any]  # that only a fold's own encoding could tell

    @classmethod
    def join(
        cls, estimand: Estimand, fold: Tensor, parts: list["_Part"], key: Key, study: Study, recipe: Recipe
    ) -> "CrossFit":
        whole, folds = estimand.whole, [part.scored[key] for part in parts]

        def joined(pieces: list[Tensor], of: Tensor) -> Tensor:
            whole = pieces[0].new_empty(len(of), *pieces[0].shape[1:])
            for index, piece in enumerate(pieces):
                whole[of == index] = piece
            return whole

        first = joined([each.first_values for each in folds], fold)
        residuals = joined([each.residuals for each in folds], fold[whole.episode])
        weights = joined([each.weights for each in folds], fold[whole.episode])
        baseline = estimand.constant_values() if recipe.centred else estimand.blank_values()
        plain = {"dr": first + per_episode(whole, whole.gain * weights * residuals), "mql": first}
        scores = {name: population_scores(each, whole.start_weight) for name, each in plain.items()}
        errors, slopes = sum((each.errors for each in folds), Errors()), None
        if recipe.has_prior:
            mass = estimand.shares * at_least_marginal(weights, estimand) * whole.chosen
            errors = replace(errors, rare=rare_events(whole, mass, study.groups[:, : len(errors.sampling)]))
            weak_residuals = joined([each.weak_residuals for each in folds], fold[whole.episode])
            weak_value = sum(each.weak_value for each in folds) or math.inf
            slopes = per_episode(whole, whole.gain * weights * weak_residuals) / weak_value
            slopes = population_scores(slopes, whole.start_weight)
        varied, variations = [each.variations for each in folds if each.variations], None
        if varied:
            variations = Variations(
                joined([each.scores for each in varied], fold), sum((each.errors for each in varied), Errors())
            )
        facts: dict[str, Any] = {
            "first_stage": torch.tensor([part.first_stage for part in parts]).mean(0).min().clamp(min=0).item()
        }
        facts["reliance"] = parts[0].reliance.get(key)
        scores["mwl"] = po_mwl(weights, whole, baseline)
        own_scores = {}
        for name in folds[0].own_scores:
            unweighted = joined([each.own_scores[name] for each in folds], fold)
            own_scores[name] = population_scores(unweighted, whole.start_weight)
            require(own_scores[name].isfinite().all(), f"Your estimator {name!r} gives NaN or infinite scores.")
        return cls(
            recipe,
            fold,
            [replace(each, residuals=first[:0], weights=first[:0], weak_residuals=first[:0]) for each in folds],
            [(part.layout, part.encoders) for part in parts],
            residuals,
            weights,
            scores,
            own_scores,
            errors,
            slopes,
            variations,
            facts,
        )

    def by_folds(self) -> list[dict[str, float]]:
        """The estimates over the first fold, the first two, and so on."""
        scores = {f"po_{name}": each for name, each in self.scores.items()} | self.own_scores
        scored = range(len(self.folds))
        return [{name: float(each[self.fold <= last].mean()) for name, each in scores.items()} for last in scored]


@dataclass(frozen=True, eq=False)
class _Part:
    layout: Layout
    encoders: dict[str, nn.Module]
    scored: dict[Key, Scored]
    first_stage: list[float]
    reliance: dict[Key, Any]


def cross_fit(
    study: Study, solver: BaseSolver, splits: list[Split], context: Context, curves: dict[str, Curves] | None = None
) -> dict[Key, CrossFit]:
    """With `curves`, each policy's proximal fit is watched."""
    recipe = solver.recipe(len(study.data.row))
    # What the weights leave unbalanced adds up over a horizon's steps, and their noise only as its root.
    recipe = replace(recipe, weight_penalty=recipe.weight_penalty / (study.data.design.horizon or 1))
    curves, mass = curves or {}, study.whole.start_weight
    shares = [float(mass[split.held_out].sum() / mass.sum()) for split in splits]

    def fitting(index: int) -> Generator[tuple[str, Point] | None, None, _Part]:
        own = replace(context.within(index), name=f"{context.name}.fold{index}").reporting_as(f"fold{index}")
        return _fit_part(study, solver, recipe, splits[index], own, list(curves), with_reliance=index == 0)

    def add_point(of_each_fold: list[tuple[str, Point]]) -> None:
        names, points = zip(*of_each_fold, strict=True)
        curves[names[0]].add(points, shares)

    parts = context.workers.in_step([fitting(index) for index in range(len(splits))], add_point)
    fold = torch.stack([each.held_out for each in splits]).int().argmax(0)
    return {key: CrossFit.join(study.estimand(*key), fold, parts, key, study, recipe) for key in parts[0].scored}


def _fit_part(
    study: Study,
    solver: BaseSolver,
    recipe: Recipe,
    split: Split,
    context: Context,
    watched: list[str],
    with_reliance: bool,
) -> Generator[tuple[str, Point] | None, None, _Part]:
    """One fold. It pauses at each point of the curves of the `watched` policies."""
    held_out, training = split.held_out, split.training
    layout, raw = study.read(training, split.features)
    encoding = solver.encode(in_episodes(raw, training), recipe, context).keeping(raw)
    seen = {PROXIMAL: (encoding, raw), NAIVE: (encoding.naive(), as_observed(raw, raw.observation))}
    if ORACLE in study.roles:
        state = study.under(ORACLE)
        own = solver.encode(in_episodes(state, training), recipe, context.silent()).keeping(state).naive()
        seen[ORACLE] = own, state

    block, scored, leaned = as_tensor(study.data.design.units % BLOCKS, study.device), {}, {}
    for name, target in study.targets.items():
        for roles in study.roles:
            context.workers.stop_if_asked()
            estimand, groups = study.aimed(seen[roles][1], name), study.groups[:, : None if roles == PROXIMAL else 1]
            on_actions = seen[roles][0].over(estimand.whole.action_features)
            fold = Fold(held_out, training, on_actions, solver, recipe, block, groups, prior_factor=study.prior_factor)
            if roles == PROXIMAL:
                measure = target.measure if target.choices == 1 else None
                fold = replace(fold, estimators=replace(study.estimators, measure=measure))
            place, watch = replace(context, name=target.title + roles + context.name), name in watched
            watch = watch and roles == PROXIMAL
            fitting = fit_fold(estimand, fold, place, watch and solver.trains)
            scored[name, roles] = yield from _named(name, fitting)
            if watch and with_reliance:
                leaned[name, roles] = reliance(study.aimed(raw, name), scored[name, roles].bridges, layout)
    return _Part(
        layout,
        split.encoders,
        scored,
        first_stage(in_episodes(raw, held_out), encoding, study.data.design.horizon),
        leaned,
    )


def _named(
    name: str, fitting: Generator[Point | None, None, Scored]
) -> Generator[tuple[str, Point] | None, None, Scored]:
    """The same fit, with its policy's name on each point."""
    while True:
        try:
            point = next(fitting)
        except StopIteration as end:
            return end.value
        yield None if point is None else (name, point)


def at_least_marginal(weights: Tensor, estimand: Estimand) -> Tensor:
    """The prior shrinks the weights of a rare label, which would hide how few rows stand behind it."""
    whole = estimand.whole
    if whole.base is None or (whole.action_features and whole.action_features.ordered):
        return weights
    logged = whole.action.bincount(whole.weight / whole.weight.sum(), whole.actions)
    return weights.abs().maximum(((whole.base if whole.base.ndim == 1 else whole.base.mean(0)) / logged)[whole.action])
