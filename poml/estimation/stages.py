"""A policy's evaluation as problems for a solver: one if stationary, else one a step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from poml.bridges.moments import at_rows
from poml.bridges.problem import Problem, pick
from poml.data.episodes import Array
from poml.data.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Study:
    """`whole` holds every transition. Below, `values` is b_V at each row, and `weights` is b_W at each transition."""

    whole: Problem
    step: Tensor
    gain: Tensor  # what a transition's b_W δ counts for in its episode's score
    mass: Tensor
    gamma: float
    horizon: int | None

    @classmethod
    def of(cls, data: Transitions, pi: Array, gamma: float, step_decay: float, device: torch.device) -> "Study":
        def tensor(array: Array) -> Tensor:
            return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)

        weight, start_weight = data.mass[data.episode], data.mass
        if data.horizon is None:
            weight = weight * np.maximum(step_decay**data.step, 1e-12)
            weight, start_weight = weight / weight.sum(), start_weight * (1 - gamma)
            gain = weight / data.mass[data.episode] / (1 - gamma)
        else:
            gain = float(gamma) ** data.step
        whole = Problem(
            observation=tensor(data.observation),
            proxy=tensor(data.proxy),
            pi=tensor(pi),
            row=tensor(data.row),
            next_row=tensor(data.row + data.continues),
            action=tensor(data.action.astype(np.int64)),
            reward=tensor(data.reward),
            discount=tensor(float(gamma) * data.continues),
            weight=tensor(weight),
            episode=tensor(data.episode),
            start=tensor(data.first),
            start_weight=tensor(start_weight),
            start_episode=torch.arange(len(data.first), device=device),
            observed=data.observed,
        )
        return cls(whole, tensor(data.step), tensor(gain), tensor(data.mass), float(gamma), data.horizon)

    @property
    def stages(self) -> int:
        return self.horizon or 1

    @property
    def episodes(self) -> int:
        return len(self.mass)

    @cached_property
    def members(self) -> tuple[Tensor, ...]:
        """The transitions of each stage."""
        stage = torch.zeros_like(self.step) if self.horizon is None else self.step
        return stage.argsort(stable=True).split_with_sizes(stage.bincount().tolist())

    def stage(self, t: int, values: Tensor | None = None, weights: Tensor | None = None) -> Problem:
        """Step t's problem, given the value bridge of the step after and the weight bridge of the step before."""
        whole = self.whole
        if self.horizon is None:
            return whole
        problem = whole.select(self.members[t], slice(None))
        if values is not None:
            problem = replace(problem, reward=problem.reward + problem.discount * values[problem.next_row].sum(1))
        if t > 0:
            before = self.members[t - 1][whole.next_row[self.members[t - 1]] != whole.row[self.members[t - 1]]]
            mass = whole.weight[before] * whole.pi[whole.row[before], whole.action[before]]
            problem = replace(
                problem,
                start=whole.next_row[before],
                start_weight=mass if weights is None else mass * weights[before],
                start_episode=whole.episode[before],
            )
        return problem.without_future()

    def fill(self, t: int, side: str, bridge: nn.Module, episodes: Tensor, into: Tensor) -> None:
        """Writes step t's bridge into `values` or `weights`, for the episodes in a mask."""
        whole = self.whole
        steps = self.members[t][episodes[whole.episode[self.members[t]]]]
        if side == "weight":
            if len(steps):
                into[steps] = pick(at_rows(bridge, whole.row[steps], whole.proxy), whole.action[steps])
            return
        problem = self.stage(t)
        reached = [whole.row[steps], problem.start[episodes[problem.start_episode]]]
        rows = torch.cat(reached if self.horizon else [*reached, whole.next_row[steps]]).unique()
        if len(rows):
            into[rows] = at_rows(bridge, rows, whole.observation, whole.pi)

    def blank(self, side: str) -> Tensor:
        return torch.zeros_like(self.whole.pi if side == "value" else self.whole.reward)

    def residual(self, values: Tensor) -> Tensor:
        """δ at each transition."""
        whole = self.whole
        following = values.sum(1)[whole.next_row]
        return whole.chosen * (whole.reward + whole.discount * following) - values[whole.row, whole.action]

    def per_episode(self, terms: Tensor) -> Tensor:
        return torch.zeros_like(self.mass).index_add_(0, self.whole.episode, terms)

    def scores(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """Each episode's v(O₀), plus its correction Σ b_W δ if `weights` is given."""
        direct = values[self.whole.start].sum(1)
        return direct if weights is None else direct + self.per_episode(self.gain * weights * self.residual(values))

    def constant_values(self) -> Tensor:
        """The best value bridge with a constant g at each step."""
        whole, values = self.whole, self.blank("value")
        if self.horizon is None:
            return whole.level * whole.pi
        for t in reversed(range(self.stages)):
            problem = self.stage(t, values)
            rows = torch.cat([problem.row, problem.start])
            values[rows] = problem.level * whole.pi[rows]
        return values
