"""A log's transitions as tensors."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures
from poml.bases.measure import Measure
from poml.data.design import Design
from poml.data.episodes import Episodes
from poml.data.past import Past
from poml.data.roles import Proxy
from poml.data.row_status import rows_needing_a_target
from poml.data.transitions import Transitions
from poml.errors import require, require_count
from poml.policies.base import Policy, target_matrices
from poml.sampling.building import UNBOUNDED, as_tensor, with_columns, with_target
from poml.sampling.subsets import episode_mask, in_episodes, normalised, renumbered_rows, used_rows
from poml.sampling.summaries import times_base


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Weighted transitions and first observations: a whole log, or a sample of one. Build it with `from_log`.

    There are n transitions and N first observations. Both point at rows of the log, as one step's O⁺ is the next
    step's O. A weighted sum is an expectation: E[x] is `weight @ x`, and (1−γ) E[x(O₀)] is `start_weight @ x[start]`.

    One step of a finite horizon has discount 0. Later steps are folded into its reward, and earlier ones into its
    start weights.

    The target policy gives action a the probability `base[a] · pi[row, a]`. So `pi` is its density with respect to the
    measure `base`, and every sum over actions is weighted by that measure: see `over_actions`. With no `base`, each
    action counts as 1, and `pi` is the probability itself.
    """

    observation: Tensor  # [rows, d]: O, then the covariates. They are unscaled, and what is unknown is NaN
    proxy: Tensor  # [rows, d]: Z, then the covariates
    pi: Tensor  # [rows, actions]: the target policy's density π(a|O)
    row: Tensor  # [n]: the row of each transition's O and Z
    next_row: Tensor  # [n]: the row of its O⁺. Where the episode ends, this is `row`
    action: Tensor  # [n]: A, as its place among the log's labels
    reward: Tensor  # [n]: R
    discount: Tensor  # [n]: γc, where c is 0 if the episode ends and 1 if it goes on
    weight: Tensor  # [n]: the transition's weight in an expectation
    gain: Tensor  # [n]: what multiplies its b_W δ in its episode's score
    step: Tensor  # [n]: its place in its episode
    episode: Tensor  # [n]: the number of its episode
    start: Tensor  # [N]: the row of each first observation O₀
    start_weight: Tensor  # [N]: its weight, which includes the factor 1−γ
    start_episode: Tensor  # [N]: the number of its episode
    covariates: int = 0  # how many of the last columns of both matrices are covariates
    observed: bool = False  # whether Z = O, as the naive estimators assume
    action_features: ActionFeatures | None = None  # None gives each action its own copy of every feature
    base: Tensor | None = None  # [actions] or [rows, actions]: the measure over the actions
    constant: bool = False  # whether `pi` is 1 throughout, so that the target policy is `base` itself
    logged: Tensor | None = None  # [rows]: the action that was logged in each row, or -1
    observation_past: Past = field(default_factory=Past)  # where the matrix has the steps that a policy remembers
    proxy_past: Past = field(default_factory=Past)  # and where the proxy has its past steps

    @classmethod
    def from_log(
        cls,
        log: Episodes,
        policy: Policy,
        *,
        gamma: float = 0.95,
        proxy: Proxy = Proxy(),
        burn_in: int = 0,
        device: str | torch.device = "cpu",
    ) -> "Batch":
        """All of a log, for the discounted return of a policy. A bandit's log gives the mean reward."""
        require(
            not (policy.reads_action or policy.reads_proxy),
            "A Batch holds a policy on the observation. Give one that reads the staff or the proxy to evaluate.",
        )
        require(0 <= gamma <= 1, f"gamma is {gamma!r}; give a number from 0 to 1.")
        horizon = 1 if log.is_bandit else None
        needed = rows_needing_a_target(log, horizon, burn_in)
        log, targets = target_matrices({"target": policy}, log, needed, burn_in, horizon)
        data = Transitions.of(Design.of(log, horizon, burn_in), proxy, policy.memory, policy.reads_burn_in)

        batch = cls.of(data, gamma, 1.0, torch.device(device))
        batch = with_columns(batch, *data.layout.matrices(log), data.layout)
        probabilities = as_tensor(targets["target"], batch.row.device)
        if log.dose is None:
            return replace(batch, pi=probabilities)
        measure = Measure.of(probabilities, batch.observation, [], used_rows(batch))
        batch = with_target(batch, probabilities, measure)
        return replace(batch, action_features=ActionFeatures.of(data.layout).to(device))

    @classmethod
    def of(cls, data: Transitions, gamma: float, step_decay: float, device: torch.device) -> "Batch":
        """Every transition with its weight from the design, and as yet no columns and no target.

        Without a horizon, a transition also weighs `step_decay` to the power of its step.
        """
        design, log = data.design, data.design.log
        episode = design.episode_of(data.row)
        censoring_weight = design.censoring_weights(data.row)
        weight = design.mass[episode] * censoring_weight
        start_weight = design.mass
        if design.horizon is None:
            weight = weight * np.maximum(step_decay**data.step, 1e-12)
            weight = weight / weight.sum()
            # Any scale of the first observations gives the same estimate; this one keeps the weight bridge near 1.
            ending_rate = 1 - gamma if gamma < 1 else float(weight @ ~data.continues)
            require(ending_rate, UNBOUNDED)
            start_weight = start_weight * ending_rate
            gain = weight / design.mass[episode] / ending_rate
        else:
            gain = float(gamma) ** data.step * censoring_weight

        no_columns = as_tensor(np.empty((len(log), 0)), device)
        return cls(
            observation=no_columns,
            proxy=no_columns,
            pi=no_columns,
            row=as_tensor(data.row, device),
            next_row=as_tensor(data.row + data.continues, device),
            action=as_tensor(log.action[data.row].astype(np.int64), device),
            reward=as_tensor(log.reward[data.row], device),
            discount=as_tensor(float(gamma) * data.continues, device),
            weight=as_tensor(weight, device),
            gain=as_tensor(gain, device),
            step=as_tensor(data.step, device),
            episode=as_tensor(episode, device),
            start=as_tensor(design.first, device),
            start_weight=as_tensor(start_weight, device),
            start_episode=torch.arange(len(design.first), device=device),
            logged=as_tensor(log.chosen, device),
        )

    def __len__(self) -> int:
        return len(self.row)

    def __repr__(self) -> str:
        return f"Batch({len(self):,} transitions, {len(self.start):,} first observations, {self.actions} actions)"

    @property
    def actions(self) -> int:
        """How many actions there are."""
        return self.pi.shape[1]

    @cached_property
    def chosen(self) -> Tensor:
        """[n]: π(A|O) of each transition."""
        return self.pi[self.row, self.action]

    @cached_property
    def z(self) -> Tensor:
        """[n, d]: the proxy of each transition."""
        return self.proxy.index_select(0, self.row)

    def over_actions(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """Σₐ base(a) · values(a). It maps [n, actions] to [n], for values at all rows or at `rows`."""
        return times_base(self, values, rows) @ values.new_ones(self.actions)

    def split(self, every: int = 6) -> tuple["Batch", "Batch"]:
        """Episodes to train on, and one in `every` to hold out. With very few episodes, both are all of them."""
        require_count("every", every, 2)
        episodes = self.episode.unique()
        is_held_out = episode_mask(self, episodes[::every])
        training = in_episodes(self, ~is_held_out)
        held_out = in_episodes(self, is_held_out)
        if len(episodes) < 2 * every or not len(training.start) or not len(held_out.start):
            return self, self
        return normalised(training), normalised(held_out)

    def compact(self) -> "Batch":
        """The same batch with only the rows that it points at. A loss evaluates a bridge at every row."""
        rows, places = renumbered_rows(torch.cat([self.row, self.next_row, self.start]), len(self.observation))
        row, next_row, start = places.split_with_sizes([len(self), len(self), len(self.start)])
        base = self.base
        if base is not None and base.ndim == 2:
            base = base.index_select(0, rows)
        return replace(
            self,
            observation=self.observation.index_select(0, rows),
            proxy=self.proxy.index_select(0, rows),
            pi=self.pi.index_select(0, rows),
            base=base,
            logged=None if self.logged is None else self.logged.index_select(0, rows),
            row=row,
            next_row=next_row,
            start=start,
        )


def pick(per_action: Tensor, action: Tensor) -> Tensor:
    """[n, actions] -> [n]: each row's entry for its own action."""
    return per_action.gather(1, action[:, None])[:, 0]
