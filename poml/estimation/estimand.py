"""A policy's value as problems for a solver: one if stationary, else one for each step of the horizon."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from poml.bases.chunks import rows_at_a_time, take
from poml.sampling import Batch, pick
from poml.solvers.sides import VALUE, WEIGHT, Side

# What the bridges give: b_V at each row [rows, actions], and b_W of each transition [n].
Outputs = dict[Side, Tensor]
LONGEST = 100.0  # times the log's mean length, in the possible range of a return with neither discount nor horizon


class Chunk(NamedTuple):
    places: Tensor  # in a side's outputs
    inputs: tuple[Tensor, ...]  # of its bridge there


@dataclass(frozen=True, eq=False)
class Estimand:
    whole: Batch  # every transition
    gamma: float
    horizon: int | None

    @property
    def steps(self) -> int:
        """How many pairs of bridges it takes."""
        return self.horizon or 1

    @cached_property
    def members(self) -> tuple[Tensor | slice, ...]:
        """The transitions of each pair of bridges."""
        step = self.whole.step
        if self.horizon is None:
            return (slice(None),)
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

    def problem(self, t: int, known: Outputs | None = None) -> Batch:
        """Step t's, given the value bridge of the step after and the weight bridge of the step before."""
        whole, known = self.whole, known or {}
        if self.horizon is None:
            return whole
        problem = whole.select(self.members[t], slice(None))
        if VALUE in known:
            following = whole.over_actions(known[VALUE][problem.next_row], problem.next_row)
            problem = replace(problem, reward=problem.reward + problem.discount * following)
        if t > 0:
            before = whole.select(self.members[t - 1], slice(0))
            mass = before.weight * before.chosen * (known[WEIGHT][self.members[t - 1]] if WEIGHT in known else 1)
            goes_on = before.next_row != before.row
            starts = {"start": before.next_row, "start_weight": mass, "start_episode": before.episode}
            problem = replace(problem, **{name: each[goes_on] for name, each in starts.items()})  # type: ignore[arg-type]
        return replace(problem, discount=torch.zeros_like(problem.discount))

    def among(self, episodes: Tensor, outputs: Outputs, most: int | None = None) -> tuple["Estimand", Outputs]:
        """The same, and the outputs, for the episodes in a mask. With `most`, for about so many transitions a step."""
        part = self.whole.among(episodes)
        if most is not None:
            part = part.of_episodes(most * self.steps)
        transitions = torch.isin(self.whole.episode, part.start_episode)
        known = {VALUE: outputs[VALUE][part.read], WEIGHT: outputs[WEIGHT][transitions]}
        return replace(self, whole=part.compact()), known

    def unit(self, t: int) -> float:
        """What step t's moments count for in the value."""
        return self.gamma**t if self.horizon else 1 / float(self.whole.start_weight.sum())

    @cached_property
    def shares(self) -> Tensor:
        """What each transition's b_W δ counts for in the value."""
        whole = self.whole
        return whole.gain * whole.start_weight[whole.episode] / whole.start_weight.sum()

    def blank_values(self) -> Tensor:
        return self.whole.reward.new_zeros(self.whole.pi.shape)

    def blank(self) -> Outputs:
        return {VALUE: self.blank_values(), WEIGHT: torch.zeros_like(self.whole.reward)}

    def chunks(self, t: int, side: Side) -> Iterator[Chunk]:
        """Wherever step t's bridge is needed, a few rows at a time."""
        whole = self.whole
        if side is VALUE:
            needed = self.problem(t).read
            if self.horizon:  # the rows that follow belong to the next step's bridge
                needed &= self._steps_of_rows == t
            for rows in needed.nonzero()[:, 0].split(rows_at_a_time(whole.observation)):
                yield Chunk(rows, (take(whole.observation, rows), whole.pi.index_select(0, rows)))
        else:
            for steps in torch.arange(len(whole), device=whole.row.device)[self.members[t]].split(
                rows_at_a_time(whole.proxy)
            ):
                yield Chunk(steps, (take(whole.proxy, whole.row[steps]),))

    @torch.no_grad()
    def fill(self, outputs: Outputs, side: Side, bridge: nn.Module, chunks: Iterable[Chunk]) -> None:
        """Writes what a bridge gives on its `chunks`."""
        for places, inputs in chunks:
            if len(places):
                found = bridge(*inputs)
                outputs[side][places] = found if side is VALUE else pick(found, self.whole.action[places])

    @cached_property
    def _steps_of_rows(self) -> Tensor:
        whole = self.whole
        steps = whole.row.new_zeros(len(whole.pi)).index_put((whole.next_row,), whole.step + 1)
        return steps.index_put((whole.row,), whole.step)

    def constant_values(self) -> Tensor:
        """The best value bridge with a constant g at each step."""
        whole, values = self.whole, self.blank_values()
        if self.horizon is None:
            return whole.level * whole.pi
        for t in reversed(range(self.steps)):
            problem = self.problem(t, {VALUE: values})
            rows = torch.cat([problem.row, problem.start])
            values[rows] = (problem.level if len(problem) else 0) * whole.pi[rows]
        return values
