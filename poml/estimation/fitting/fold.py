"""The one fold builder, for `evaluate`, `learn` and the checks. Its fixed features serve every policy."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.data.episodes import Array
from poml.data.roles import ACTION, Layout
from poml.estimation.checks.first_stage import first_stage
from poml.estimation.fitting.fold_encoders import FoldEncoders
from poml.estimation.study import NAIVE, ORACLE, PROXIMAL, Study
from poml.estimation.target import Target
from poml.sampling import Batch
from poml.sampling.building import as_observed, as_tensor, with_columns
from poml.sampling.subsets import in_episodes
from poml.solvers.base import BaseSolver
from poml.solvers.features.containers import Encoding
from poml.solvers.monitor import Context
from poml.solvers.recipe import Recipe

_ONE_READER = threading.Lock()  # making a fold's matrices takes several times their size, so folds take turns


@dataclass(frozen=True, eq=False)
class Fold:
    """What a fold's fits have in common."""

    held_out: Tensor  # [episodes]: a mask of those that it scores
    training: Tensor  # [episodes]: a mask of those that its bridges are fitted on
    batch: Batch  # all transitions, with this fold's columns and no target
    layout: Layout  # how those columns were made
    encoders: dict[str, nn.Module]  # of images and text
    encoding: Encoding  # the features φ(O) and ψ(Z), as fitted on the training episodes
    solver: BaseSolver
    recipe: Recipe
    horizon: int | None
    roles: str = PROXIMAL

    @cached_property
    def first_stage(self) -> list[float]:
        """How much the proxy says of the observation, on the held-out episodes."""
        return first_stage(in_episodes(self.batch, self.held_out), self.encoding, self.horizon)

    def warmed_up(self, target: Target | None, context: Context) -> "Fold":
        """The same fold with its networks' features too, which learn the value of `target`."""
        batch = self.batch if target is None else target.as_logged(self.batch)
        encoding = self.solver.warm_up(self.encoding, in_episodes(batch, self.training), context)
        if encoding is self.encoding:
            return self
        fold = replace(self, encoding=encoding.with_tables(self.batch))
        return replace(fold, encoding=fold.encoding.naive()) if batch.observed else fold

    def naive(self) -> "Fold":
        """The same fold, with the observation as its own proxy."""
        batch = as_observed(self.batch, self.batch.observation)
        return replace(self, batch=batch, encoding=self.encoding.naive(), roles=NAIVE)


def build_fold(
    study: Study,
    solver: BaseSolver,
    context: Context,
    held_out: Tensor | None = None,
    encoders: FoldEncoders | None = None,
) -> Fold:
    """Makes a fold's columns, and fits its features on the training episodes.

    Args:
        held_out: A mask [episodes]. The others are for training, unless it holds them all. With None there is nothing
            to score, so the fold trains on all episodes and reads the study's own columns.
        encoders: Those of this fold. By default they are the study's own.
    """
    encoders = encoders or study.first_encoders
    everyone = torch.ones(len(study.data.design.first), dtype=torch.bool, device=study.device)
    training = everyone if held_out is None or held_out.all() else ~held_out
    if encoders.learned_from is not None:
        training = training & ~encoders.learned_from

    if held_out is None:
        held_out, layout, batch = training, study.layout, study.whole
    else:
        layout, batch = _columns_of_fold(study, training, encoders.features)

    horizon = study.data.design.horizon
    recipe = solver.recipe(len(batch))
    # What the weights leave unbalanced adds up over a horizon's steps, and their noise only as its root.
    recipe = replace(recipe, weight_penalty=recipe.weight_penalty / (horizon or 1))
    encoding = solver.encode(in_episodes(batch, training), recipe, context).with_tables(batch)
    return Fold(held_out, training, batch, layout, encoders.modules, encoding, solver, recipe, horizon)


def build_folds(study: Study, solver: BaseSolver, repeat: int, context: Context) -> list[Fold]:
    """Builds all folds of one repeat, side by side."""
    fold_of_episode = as_tensor(study.folds[repeat], study.device)

    def build(index: int) -> Fold:
        encoders = study.fold_encoders[repeat][index] if study.fold_encoders else None
        return build_fold(study, solver, context.within(index), fold_of_episode == index, encoders)

    return context.workers.map(build, range(int(fold_of_episode.max()) + 1))


def warmed_up(folds: list[Fold], target: Target, context: Context, title: str = "") -> list[Fold]:
    """Warms up the networks of all folds, side by side. `title` begins the names of their curves."""

    def warm_up(index: int) -> Fold:
        return folds[index].warmed_up(target, context.within(index).reporting_as(f"{title}fold{index}"))

    return context.workers.map(warm_up, range(len(folds)))


def oracle_folds(folds: list[Fold], study: Study, context: Context) -> list[Fold]:
    """The same folds, with fixed features of the hidden state in both roles."""
    batch = study.under(ORACLE)

    def on_the_state(index: int) -> Fold:
        fold = folds[index]
        encoding = fold.solver.encode(in_episodes(batch, fold.training), fold.recipe, context.within(index))
        return replace(fold, batch=batch, encoding=encoding.with_tables(batch).naive(), roles=ORACLE)

    return context.workers.map(on_the_state, range(len(folds)))


def _columns_of_fold(study: Study, training: Tensor, features: Mapping[str, Array]) -> tuple[Layout, Batch]:
    """The columns as numbers, with embeddings from the `training` episodes alone, and the fold's own `features`."""
    if not study.layout.embedded and not features:
        return study.layout, study.whole
    design, layout = study.data.design, study.layout
    numbers: dict[str, Array] = {}
    with _ONE_READER:
        if layout.embedded:
            layout, numbers = study.data.layout.embedding(design.log, design.rows_of(training.cpu().numpy()))
        observation, proxy = layout.matrices(design.log, numbers | dict(features), study.may_round)
        batch = with_columns(study.whole, observation, proxy, layout)
    if {*layout.embedded, *features} == {ACTION}:  # only the proxy differs between the folds, so they share the rest
        batch = replace(batch, observation=study.whole.observation)
    return layout, batch
