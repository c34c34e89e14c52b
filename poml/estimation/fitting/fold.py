"""The one fold builder, for `evaluate`, `learn` and the checks. Its fixed features serve every policy."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.data.episodes import Array
from poml.data.roles import ACTION, PAST, Layout
from poml.estimation.checks.first_stage import first_stage
from poml.estimation.fitting.fold_encoders import FoldEncoders
from poml.estimation.fitting.past_encoder import with_encoded_past
from poml.estimation.study import HISTORY, NAIVE, ORACLE, PROXIMAL, Study
from poml.estimation.target import Target
from poml.sampling import Batch
from poml.sampling.building import as_observed, with_columns
from poml.sampling.subsets import in_episodes
from poml.solvers.base import BaseSolver
from poml.solvers.closed_form import LinearSolver
from poml.solvers.context import Context
from poml.solvers.features.containers import Features
from poml.solvers.features.fixed import fixed_features

HISTORY_FEATURES = 8  # learned ones, that the baseline on the history reads
_ONE_READER = threading.Lock()  # making a fold's matrices takes several times their size, so folds take turns


@dataclass(frozen=True, eq=False)
class Fold:
    """What a fold's fits have in common."""

    held_out: Tensor  # [episodes]: a mask of those that it scores
    training: Tensor  # [episodes]: a mask of those that its bridges are fitted on
    columns: Batch  # all transitions, with this fold's columns and no target
    layout: Layout  # how those columns were made
    encoders: dict[str, nn.Module]  # of images and text
    features: Features  # φ(O) and ψ(Z), as fitted on the training episodes
    batch: Batch  # what they read: `columns`, or after the warm-up their own tables in place of its matrices
    solver: BaseSolver
    horizon: int | None
    needs_columns: bool  # whether the solver or a user's estimator reads the columns, so that no table will do
    roles: str = PROXIMAL

    @cached_property
    def first_stage(self) -> list[float]:
        """How much the proxy says of the observation, on the held-out episodes."""
        return first_stage(in_episodes(self.batch, self.held_out), self.features, self.horizon)

    def warmed_up(self, target: Target | None, context: Context) -> "Fold":
        """The same fold with its networks' features too, which learn the value of `target`."""
        batch = self.columns if target is None else target.as_logged(self.columns)
        features = self.solver.warm_up(self.features, in_episodes(batch, self.training), context)
        if self.needs_columns:
            return replace(self, features=features)
        features, tables = features.transform(self.columns, with_scaled=self.solver.trains)
        return replace(self, features=features, batch=tables)

    def naive(self) -> "Fold":
        """The same fold, with the observation as its own proxy."""
        batch = as_observed(self.batch, self.batch.observation)
        return replace(self, batch=batch, features=self.features.naive(), solver=self.solver.for_baselines, roles=NAIVE)

    def with_history(self, context: Context) -> "Fold":
        """The same fold, with the proxy stacked into the state, in both roles.

        It needs no warm-up of its own, as the state also holds the strongest features that this fold has learned.
        """
        columns, phi = self.columns, self.features.observation

        @torch.no_grad()
        def strongest(rows: Tensor) -> Tensor:
            return phi.columns_of(phi.basis(rows), "learned")[:, -HISTORY_FEATURES:].clone()

        learned = in_chunks(strongest, self.batch.observation)
        past = columns.proxy[:, : columns.proxy.shape[1] - columns.covariates]
        state = as_observed(columns, torch.cat([past, columns.observation, learned], 1))
        state = replace(state, covariates=columns.covariates + learned.shape[1])
        solver = LinearSolver()
        features = fixed_features(in_episodes(state, self.training), solver, len(state), context)
        features, tables = features.naive().transform(state, with_scaled=False)
        return replace(self, columns=state, features=features, batch=tables, solver=solver, roles=HISTORY)

    def oracle(self, study: Study, context: Context) -> "Fold":
        """The same fold, with fixed features of the hidden state in both roles."""
        state = study.under(ORACLE)
        features = fixed_features(in_episodes(state, self.training), self.solver, len(state), context)
        solver = self.solver.for_baselines
        return replace(self, columns=state, features=features.naive(), batch=state, solver=solver, roles=ORACLE)


def build_fold(
    study: Study,
    solver: BaseSolver,
    context: Context,
    held_out: Tensor | None = None,
    encoders: FoldEncoders | None = None,
) -> Fold:
    """Makes a fold's columns, and fits its fixed features on the training episodes.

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

    modules = encoders.modules
    if held_out is None:
        held_out, layout, columns = training, study.layout, study.whole
    else:
        layout, columns = _columns_of_fold(study, training, encoders.features)
        if study.past_encoder is not None and encoders.learned_from is not None:
            columns, layout, module = with_encoded_past(
                study.past_encoder,
                columns,
                layout,
                encoders.learned_from,
                context.reporting_as(f"fold{context.seed[-1]}/{PAST}"),
            )
            modules = modules | {PAST: module}
    return Fold(
        held_out=held_out,
        training=training,
        columns=columns,
        layout=layout,
        encoders=modules,
        features=fixed_features(in_episodes(columns, training), solver, len(columns), context),
        batch=columns,
        solver=solver,
        horizon=study.data.design.horizon,
        needs_columns=bool(study.settings.estimators) or not solver.reads_features,
    )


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
