"""Transitions as tensors, and the batches that a training loop draws from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures, base_measure, relative
from poml.bases.chunks import reused
from poml.data.episodes import Array, Episodes
from poml.data.roles import Proxy
from poml.data.transitions import Transitions, build_transitions, rows_needing_a_target
from poml.errors import require, require_count
from poml.policies.base import Policy, target_matrices

__all__ = ["Batch", "Pair", "Sampler"]

PER_TRANSITION = ("row", "next_row", "action", "reward", "discount", "weight", "gain", "step", "episode")
PER_START = ("start", "start_weight", "start_episode")
UNBOUNDED = (
    "With gamma=1 and no horizon the return has no bound, as no episode terminates. Set horizon, or a gamma below 1."
)
DRAWN_AT_ONCE = 100  # steps; a weighted draw passes over all the data


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Weighted transitions and first observations: a whole log, or a sample of one. Build it with `from_log`.

    Transitions point at rows, as one step's O⁺ is the next step's O. A weighted sum is an expectation: E[x] is
    `weight @ x`, and (1−γ) E[x(O₀)] is `start_weight @ x[start]`.

    One step of a finite horizon has discount 0. Later steps are folded into its reward, and earlier ones into its
    start weights.

    Where actions share features, as doses do, sums over actions are weighted by `base`, and `pi` is the target's
    probability over that. `over_actions` takes such a sum.
    """

    observation: Tensor  # [rows, d]: O, then the covariates. Unscaled; what is unknown is NaN
    proxy: Tensor  # [rows, d]: Z, then the covariates
    pi: Tensor  # [rows, actions]: the target policy
    row: Tensor  # [n]: where each transition's O and Z are
    next_row: Tensor  # where its O⁺ is
    action: Tensor
    reward: Tensor
    discount: Tensor  # γc
    weight: Tensor
    gain: Tensor  # what its b_W δ counts for in its episode's score
    step: Tensor
    episode: Tensor
    start: Tensor  # [N]: where each episode's O₀ is
    start_weight: Tensor
    start_episode: Tensor
    covariates: int = 0  # how many of the last columns of both matrices are covariates
    observed: bool = False  # Z = O, as for the naive estimators
    action_features: ActionFeatures | None = None  # None gives each action its own copy of every feature
    base: Tensor | None = None  # [actions]; None is 1 for each
    constant: bool = False  # `pi` is 1 throughout, as the target is all in `base`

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
        horizon = 1 if log.is_bandit else None
        require(0 <= gamma <= 1, f"gamma is {gamma!r}; give a number from 0 to 1.")
        needed = rows_needing_a_target(log, horizon, burn_in)
        log, targets = target_matrices({"target": policy}, log, needed, burn_in, horizon)
        memory = {"memory": policy.memory, "reads_burn_in": policy.reads_burn_in or not policy.memory}
        data = build_transitions(log, proxy, horizon=horizon, burn_in=burn_in, **memory)  # type: ignore[arg-type]
        return batch_of(data, targets["target"], gamma, 1.0, torch.device(device))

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
        """π(A|O) of each transition."""
        return self.pi[self.row, self.action]

    @cached_property
    def z(self) -> Tensor:
        """[n, d]: the proxy of each transition."""
        return self.proxy.index_select(0, self.row)

    def over_actions(self, values: Tensor) -> Tensor:
        """[n, actions] -> [n]: the sum over the actions."""
        return values.sum(1) if self.base is None else values @ self.base.to(values.dtype)

    def split(self, every: int = 6) -> tuple["Batch", "Batch"]:
        """Episodes to train on, and one in `every` to hold out. With very few episodes, both are all of them."""
        require_count("every", every, 2)
        present = self.episode.unique()
        held = present.new_zeros(int(max(present.max(), self.start_episode.max())) + 1, dtype=torch.bool)
        held[present[::every]] = True
        kept, held_out = self.among(~held), self.among(held)
        if len(present) < 2 * every or not (len(kept.start) and len(held_out.start)):
            return self, self
        return kept.normalised(), held_out.normalised()

    # What follows serves poml's own solvers, and is not public.

    def in_measure(self, values: Tensor) -> Tensor:
        """[n, actions] or [n, 1]: the terms of `over_actions`."""
        return values if self.base is None else values * self.base

    @property
    def size(self) -> float:
        """The number of equally weighted transitions that would be as informative."""
        return float(self.weight.sum() ** 2 / self.weight.square().sum())

    @property
    def level(self) -> float:
        """The constant value that best explains the rewards."""
        return float(self.weight @ self.reward / (self.weight @ (1 - self.discount)))

    @property
    def spread(self) -> float:
        """The root mean square of the Bellman residual of `level`, kept above 0."""
        residual = self.reward - (1 - self.discount) * self.level
        spread = float((self.weight @ residual.square() / self.weight.sum()).sqrt())
        return spread if spread > 1e-12 * abs(self.level) else abs(self.level) * 1e-6 or 1.0

    @property
    def return_spread(self) -> float:
        """`spread`, summed over the steps of a return."""
        return self.spread / math.sqrt(1 - float(self.weight @ self.discount / self.weight.sum()))

    def select(self, steps: Tensor | slice, starts: Tensor | slice) -> "Batch":
        """Some transitions and first observations, with their weights unchanged."""
        changes = {name: getattr(self, name)[steps] for name in PER_TRANSITION}
        return replace(self, **changes, **{name: getattr(self, name)[starts] for name in PER_START})

    def among(self, episodes: Tensor) -> "Batch":
        """The episodes in a mask."""
        return self.select(episodes[self.episode].nonzero()[:, 0], episodes[self.start_episode].nonzero()[:, 0])

    def of_episodes(self, most: int) -> "Batch":
        """Evenly spaced whole episodes with about `most` transitions, normalised."""
        if len(self) <= most:
            return self
        present = self.episode.unique()
        count = max(min(len(present), 2), len(present) * most // len(self))
        chosen = present.new_zeros(int(max(present.max(), self.start_episode.max())) + 1, dtype=torch.bool)
        chosen[present[torch.arange(count, device=present.device) * len(present) // count]] = True
        return self.among(chosen).normalised()

    def most_telling(self, most: int) -> "Batch":
        """About `most` transitions: whole episodes, or the first steps of all if late steps weigh little."""
        episodes = self.of_episodes(most)
        steps = int((self.step.bincount().cumsum(0) <= most).sum())
        if episodes is self or not steps:
            return episodes
        early = self.select((self.step < steps).nonzero()[:, 0], slice(None))
        early = replace(early, weight=early.weight * self.weight.sum() / early.weight.sum()).normalised()
        return early if early.size > 1.2 * episodes.size else episodes

    def compact(self) -> "Batch":
        """With only the rows that it points at, as a loss evaluates a bridge at every row."""
        rows, places = torch.cat([self.row, self.next_row, self.start]).unique(return_inverse=True)
        row, next_row, start = places.split_with_sizes([len(self), len(self), len(self.start)])
        matrices = {name: getattr(self, name).index_select(0, rows) for name in ("observation", "proxy", "pi")}
        return replace(self, row=row, next_row=next_row, start=start, **matrices)

    def for_reuse(self) -> "Batch":
        """Compact, and with its fixed features kept once they are computed."""
        batch = self.compact()
        reused(batch.observation), reused(batch.z)
        return batch

    def scaled(self, factor: float) -> "Batch":
        """All weights times a factor, which leaves both bridges unchanged."""
        return replace(self, weight=self.weight * factor, start_weight=self.start_weight * factor)

    def normalised(self) -> "Batch":
        """With weights that sum to 1."""
        return self.scaled(1 / float(self.weight.sum()))

    def thinned(self, most: int) -> "Batch":
        """A fixed random share of the transitions and first observations, with the same total weight."""
        if len(self) <= most:
            return self
        rng = np.random.default_rng(0)
        steps, starts = (
            torch.as_tensor(np.sort(rng.choice(count, min(count, most), replace=False)), device=self.row.device)
            for count in (len(self), len(self.start))
        )
        part = self.select(steps, starts)
        return replace(
            part,
            weight=part.weight * self.weight.sum() / part.weight.sum(),
            start_weight=part.start_weight * len(self.start) / len(starts),
        )

    def draw(self, count: int, starts: int, generator: torch.Generator | None) -> "Batch":
        """An independent sample whose sums are unbiased for this batch's."""
        sample = self.select(_draw(self.weight, count, generator), _draw(self.start_weight.abs(), starts, generator))
        return replace(
            sample,
            weight=(self.weight.sum() / count).expand(count),
            start_weight=sample.start_weight.sign() * self.start_weight.abs().sum() / starts,
        )


class Pair(NamedTuple):
    """The two batches whose moments a loss multiplies. They are independent, or both are all the data."""

    first: Batch
    second: Batch


@dataclass(frozen=True)
class Sampler:
    """Yields `steps` pairs of batches.

    With a `batch_size` they are independent draws, as the square of one small batch's moment is biased toward the
    confounded answer. With none, each is all the data, which L-BFGS needs.
    """

    data: Batch
    steps: int
    batch_size: int | None = None
    start_batch_size: int = 64  # first observations in each batch
    generator: torch.Generator | None = None

    def __post_init__(self) -> None:
        require_count("steps", self.steps)
        require_count("start_batch_size", self.start_batch_size)
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size)

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Pair]:
        if self.batch_size is None:
            whole = self.data.for_reuse()
            yield from [Pair(whole, whole)] * self.steps
            return
        size, starts = 2 * self.batch_size, 2 * self.start_batch_size
        for begin in range(0, self.steps, DRAWN_AT_ONCE):
            count = min(DRAWN_AT_ONCE, self.steps - begin)
            sample = self.data.draw(size * count, starts * count, self.generator).scaled(2 * count)
            for at in range(count):
                first, second = (
                    sample.select(*(slice(at * n + half, (at + 1) * n, 2) for n in (size, starts))).compact()
                    for half in range(2)
                )
                yield Pair(first, second)


def batch_of(data: Transitions, pi: Array, gamma: float, step_decay: float, device: torch.device) -> Batch:
    """Every transition, weighted by `step_decay` to the power of its step unless there is a horizon."""

    def tensor(array: Array) -> Tensor:
        return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)

    weight, start_weight = data.mass[data.episode] * data.follow_up, data.mass
    if data.horizon is None:
        weight = weight * np.maximum(step_decay**data.step, 1e-12)
        weight = weight / weight.sum()
        # Any scale of the first observations gives the same estimate; this one keeps the weights near 1.
        rate = 1 - gamma if gamma < 1 else float(weight @ ~data.continues)
        require(rate, UNBOUNDED)
        start_weight, gain = start_weight * rate, weight / data.mass[data.episode] / rate
    else:
        gain = float(gamma) ** data.step * data.follow_up
    batch = Batch(
        observation=tensor(data.observation),
        proxy=tensor(data.proxy),
        pi=tensor(pi),
        row=tensor(data.row),
        next_row=tensor(data.row + data.continues),
        action=tensor(data.action.astype(np.int64, copy=False)),
        reward=tensor(data.reward),
        discount=tensor(float(gamma) * data.continues),
        weight=tensor(weight),
        gain=tensor(gain),
        step=tensor(data.step),
        episode=tensor(data.episode),
        start=tensor(data.first),
        start_weight=tensor(start_weight),
        start_episode=torch.arange(len(data.first), device=device),
        covariates=data.covariates,
        observed=data.observed,
    )
    return _with_shared_actions(batch, ActionFeatures.of(data.layout).to(device)) if data.shares_labels else batch


def _with_shared_actions(batch: Batch, features: ActionFeatures) -> Batch:
    """Only the part of π that reads the observation must multiply the residual. So a constant target uses all rows."""
    read = torch.zeros_like(batch.pi[:, 0], dtype=torch.bool)
    read[torch.cat([batch.row, batch.next_row, batch.start])] = True
    base = base_measure(batch.pi[read])
    base = torch.where(base > 1e-9, base, 0)
    pi = relative(batch.pi, base)
    pi[~read] = 1
    constant = bool(pi.min() > 1 - 1e-9 and pi.max() < 1 + 1e-9)
    return replace(batch, pi=pi.fill_(1) if constant else pi, base=base, constant=constant, action_features=features)


def pick(per_action: Tensor, action: Tensor) -> Tensor:
    """[n, actions] -> [n]: each row's entry for its own action."""
    return per_action.gather(1, action[:, None])[:, 0]


def _draw(weight: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    if weight.min() == weight.max():
        return torch.randint(len(weight), (count,), generator=generator).to(weight.device)
    edges = weight.cumsum(0)
    uniform = torch.rand(count, generator=generator, dtype=edges.dtype).to(edges.device)
    return torch.searchsorted(edges, uniform * edges[-1]).clamp(max=len(edges) - 1)
