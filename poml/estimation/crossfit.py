"""Bridges fitted on some episodes, and evaluated on the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.data.episodes import Array
from poml.errors import require
from poml.estimation.curves import Curves, Tracker
from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.shared_steps import penalised_for, pooled_problem, steps_to_pool
from poml.estimation.stable_weights import stabilised
from poml.solvers.base import Fit, Solver
from poml.solvers.monitor import Context, Fitting
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side


@dataclass(frozen=True, eq=False)
class CrossFit:
    """One split into folds, with what the bridges give on the episodes that they did not see."""

    fold: Tensor  # [episodes]
    fits: dict[Side, list[list[Fit]]]  # by fold, then by step
    outputs: Outputs
    pools: list[list[int]]  # the steps behind each step's value bridge
    curves: Curves | None = None

    def groups(self, estimand: Estimand, most: int) -> tuple[Tensor, int]:
        """Each episode's group within its fold, and how many each fold has. No cluster is split."""
        units, folds = estimand.units, int(self.fold.max()) + 1
        fold = self.fold.new_zeros(int(units.max()) + 1).scatter(0, units, self.fold)
        rank, count = torch.empty_like(fold), max(1, min(most, len(fold) // folds))
        rank[fold.argsort(stable=True)] = torch.arange(len(fold), device=rank.device)
        return rank[units] % count, count

    def sample(self, estimand: Estimand, most: int) -> tuple[Estimand, "CrossFit"]:
        """Both on whole episodes with about `most` transitions, which keep their numbers and their rows."""
        part = estimand.whole.of_episodes(most)
        if part is estimand.whole or estimand.horizon:
            return estimand, self
        kept = torch.isin(estimand.whole.episode, part.start_episode)
        return replace(estimand, whole=part, cluster=estimand.units), replace(
            self, outputs=self.outputs | {WEIGHT: self.outputs[WEIGHT][kept]}
        )

    def refill(self, estimand: Estimand, side: Side, choose: Callable[[Fit], nn.Module]) -> Tensor:
        """A side's outputs, from another bridge of each fit."""
        output = torch.zeros_like(self.outputs[side])
        for index, steps in enumerate(self.fits[side]):
            for t, fit in enumerate(steps):
                estimand.slots(t, side, self.fold == index).fill(choose(fit), output)
        return output


def assign_folds(episodes: int, folds: int, context: Context) -> Tensor:
    require(
        episodes >= 2 * folds,
        f"The log has {episodes} usable episode(s), too few for folds={folds}: an interval needs at least 2 in each "
        "fold. Lower folds, or log more episodes.",
    )
    return torch.randperm(episodes, generator=context.generator("folds")) % folds


def require_clusters(cluster: Array | None, folds: int) -> None:
    count = 2 * folds if cluster is None else int(cluster.max()) + 1
    require(
        count >= 2 * folds,
        f"The log has {count} cluster(s), too few for folds={folds}: an interval needs at least 2 in each fold. Lower "
        "folds, or make the column a covariate, for an answer about these very clusters.",
    )


def cross_fit(
    estimand: Estimand,
    solver: Solver,
    folds: int,
    context: Context,
    sides: tuple[Side, ...] = SIDES,
    track: bool = False,
) -> CrossFit:
    """With one fold, the bridges are fitted and evaluated on all episodes. `track` measures curves as they train."""
    fold = assign_folds(int(estimand.units.max()) + 1, folds, context).to(estimand.whole.row.device)[estimand.units]
    parts = [_Fold(estimand, solver, fold, index, context) for index in range(folds)]
    outputs, tracker = estimand.blank(), Tracker(estimand, fold, solver.centred, context) if track else None
    pools = steps_to_pool(estimand, solver.shares_steps and VALUE in sides)
    for t, together in _passes(estimand, sides):
        fittings = context.workers.map(lambda part: part.begin(t, together, pools[t]), parts)  # noqa: B023
        if tracker:
            tracker.begin(t, together)
        _run_in_step(fittings, context, tracker)
        context.workers.map(lambda part: part.end(t, together, outputs), parts)  # noqa: B023
        if tracker:
            tracker.end([[part.fits[side, t] for side in together] for part in parts])
    require(
        all(output.isfinite().all() for output in outputs.values()),
        "The bridges give infinite values on held-out episodes. Look for extreme observations or rewards, or raise "
        "solver.ridge.",
    )
    fits = {side: [[part.fits[side, t] for t in range(estimand.steps)] for part in parts] for side in sides}
    return CrossFit(fold, fits, outputs, pools, tracker.conclude(outputs) if tracker else None)


def _passes(estimand: Estimand, sides: tuple[Side, ...]) -> list[tuple[int, tuple[Side, ...]]]:
    """The steps in the order that they are fitted, each with its bridges."""
    if estimand.horizon is None:
        return [(0, sides)]
    return [(t, (side,)) for side in sides for t in range(estimand.steps)[:: -1 if side.backward else 1]]


def _run_in_step(fittings: list[Fitting[list[Fit]]], context: Context, tracker: Tracker | None) -> None:
    """A round at a time, so that the curves are means over all folds. A fold that is a stage ahead waits."""
    while stages := [fitting.progress.stage for fitting in fittings if fitting.progress]:
        now = {
            at: each.progress
            for at, each in enumerate(fittings)
            if each.progress and each.progress.stage == min(stages)
        }
        if tracker:
            tracker.record(now)
        context.workers.map(Fitting.advance, [fittings[at] for at in now])


class _Fold:
    """The bridges that score one fold, as they are fitted on the other folds."""

    def __init__(self, estimand: Estimand, solver: Solver, fold: Tensor, index: int, context: Context) -> None:
        self.estimand, self.solver, self.held_out = estimand, solver, fold == index
        self.training = self.held_out if self.held_out.all() else ~self.held_out
        self.context = replace(context, seed=(*context.seed, index), name=f"{context.name}.fold{index}")
        self.known = estimand.blank() if estimand.horizon else {}  # on the training episodes, for the next step's fit
        self.fits: dict[tuple[Side, int], Fit] = {}

    def begin(self, t: int, sides: tuple[Side, ...], pool: list[int]) -> Fitting[list[Fit]]:
        known = {side: self.known[side] for side in sides if side in self.known}
        problem = self.estimand.problem(t, known).among(self.training)
        require(
            len(problem) and len(problem.start),
            f"Too few episodes reach step {t} for the folds: one fold holds them all. Lower horizon or folds.",
        )
        self.problem, solver = problem.normalised(), self.solver
        if VALUE in sides and len(pool) > 1:
            following = self.fits[VALUE, t + 1].bridge if (VALUE, t + 1) in self.fits else None
            solver = penalised_for(problem, solver)
            self.problem = pooled_problem(self.estimand, pool, following).among(self.training).normalised()
        self.fitting = solver.fitting(self.problem, self.context.at(t), sides)
        self.fitting.advance()
        return self.fitting

    def end(self, t: int, sides: tuple[Side, ...], outputs: Outputs) -> None:
        for side, fit in zip(sides, self.fitting.result, strict=True):
            self.fits[side, t] = fit = self._stabilised(fit) if side is WEIGHT else fit
            self.estimand.slots(t, side, self.held_out).fill(fit.bridge, outputs[side])
            if self.known:
                self.estimand.slots(t, side, self.training).fill(fit.bridge, self.known[side])
        del self.problem

    def _stabilised(self, fit: Fit) -> Fit:
        if self.estimand.steps == 1 or not (self.solver.stabilize and self.solver.lam):
            return fit

        @torch.no_grad()
        def stable(bridge: nn.Module) -> nn.Module:
            return stabilised(bridge, WEIGHT.per_transition(bridge, self.problem), self.problem, self.estimand.steps)

        return replace(fit, bridge=stable(fit.bridge), less_penalized=fit.less_penalized and stable(fit.less_penalized))
