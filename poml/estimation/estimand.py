"""A policy's value as problems for a solver: one if stationary, else one for each step of the horizon."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.chunks import CHUNK, reused
from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimators import po_dr, po_mql, po_mwl
from poml.sampling import Batch, batch_of, pick
from poml.solvers.sides import VALUE, WEIGHT, Side

# What the bridges give: b_V at each row [rows, actions], and b_W of each transition [n].
Outputs = dict[Side, Tensor]
CHECK_ROWS = 50_000  # transitions behind a quick fit that only serves a check
LONGEST = 100.0  # times the log's mean length, in the possible range of a return with neither discount nor horizon


@dataclass(frozen=True, eq=False)
class Slots:
    """Some entries of a bridge's outputs, and the rows of its inputs that they come from."""

    entries: Tensor
    matrices: tuple[Tensor, ...]
    rows: Tensor | None  # None is all of them
    action: Tensor | None  # whose output is wanted; None is every action's

    def for_reuse(self) -> "Slots":
        return replace(self, matrices=tuple(reused(matrix[self.rows]) for matrix in self.matrices), rows=None)

    @torch.no_grad()
    def fill(self, bridge: nn.Module, into: Tensor) -> None:
        if not len(self.entries):
            return
        size = len(self.entries) if self.rows is None else CHUNK
        for at in range(0, len(self.entries), size):
            part = slice(at, at + size)
            found = bridge(
                *(each if self.rows is None else each.index_select(0, self.rows[part]) for each in self.matrices)
            )
            into[self.entries[part]] = found if self.action is None else pick(found, self.action[part])


