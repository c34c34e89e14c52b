"""A policy's value as problems for a solver: one if stationary, else one for each step of the horizon."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks, rows_at_a_time, take
from poml.sampling import Batch
from poml.sampling.batch import pick
from poml.sampling.subsets import in_episodes, select, subsample_episodes, used_rows
from poml.sampling.summaries import best_constant
from poml.solvers.sides import VALUE, WEIGHT, Side

# What the bridges give: b_V at each row [rows, actions], and b_W of each transition [n].
Outputs = dict[Side, Tensor]
LONGEST = 100.0  # times the log's mean length, in the possible range of a return with neither discount nor horizon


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
        problem = select(whole, self.members[t], slice(None))
        if VALUE in known:
            following = whole.over_actions(known[VALUE][problem.next_row], problem.next_row)
            problem = replace(problem, reward=problem.reward + problem.discount * following)
        if t > 0:
            before = select(whole, self.members[t - 1], slice(0))
            mass = before.weight * before.chosen * (known[WEIGHT][self.members[t - 1]] if WEIGHT in known else 1)
            goes_on = before.next_row != before.row
            starts = {"start": before.next_row, "start_weight": mass, "start_episode": before.episode}
            problem = replace(problem, **{name: each[goes_on] for name, each in starts.items()})  # type: ignore[arg-type]
        return replace(problem, discount=torch.zeros_like(problem.discount))

    def among(self, episodes: Tensor, most: int | None = None) -> "Estimand":
        """The same for the episodes in a mask. With `most`, for enough of them to give so many transitions a step."""
        part = in_episodes(self.whole, episodes)
        if most is not None:
            part = subsample_episodes(part, most * self.steps)
        return replace(self, whole=part)

    def outputs_for(self, part: "Estimand", outputs: Outputs) -> Outputs:
        """Those of `outputs` that belong to a part from `among`, once its batch is made compact."""
        transitions = torch.isin(self.whole.episode, part.whole.start_episode)
        return {VALUE: outputs[VALUE][used_rows(part.whole)], WEIGHT: outputs[WEIGHT][transitions]}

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

    def places(self, t: int, side: Side) -> Tensor:
        """Where step t's bridge is needed in a side's outputs: rows for the value, and transitions for the weight."""
        if side is WEIGHT:
            return torch.arange(len(self.whole), device=self.whole.row.device)[self.members[t]]
        needed = used_rows(self.problem(t))
        if self.horizon:  # the rows that follow belong to the next step's bridge
            needed &= self._steps_of_rows == t
        return needed.nonzero()[:, 0]

    @torch.no_grad()
    def evaluate(self, side: Side, bridge: nn.Module, places: Tensor) -> Tensor:
        """b_V [places, actions] or b_W [places], a few rows at a time."""
        whole = self.whole
        if not len(places):
            return whole.reward.new_zeros((0, whole.actions) if side is VALUE else 0)
        if side is VALUE:
            return in_chunks(bridge, whole.observation, whole.pi, rows=places)
        weights = []
        for steps in places.split(rows_at_a_time(whole.proxy)):
            proxy = take(whole.proxy, whole.row.index_select(0, steps))
            weights.append(pick(bridge(proxy), whole.action.index_select(0, steps)))
        return torch.cat(weights)

    def fill(self, outputs: Outputs, side: Side, t: int, bridge: nn.Module) -> None:
        """Writes what step t's bridge gives, wherever it is needed."""
        places = self.places(t, side)
        outputs[side].index_copy_(0, places, self.evaluate(side, bridge, places))

    @cached_property
    def _steps_of_rows(self) -> Tensor:
        whole = self.whole
        steps = whole.row.new_zeros(len(whole.pi)).index_put((whole.next_row,), whole.step + 1)
        return steps.index_put((whole.row,), whole.step)

    def constant_values(self) -> Tensor:
        """The best value bridge with a constant g at each step."""
        whole, values = self.whole, self.blank_values()
        if self.horizon is None:
            return best_constant(whole) * whole.pi
        for t in reversed(range(self.steps)):
            problem = self.problem(t, {VALUE: values})
            rows = torch.cat([problem.row, problem.start])
            values[rows] = (best_constant(problem) if len(problem) else 0) * whole.pi[rows]
        return values
