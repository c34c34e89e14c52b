"""A log's transitions as tensors, with the policies that share them."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures
from poml.data.episodes import Array
from poml.data.roles import ACTION, Layout
from poml.data.transitions import Transitions
from poml.estimation.estimand import Estimand
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimation.target import Target
from poml.policies.reads import Choices
from poml.sampling import Batch
from poml.sampling.building import as_observed, as_tensor, batch_of, with_columns
from poml.solvers.calibration import INTERVAL

# The baselines are a choice of roles. Each name has the prefix of its estimators.
PROXIMAL, NAIVE, ORACLE = "proximal", "naive", "oracle"
PREFIXES = {PROXIMAL: "po_", NAIVE: "", ORACLE: "oracle_"}
_ONE_READER = threading.Lock()  # making a fold's matrices takes several times their size, so folds take turns


@dataclass(frozen=True, eq=False)
class Study:
    data: Transitions
    gamma: float
    step_decay: float
    layout: Layout  # with embeddings from all rows, which serve only the checks
    whole: Batch  # under that layout, with no target
    targets: dict[str, Target]
    groups: Tensor  # [episodes, groups]: a mask of everyone, then of each subgroup
    roles: tuple[str, ...] = (PROXIMAL,)
    estimators: OwnEstimators = field(default_factory=OwnEstimators)
    state: Array | None = None  # a simulator's hidden state at each row. Only the oracle reads it
    # A mask of the episodes that the encoders behind `whole` did not learn from; None is all. Checks read only these,
    # as an encoder's features may have memorised the rewards of the others.
    untaught: Tensor | None = None
    prior_factor: float = INTERVAL.wider  # see `BridgeError.of`
    may_round: bool = True  # whether large matrices may be in float32

    @classmethod
    def of(
        cls,
        data: Transitions,
        gamma: float,
        share_labels: bool,
        device: torch.device,
        features: Mapping[str, Array] | None = None,
        may_round: bool = True,
    ) -> "Study":
        """With equal weights on the steps, and as yet no target. `features` are those of any encoders."""
        log, layout, own = data.design.log, data.layout, dict[str, Array]()
        if share_labels:
            layout, own = layout.embedding(log, np.ones(len(log), bool))
        matrices = layout.matrices(log, own | dict(features or {}), may_round)
        whole = with_columns(batch_of(data, gamma, 1.0, device), *matrices, layout)
        if share_labels or log.dose is not None:
            whole = replace(whole, action_features=ActionFeatures.of(layout).to(device))
        everyone = torch.ones_like(whole.start, dtype=torch.bool)[:, None]
        return cls(data, gamma, 1.0, layout, whole, {}, everyone, may_round=may_round)

    @property
    def device(self) -> torch.device:
        return self.whole.row.device

    def decayed(self, step_decay: float) -> "Study":
        """With each transition weighted by `step_decay` to the power of its step."""
        if step_decay == self.step_decay:
            return self
        weighed = batch_of(self.data, self.gamma, step_decay, self.device)
        weights = {name: getattr(weighed, name) for name in ("weight", "gain", "start_weight")}
        return replace(self, step_decay=step_decay, whole=replace(self.whole, **weights))

    def reading(self, layout: Layout) -> "Study":
        """With another proxy."""
        other = Study.of(replace(self.data, layout=layout), self.gamma, bool(self.layout.embedded), self.device)
        return replace(self, whole=replace(self.whole, proxy=other.whole.proxy))

    def toward(self, policies: Mapping[str, Choices], titles: Mapping[str, str]) -> "Study":
        """With targets. Each title begins the names of its fits."""
        names = self.layout.names()[0]
        exact = [
            at
            for at in range(-self.whole.covariates, 0)
            if names[at] not in (*self.layout.embedded, *self.layout.sources)
        ]
        return replace(
            self, targets={name: Target.of(titles[name], each, self.whole, exact) for name, each in policies.items()}
        )

    def read(self, training: Tensor, features: Mapping[str, Array]) -> tuple[Layout, Batch]:
        """The columns as numbers, with embeddings from the `training` episodes alone, and a fold's own `features`."""
        if not (self.layout.embedded or features):
            return self.layout, self.whole
        log, layout, own = self.data.design.log, self.layout, dict[str, Array]()
        with _ONE_READER:
            if layout.embedded:
                episodes = log.episode[self.data.design.first[training.cpu().numpy()]]
                layout, own = self.data.layout.embedding(log, np.isin(log.episode, episodes))
            batch = with_columns(self.whole, *layout.matrices(log, own | dict(features), self.may_round), layout)
        if {*layout.embedded, *features} <= {ACTION}:  # only the proxy differs between folds
            batch = replace(batch, observation=self.whole.observation)
        return layout, batch

    def under(self, roles: str) -> Batch:
        """All transitions, with the matrices that a choice of roles reads."""
        whole = self.whole
        if roles != ORACLE or self.state is None:
            return whole if roles == PROXIMAL else as_observed(whole, whole.observation)
        # What a policy remembers is part of the state that its value depends on.
        parts = [as_tensor(self.state, self.device).double(), *[whole.observation] * bool(self.layout.memory)]
        return replace(as_observed(whole, torch.cat(parts, 1)), covariates=0)

    def aimed(self, batch: Batch, name: str) -> Estimand:
        """A policy's value, on a batch of all transitions."""
        return Estimand(self.targets[name].on(batch), self.gamma, self.data.design.horizon)

    def estimand(self, name: str, roles: str = PROXIMAL) -> Estimand:
        return self.aimed(self.under(roles), name)
