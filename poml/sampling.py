"""Transitions as tensors, and the batches that a training loop draws from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures
from poml.bases.chunks import CHUNK, take
from poml.bases.features import Basis
from poml.bases.forms import expand, form_factors
from poml.bases.measure import Measure, relative
from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.roles import Layout, Proxy
from poml.data.row_status import rows_needing_a_target
from poml.data.transitions import Transitions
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

    Where there is a `base`, as with doses, sums over actions are weighted by it, and `pi` is the target's probability
    over that. `over_actions` takes such a sum.
    """

    observation: Tensor  # [rows, d]: O, then the covariates. Unscaled; what is unknown is NaN
    proxy: Tensor  # [rows, d]: Z, then the covariates
    pi: Tensor  # [rows, actions]: the target policy
    row: Tensor  # [n]: where each transition's O and Z are
    next_row: Tensor  # where its O⁺ is
    action: Tensor  # [n]: its place among the log's labels
    reward: Tensor  # [n]
    discount: Tensor  # γc
    weight: Tensor
    gain: Tensor  # what its b_W δ counts for in its episode's score
    step: Tensor  # [n]: its place in its episode
    episode: Tensor  # [n]
    start: Tensor  # [N]: where each episode's O₀ is
    start_weight: Tensor
    start_episode: Tensor  # [N]
    covariates: int = 0  # how many of the last columns of both matrices are covariates
    observed: bool = False  # Z = O, as for the naive estimators
    action_features: ActionFeatures | None = None  # None gives each action its own copy of every feature
    base: Tensor | None = None  # [actions] or [rows, actions]; None is 1 for each
    constant: bool = False  # `pi` is 1 throughout, as the target is all in `base`
    logged: Tensor | None = None  # [rows]: the logged action, or -1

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
        require(
            not (policy.reads_action or policy.reads_proxy),
            "A Batch holds a policy on the observation. Give one that reads the staff or the proxy to evaluate.",
        )
        require(0 <= gamma <= 1, f"gamma is {gamma!r}; give a number from 0 to 1.")
        needed = rows_needing_a_target(log, horizon, burn_in)
        log, targets = target_matrices({"target": policy}, log, needed, burn_in, horizon)
        data = Transitions.of(Design.of(log, horizon, burn_in), proxy, policy.memory, policy.reads_burn_in)
        batch = batch_of(data, gamma, 1.0, torch.device(device)).reading(*data.layout.matrices(log), data.layout)
        pi = as_tensor(targets["target"], batch.row.device)
        if log.dose is None:
            return replace(batch, pi=pi)
        features = ActionFeatures.of(data.layout).to(device)
        return replace(batch.toward(pi, Measure.of(pi, pi, [], batch.read)), action_features=features)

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
        return take(self.proxy, self.row)

    def over_actions(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """[n, actions] -> [n]: the sum over the actions, of values at all rows or at `rows`."""
        return self.in_measure(values, rows) @ values.new_ones(self.actions)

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

    def in_measure(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """[n, actions] or [n, 1]: the terms of `over_actions`."""
        if self.base is None:
            return values
        return values * (self.base if rows is None or self.base.ndim == 1 else self.base[rows]).to(values.dtype)

    @property
    def read(self) -> Tensor:
        """A mask of the rows that it points at."""
        read = torch.zeros(len(self.observation), dtype=torch.bool, device=self.row.device)
        read[self.row] = read[self.next_row] = read[self.start] = True
        return read

    def reading(self, observation: Array, proxy: Array, layout: Layout) -> "Batch":
        """With the matrices that a layout made."""
        seen, past = (as_tensor(matrix, self.row.device) for matrix in (observation, proxy))
        return replace(
            self, observation=seen, proxy=past, covariates=seen.shape[1] - len(layout.encoded(layout.observations))
        )

    def seeing(self, observation: Tensor) -> "Batch":
        """With one matrix in both roles, as if nothing were hidden."""
        return replace(self, observation=observation, proxy=observation, observed=True)

    def toward(self, pi: Tensor, measure: Measure) -> "Batch":
        """With a target, split into a base measure and the rest."""
        base = measure(self.observation)
        pi = relative(pi, base).masked_fill_(~self.read[:, None], 1)
        constant = bool(pi.min() > 1 - 1e-9 and pi.max() < 1 + 1e-9)
        return replace(self, pi=pi.new_ones(()).expand_as(pi) if constant else pi, base=base, constant=constant)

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
        changes = {name: _entries(getattr(self, name), steps) for name in PER_TRANSITION}
        changes |= {name: _entries(getattr(self, name), starts) for name in PER_START}
        return replace(self, **changes)  # type: ignore[arg-type]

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

    def compact(self) -> "Batch":
        """With only the rows that it points at, as a loss evaluates a bridge at every row."""
        rows, places = _distinct(torch.cat([self.row, self.next_row, self.start]), len(self.observation))
        row, next_row, start = places.split_with_sizes([len(self), len(self), len(self.start)])
        per_row = (
            ["observation", "proxy", "pi"]
            + ["logged"] * (self.logged is not None)
            + ["base"] * (self.base is not None and self.base.ndim == 2)
        )
        matrices = {name: take(getattr(self, name), rows) for name in per_row}
        return replace(self, row=row, next_row=next_row, start=start, **matrices)

    def without_columns(self) -> "Batch":
        return replace(self, observation=self.observation[:, :0], proxy=self.proxy[:, :0], covariates=0)

    def scaled(self, factor: float) -> "Batch":
        """All weights times a factor, which leaves both bridges unchanged."""
        return replace(self, weight=self.weight * factor, start_weight=self.start_weight * factor)

    def normalised(self) -> "Batch":
        """With weights that sum to 1."""
        return self.scaled(1 / float(self.weight.sum()))

    def subsample(self, most: int) -> "Batch":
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
            start_weight=part.start_weight * len(self.start) / max(len(starts), 1),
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

    data: Batch  # what it draws from
    steps: int
    batch_size: int | None = None
    start_batch_size: int = 64  # first observations in each batch
    generator: torch.Generator | None = None  # of the draws

    def __post_init__(self) -> None:
        require_count("steps", self.steps)
        require_count("start_batch_size", self.start_batch_size)
        if self.batch_size is not None:
            require_count("batch_size", self.batch_size)

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Pair]:
        if self.batch_size is None:
            whole = self.data.compact()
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


def as_tensor(array: Array, device: torch.device) -> Tensor:
    return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)