@dataclass(frozen=True, eq=False)
class Estimand:
    whole: Batch  # every transition
    gamma: float
    horizon: int | None
    cluster: Tensor | None = None  # [episodes]

    @classmethod
    def of(cls, data: Transitions, pi: Array, gamma: float, step_decay: float, device: torch.device) -> "Estimand":
        cluster = None if data.cluster is None else torch.as_tensor(data.cluster, device=device)
        return cls(batch_of(data, pi, gamma, step_decay, device), float(gamma), data.horizon, cluster)

    @property
    def steps(self) -> int:
        """How many pairs of bridges it takes."""
        return self.horizon or 1

    @property
    def episodes(self) -> int:
        return len(self.whole.start)

    @property
    def units(self) -> Tensor:
        """The number of each episode's cluster, or its own where there are none. Units are independent."""
        return torch.arange(self.episodes, device=self.whole.row.device) if self.cluster is None else self.cluster

    @property
    def design(self) -> Array | None:
        return None if self.cluster is None else self.cluster.cpu().numpy()

    def weighted(self, scores: Tensor) -> Tensor:
        """Scores whose plain mean and spread are those of the sampling weights' mean."""
        mass = self.whole.start_weight
        if mass.min() == mass.max():
            return scores
        mean = mass @ scores / mass.sum()
        return mean + mass / mass.mean() * (scores - mean)

    @cached_property
    def members(self) -> tuple[Tensor, ...]:
        """The transitions of each pair of bridges."""
        step = self.whole.step
        if self.horizon is None:
            return (torch.arange(len(step), device=step.device),)
        return step.argsort(stable=True).split_with_sizes(step.bincount(minlength=self.steps).tolist())

    @cached_property
    def possible_range(self) -> tuple[float, float]:
        """Of a return, by the logged rewards."""
        whole, gamma = self.whole, self.gamma
        length = self.horizon if gamma == 1 else (1 - gamma ** (self.horizon or math.inf)) / (1 - gamma)
        stops = whole.next_row == whole.row
        if length is None:  # episodes end by themselves, and a target's may be far longer than the log's
            length = 1 if not whole.reward[~stops].any() else LONGEST / float(whole.start_weight.sum())
        stops = stops if self.horizon is None else stops & (whole.step < self.horizon - 1)
        lengths = (1, length) if torch.any(stops) else (length,)
        returns = [float(reward) * steps for reward in (whole.reward.min(), whole.reward.max()) for steps in lengths]
        return min(returns), max(returns)

    def sample(self, most: int) -> "Estimand":
        """On whole episodes with about `most` transitions, which keep their numbers, if those reach every step."""
        part = self.whole.of_episodes(most)
        sample = self if part is self.whole else replace(self, whole=part.compact())
        return sample if all(len(members) for members in sample.members) else self

    def renumbered_sample(self, most: int) -> "Estimand":
        """The same, as a log of its own."""
        part = self.sample(most).whole
        share, count = 1 / float(part.start_weight.sum() / self.whole.start_weight.sum()), len(part.start)
        kept = part.start_episode
        episode = torch.searchsorted(kept, part.episode)
        part = replace(part, episode=episode, start_episode=torch.arange(count, device=episode.device))
        cluster = None if self.cluster is None else self.cluster[kept].unique(return_inverse=True)[1]
        return replace(self, whole=part.scaled(share), cluster=cluster)

    def problem(self, t: int, known: Outputs | None = None) -> Batch:
        """Step t's, given the value bridge of the step after and the weight bridge of the step before."""
        whole, known = self.whole, known or {}
        if self.horizon is None:
            return whole
        problem = whole.select(self.members[t], slice(None))
        if VALUE in known:
            following = whole.over_actions(known[VALUE][problem.next_row])
            problem = replace(problem, reward=problem.reward + problem.discount * following)
        if t > 0:
            before = self.members[t - 1][whole.next_row[self.members[t - 1]] != whole.row[self.members[t - 1]]]
            mass = whole.weight[before] * whole.chosen[before]
            problem = replace(
                problem,
                start=whole.next_row[before],
                start_weight=mass * known[WEIGHT][before] if WEIGHT in known else mass,
                start_episode=whole.episode[before],
            )
        return replace(problem, discount=torch.zeros_like(problem.discount))

    def slots(self, t: int, side: Side, episodes: Tensor) -> Slots:
        """Where step t's bridge is needed, for the episodes in a mask."""
        whole = self.whole
        steps = self.members[t][episodes[whole.episode[self.members[t]]]]
        if side is WEIGHT:
            return Slots(steps, (whole.proxy,), whole.row[steps], whole.action[steps])
        problem = self.problem(t)
        reached = torch.zeros_like(whole.pi[:, 0], dtype=torch.bool)
        reached[whole.row[steps]] = reached[problem.start[episodes[problem.start_episode]]] = True
        if not self.horizon:
            reached[whole.next_row[steps]] = True
        rows = reached.nonzero()[:, 0]
        return Slots(rows, (whole.observation, whole.pi), rows, None)

    def blank(self) -> Outputs:
        return {VALUE: torch.zeros_like(self.whole.pi), WEIGHT: torch.zeros_like(self.whole.reward)}

    @cached_property
    def constant_values(self) -> Tensor:
        """The best value bridge with a constant g at each step."""
        whole, values = self.whole, self.blank()[VALUE]
        if self.horizon is None:
            return whole.level * whole.pi
        for t in reversed(range(self.steps)):
            problem = self.problem(t, {VALUE: values})
            rows = torch.cat([problem.row, problem.start])
            values[rows] = problem.level * whole.pi[rows]
        return values

    def scores(self, outputs: Outputs, centred: bool = True) -> dict[str, Tensor]:
        """Per-episode scores, whose means are the three estimates. Unless `centred`, MWL has no control variate."""
        values, weights, whole = outputs[VALUE], outputs[WEIGHT], self.whole
        baseline = self.constant_values if centred else torch.zeros_like(values)
        return {
            "dr": self.weighted(po_dr(values, weights, whole)),
            "mql": self.weighted(po_mql(values, whole)),
            "mwl": self.weighted(po_mwl(weights, whole, baseline)),
        }
