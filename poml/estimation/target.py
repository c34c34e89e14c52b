"""A target policy as a base measure over the actions, times the rest. Only the rest multiplies the residual."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.measure import Measure
from poml.data.episodes import Array
from poml.networks import Blind, Counted
from poml.policies.reads import Choices
from poml.sampling import Batch
from poml.sampling.building import as_tensor, with_target
from poml.sampling.subsets import select, used_rows


@dataclass(frozen=True, eq=False)
class Target:
    """If it reads the observation and the staff's choice h, its actions are the pairs (h, a).

    Each h then has its own bridges, which every transition teaches. The base measure picks a row's own h.
    """

    title: str
    pi: Tensor  # [rows, actions]
    base: Tensor | None  # [actions] or [rows, actions]
    constant: bool  # `pi` is 1 throughout
    measure: Measure | None = None  # the base measure as a function of the covariates, if it is one
    choices: int = 1  # values of h
    copies: bool = False  # see `Choices`

    @classmethod
    def of(cls, title: str, policy: Choices, whole: Batch, covariates: list[int]) -> "Target":
        """`covariates` are the columns of the observation matrix that the base measure may read."""
        pi = as_tensor(policy.pi if policy.by_choice is None else policy.by_choice, whole.row.device)
        if policy.blind:
            return cls(title, pi.new_ones(()).expand_as(pi), pi, True)
        choices = pi.shape[1] // policy.pi.shape[1]
        if whole.action_features is None and policy.by_choice is None:  # as in the paper
            return cls(title, pi, None, False, copies=policy.copies)
        measure = Measure.of(pi, whole.observation, covariates, used_rows(whole))
        aimed = with_target(whole, pi, measure)
        assert whole.logged is not None and aimed.base is not None  # noqa: PT018
        if policy.by_choice is None:
            return cls(title, aimed.pi, aimed.base, aimed.constant, measure, copies=policy.copies)
        own = whole.logged[:, None] == torch.arange(pi.shape[1], device=pi.device) // policy.pi.shape[1]
        return cls(title, aimed.pi, aimed.base * own, aimed.constant, measure, choices)

    def on(self, batch: Batch) -> Batch:
        """All transitions of a log, under this target."""
        batch = replace(batch, pi=self.pi, base=self.base, constant=self.constant)
        if self.choices == 1:
            return batch
        choice = torch.arange(self.choices, device=batch.row.device).repeat(len(batch))
        each = select(
            batch, torch.arange(len(batch), device=batch.row.device).repeat_interleave(self.choices), slice(None)
        )
        shares = {"weight": each.weight / self.choices, "gain": each.gain / self.choices}
        action = each.action + choice * (batch.actions // self.choices)
        return replace(each, action=action, action_features=self.action_features(batch.action_features), **shares)  # type: ignore[arg-type]

    def action_features(self, plain: ActionFeatures | None) -> ActionFeatures | None:
        return plain if plain is None or self.choices == 1 else plain.for_each(self.choices)

    def shares(self, weight: Tensor) -> Tensor:
        """How often it takes each of the log's actions, under a weight for each row."""
        taken = weight @ (self.pi if self.base is None else self.pi * self.base)
        return taken.view(self.choices, -1).sum(0)

    def at(self, rows: Array) -> "Target":
        return replace(
            self, pi=self.pi[rows], base=self.base if self.base is None or self.base.ndim == 1 else self.base[rows]
        )

    def public(self, bridge: nn.Module) -> nn.Module:
        """A bridge that takes the policy's own probabilities."""
        return Counted(bridge, self.measure) if self.measure else Blind(bridge) if self.constant else bridge