def batch_of(data: Transitions, gamma: float, step_decay: float, device: torch.device) -> Batch:
    """Every transition with its weight from the design, and as yet no columns and no target.

    Without a horizon, a transition also weighs `step_decay` to the power of its step.
    """
    design, log = data.design, data.design.log
    episode, followed = design.episode_of(data.row), design.censoring_weights(data.row)
    weight, start_weight = design.mass[episode] * followed, design.mass
    if design.horizon is None:
        weight = weight * np.maximum(step_decay**data.step, 1e-12)
        weight = weight / weight.sum()
        # Any scale of the first observations gives the same estimate; this one keeps the weights near 1.
        rate = 1 - gamma if gamma < 1 else float(weight @ ~data.continues)
        require(rate, UNBOUNDED)
        start_weight, gain = start_weight * rate, weight / design.mass[episode] / rate
    else:
        gain = float(gamma) ** data.step * followed
    none = np.empty((len(log), 0))
    arrays = {"observation": none, "proxy": none, "pi": none, "row": data.row, "next_row": data.row + data.continues}
    arrays |= {"action": log.action[data.row].astype(np.int64), "reward": log.reward[data.row], "step": data.step}
    arrays |= {"discount": float(gamma) * data.continues, "weight": weight, "gain": gain, "episode": episode}
    arrays |= {
        "start": design.first,
        "start_weight": start_weight,
        "start_episode": np.arange(len(design.first)),
        "logged": log.chosen,
    }
    return Batch(**{name: as_tensor(array, device) for name, array in arrays.items()})  # type: ignore[arg-type]


def pick(per_action: Tensor, action: Tensor) -> Tensor:
    """[n, actions] -> [n]: each row's entry for its own action."""
    return per_action.gather(1, action[:, None])[:, 0]


def _entries(values: Tensor, places: Tensor | slice) -> Tensor:
    """values[places]. `index_select` takes a third of the time of indexing."""
    if isinstance(places, slice) or places.dtype == torch.bool:
        return values[places]
    return values.index_select(0, places)


def _distinct(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`rows.unique(return_inverse=True)`, for rows below `count`. If they are many, marking is quicker than sorting."""
    if 16 * len(rows) < count:
        return rows.unique(return_inverse=True)
    is_present = rows.new_zeros(count, dtype=torch.bool).index_fill_(0, rows, True)
    return is_present.nonzero()[:, 0], is_present.cumsum(0).index_select(0, rows) - 1


def _draw(weight: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    if weight.min() == weight.max():
        return torch.randint(len(weight), (count,), generator=generator).to(weight.device)
    edges = weight.cumsum(0)
    uniform = torch.rand(count, generator=generator, dtype=edges.dtype).to(edges.device)
    return torch.searchsorted(edges, uniform * edges[-1]).clamp(max=len(edges) - 1)


@torch.no_grad()
def second_moment(data: Batch, basis: Basis, form: str | None = None) -> Tensor:
    """[blocks, m, m]: E[f fᵀ] in each block, for features of the observation in a form, or with none of the proxy."""
    points, rows = (data.proxy if form is None else data.observation), data.row
    factors = torch.stack(form_factors(data.chosen, form or "h"), 1) * data.weight.sqrt()[:, None]
    terms, (blocks, width) = basis.terms, basis.blocks(data.actions)
    gram = data.weight.new_zeros(blocks, factors.shape[1] * width, factors.shape[1] * width)
    for at in range(blocks):
        for steps in ((data.action == at) | (terms is not None)).nonzero()[:, 0].split(CHUNK):
            features = basis(points.index_select(0, rows[steps]))
            block = expand(factors[steps], terms.rows(data.action[steps], features) if terms else features)
            gram[at] += block.T @ block
    return gram
