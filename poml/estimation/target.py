"""A target policy as a base measure over the actions, times a density. Only the density multiplies the residual."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bases.measure import Measure
from poml.data.episodes import Array
from poml.networks import Blind, Counted
from poml.policies.reads import Choices
from poml.sampling import Batch
from poml.sampling.building import as_tensor, with_constant_target, with_target
from poml.sampling.subsets import ALL, select, used_rows


@dataclass(frozen=True, eq=False)
class Target:
    """`pi`, `base` and `constant` are as in `Batch`.

    If the policy reads both the observation and the staff's choice h, its actions are the pairs (h, a), numbered
    h · actions + a. Each h then has its own bridges, and every transition teaches all of them. The base measure picks
    out the pairs of a row's own h.
    """

    pi: Tensor  # [rows, actions]
    base: Tensor | None  # [actions] or [rows, actions]
    constant: bool
    measure: Measure | None = None  # the base measure as a function of the covariates, if it is one
    choices: int = 1  # how many values h has
    copies: bool = False  # see `Choices`

    @classmethod
    def of(cls, policy: Choices, whole: Batch, covariates: list[int]) -> "Target":
        """`covariates` are the columns of the observation matrix that the base measure may read."""
        by_choice = policy.by_choice
        probabilities = as_tensor(policy.pi if by_choice is None else by_choice, whole.row.device)
        if policy.blind:
            return cls(with_constant_target(whole, probabilities).pi, probabilities, constant=True)
        if whole.action_features is None and by_choice is None:  # as in the paper
            return cls(probabilities, None, constant=False, copies=policy.copies)

        measure = Measure.of(probabilities, whole.observation, covariates, used_rows(whole))
        batch = with_target(whole, probabilities, measure)
        if by_choice is None:
            return cls(batch.pi, batch.base, batch.constant, measure, copies=policy.copies)

        assert whole.logged is not None
        assert batch.base is not None
        actions, pairs = policy.pi.shape[1], probabilities.shape[1]
        choice_of_pair = torch.arange(pairs, device=probabilities.device) // actions
        is_own_choice = whole.logged[:, None] == choice_of_pair
        return cls(batch.pi, batch.base * is_own_choice, batch.constant, measure, choices=pairs // actions)

    def on(self, batch: Batch) -> Batch:
        """Puts this target on a batch of all transitions. Each transition then comes once for each choice h."""
        batch = replace(batch, pi=self.pi, base=self.base, constant=self.constant)
        if self.choices == 1:
            return batch
        device = batch.row.device
        repeated = select(batch, torch.arange(len(batch), device=device).repeat_interleave(self.choices), ALL)
        choice = torch.arange(self.choices, device=device).repeat(len(batch))
        features = batch.action_features
        return replace(
            repeated,
            action=choice * (batch.actions // self.choices) + repeated.action,
            action_features=None if features is None else features.for_each(self.choices),
            weight=repeated.weight / self.choices,
            gain=repeated.gain / self.choices,
        )

    def as_logged(self, batch: Batch) -> Batch:
        """Puts this target on a batch, over the log's own actions. The staff's choice is the one that they made."""
        if self.choices == 1:
            return self.on(batch)
        assert self.base is not None
        return replace(batch, pi=(self.pi * self.base).unflatten(1, (self.choices, -1)).sum(1))

    def action_shares(self, weight: Tensor) -> Tensor:
        """[actions]: how often the policy takes each of the log's actions, under a weight [rows]."""
        probabilities = self.pi if self.base is None else self.pi * self.base
        return (weight @ probabilities).view(self.choices, -1).sum(0)

    def at(self, rows: Array) -> "Target":
        """The same target on some of the log's rows."""
        base = self.base
        if base is not None and base.ndim == 2:
            base = base[rows]
        return replace(self, pi=self.pi[rows], base=base)

    def public(self, bridge: nn.Module) -> nn.Module:
        """Wraps a fitted bridge, so that it takes the policy's own probabilities in place of their density."""
        if self.measure is not None:
            return Counted(bridge, self.measure)
        if self.constant:
            return Blind(bridge)
        return bridge
