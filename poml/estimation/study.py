"""A log's transitions as tensors, with the policies that share them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures
from poml.data.episodes import Array
from poml.data.roles import Layout
from poml.data.transitions import Transitions
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.column_encoders import ColumnEncoder
from poml.estimation.fitting.fold_encoders import FoldEncoders
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.settings import Settings
from poml.estimation.target import Target
from poml.policies.reads import Choices
from poml.sampling import Batch
from poml.sampling.building import as_observed, as_tensor, with_columns
from poml.sampling.subsets import in_episodes
from poml.solvers.base import BaseSolver

# A baseline is the same method with other columns in the roles of the observation and the proxy. The naive one has the
# observation in both roles, the oracle has the hidden state, and "history" has the observation and the proxy together.
PROXIMAL, NAIVE, ORACLE, HISTORY = "proximal", "naive", "oracle", "history"
TWO_STAGE = "two_stage"  # the proximal roles, under a plain solver
PREFIXES = {PROXIMAL: "po_", NAIVE: "", ORACLE: "oracle_"}  # of those that give all three estimators
DR_NAMES = {roles: f"{prefix}dr" for roles, prefix in PREFIXES.items()} | {HISTORY: "history_dr", TWO_STAGE: TWO_STAGE}


@dataclass(frozen=True, eq=False)
class Study:
    """All that the folds share. It is built as a batch is: `of`, then `with_columns`, then `with_targets`."""

    data: Transitions
    settings: Settings
    whole: Batch  # all transitions, with no target policy
    layout: Layout  # how the columns of `whole` were made. A fold makes its own where they depend on training
    step_decay: float = 1.0  # each transition is weighted by this to the power of its step

    policies: dict[str, Choices] = field(default_factory=dict)  # those that have not yet become targets
    targets: dict[str, Target] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)  # begin the names of each one's checkpoints and curves

    folds: list[Array] = field(default_factory=list)  # for each repeat, the fold of each episode
    encoders: dict[str, ColumnEncoder] = field(default_factory=dict)  # of images and text, as the user gave them
    past_encoder: Any = None  # that of the past steps, which is fitted once the roles are chosen
    fold_encoders: list[list[FoldEncoders]] = field(default_factory=list)  # those, as fitted in each repeat and fold

    subgroups: Subgroups | None = None
    state: Array | None = None  # a simulator's hidden state at each row. Only the oracle reads it

    @classmethod
    def of(cls, data: Transitions, settings: Settings) -> "Study":
        """Begins a study, with equal weights on the steps, no columns and no targets."""
        whole = Batch.of(data, settings.gamma, 1.0, torch.device(settings.device))
        return cls(data, settings, whole, data.layout)

    def with_columns(self) -> "Study":
        """Adds the matrices of the observation and the proxy. Many categories are embedded by all rows."""
        log, layout = self.data.design.log, self.data.layout
        share_labels = self.settings.solver.shares_labels
        numbers: dict[str, Array] = {}
        if share_labels:
            layout, numbers = layout.embedding(log, np.ones(len(log), bool))
        numbers |= self.first_encoders.features
        whole = with_columns(self.whole, *layout.matrices(log, numbers, self.may_round), layout)
        if share_labels or log.dose is not None:
            whole = replace(whole, action_features=ActionFeatures.of(layout).to(self.device))
        return replace(self, whole=whole, layout=layout)

    def with_step_decay(self, step_decay: float) -> "Study":
        if step_decay == self.step_decay:
            return self
        decayed = Batch.of(self.data, self.settings.gamma, step_decay, self.device)
        whole = replace(self.whole, weight=decayed.weight, gain=decayed.gain, start_weight=decayed.start_weight)
        return replace(self, whole=whole, step_decay=step_decay)

    def with_targets(self, policies: Mapping[str, Choices]) -> "Study":
        """Adds a target for each policy."""
        # A base measure may read only those covariates that are the same numbers in every fold.
        names, _ = self.layout.names()
        fitted = {*self.layout.embedded, *self.layout.sources}
        covariates = [column for column in range(-self.whole.covariates, 0) if names[column] not in fitted]
        targets = {name: Target.of(choices, self.whole, covariates) for name, choices in policies.items()}
        return replace(self, targets=self.targets | targets)

    def for_solver(self, solver: BaseSolver) -> "Study":
        """The same study for a side fit: by another solver, with no baselines and none of the user's own parts."""
        settings = replace(self.settings, solver=solver, estimators=None, tune=False, baselines=False)
        return replace(self, settings=settings, state=None, past_encoder=None)

    @property
    def device(self) -> torch.device:
        return self.whole.row.device

    @property
    def roles(self) -> list[str]:
        """The choices of roles under which each policy is fitted."""
        roles = [PROXIMAL]
        if self.settings.baselines:
            roles += [NAIVE, HISTORY]
        if self.state is not None:
            roles.append(ORACLE)
        return roles

    @cached_property
    def groups(self) -> Tensor:
        """[episodes, groups]: a mask of everyone, and then one of each subgroup."""
        if self.subgroups is None:
            return torch.ones_like(self.whole.start, dtype=torch.bool)[:, None]
        return as_tensor(self.subgroups.masks(), self.device)

    @property
    def may_round(self) -> bool:
        """Whether large matrices may be in float32. A user's code is promised float64, and some recipes need it."""
        solver = self.settings.solver
        return solver.is_built_in and not self.settings.estimators and solver.finds_factors and solver.has_prior

    @property
    def first_encoders(self) -> FoldEncoders:
        """The encoders behind the columns of `whole`: those of the first fold."""
        return self.fold_encoders[0][0] if self.fold_encoders else FoldEncoders()

    def unseen_by_encoders(self, batch: Batch) -> Batch:
        """The part of a batch that checks may read. Encoders may have memorised the rewards of the other episodes."""
        learned_from = self.first_encoders.learned_from
        return batch if learned_from is None else in_episodes(batch, ~learned_from)

    def under(self, roles: str) -> Batch:
        """All transitions, with the matrices that a choice of roles reads."""
        if roles == PROXIMAL:
            return self.whole
        if roles in (NAIVE, HISTORY):  # each fold stacks its own history
            return as_observed(self.whole, self.whole.observation)
        assert self.state is not None
        state = as_tensor(self.state, self.device).double()
        if self.layout.memory:  # what a policy remembers is part of the state that its value depends on
            state = torch.cat([state, self.whole.observation], 1)
        return replace(as_observed(self.whole, state), covariates=0)

    def estimand(self, name: str, batch: Batch | None = None) -> Estimand:
        """One policy's value. `batch` has all transitions, perhaps with other columns than `whole`."""
        batch = self.whole if batch is None else batch
        return Estimand(self.targets[name].on(batch), self.settings.gamma, self.data.design.horizon)
