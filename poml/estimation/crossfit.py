"""Bridges fitted on some episodes, and evaluated on the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.errors import require
from poml.estimation.stages import Study
from poml.solvers.base import SIDES, Fit, Solver
from poml.solvers.monitor import Context


@dataclass(frozen=True, eq=False)
class CrossFit:
    """One split into folds, with what the bridges give on the episodes that they did not see."""

    fold: Tensor  # [episodes]
    fits: dict[str, list[list[Fit]]]  # side -> fold -> step
    values: Tensor
    weights: Tensor

    def refill(self, study: Study, side: str, choose: Callable[[Fit], nn.Module], episodes: Tensor) -> Tensor:
        """`values` or `weights` for the episodes in a mask, from another bridge of each fit."""
        output = study.blank(side)
        for index, steps in enumerate(self.fits[side]):
            for t, fit in enumerate(steps):
                study.fill(t, side, choose(fit), episodes & (self.fold == index), output)
        return output


def assign_folds(episodes: int, folds: int, context: Context) -> Tensor:
    require(
        episodes >= 2 * folds,
        f"The log has {episodes} usable episode(s), too few for folds={folds}: an interval needs at least 2 in each "
        "fold. Lower folds, or log more episodes.",
    )
    return torch.randperm(episodes, generator=context.generator("folds")) % folds


def cross_fit(study: Study, solver: Solver, folds: int, context: Context, sides: tuple[str, ...] = SIDES) -> CrossFit:
    """With one fold, the bridges are fitted and evaluated on all episodes."""
    fold = assign_folds(study.episodes, folds, context).to(study.mass.device)
    outputs = {side: study.blank(side) for side in SIDES}

    def fit_fold(index: int) -> dict[str, list[Fit]]:
        place = replace(context, seed=(*context.seed, index), name=f"{context.name}.fold{index}", stages=study.stages)
        training = fold != index if folds > 1 else fold == index
        fits = _fit(study, solver, training, place, sides)
        for side, steps in fits.items():
            for t, fit in enumerate(steps):
                study.fill(t, side, fit.bridge, fold == index, outputs[side])
        return fits

    found = context.workers.map(fit_fold, range(folds))
    require(
        all(output.isfinite().all() for output in outputs.values()),
        "The bridges give infinite values on held-out episodes. Look for extreme observations or rewards, or raise "
        "solver.ridge.",
    )
    return CrossFit(fold, {side: [fits[side] for fits in found] for side in sides}, outputs["value"], outputs["weight"])


def _fit(
    study: Study, solver: Solver, training: Tensor, context: Context, sides: tuple[str, ...]
) -> dict[str, list[Fit]]:
    def solve(t: int, wanted: tuple[str, ...], **known: Tensor) -> list[Fit]:
        context.workers.stop_if_asked()
        problem = study.stage(t, **known).among(training)
        require(
            len(problem) and len(problem.start),
            f"Too few episodes reach step {t} for the folds: one fold holds them all. Lower horizon or folds.",
        )
        return solver.fit(problem.normalised(), context.at(t), wanted)

    if study.horizon is None:
        return {side: [fit] for side, fit in zip(sides, solve(0, sides), strict=True)}
    fits: dict[str, list[Fit]] = {}
    for side in sides:
        output, found = study.blank(side), {}
        for t in range(study.stages)[:: -1 if side == "value" else 1]:
            [found[t]] = solve(t, (side,), **{f"{side}s": output})
            study.fill(t, side, found[t].bridge, training, output)
        fits[side] = [found[t] for t in range(study.stages)]
    return fits


def estimator_scores(study: Study, values: Tensor, weights: Tensor, centred: bool) -> dict[str, Tensor]:
    """Per-episode scores, whose means are the three estimates.

    MWL takes the weights' normaliser as a control variate, which makes it DR with a constant value bridge.
    Without that, a shift of the rewards would add noise to it.
    """
    baseline = study.constant_values() if centred else study.blank("value")
    return {"dr": study.scores(values, weights), "mql": study.scores(values), "mwl": study.scores(baseline, weights)}
