"""A policy's value as problems for a solver: one if it is stationary, or else one for each step of the horizon."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks, rows_at_a_time
from poml.sampling import Batch
from poml.sampling.batch import pick
from poml.sampling.subsets import ALL, NONE, in_episodes, select, subsample_episodes, used_rows
from poml.sampling.summaries import best_constant
from poml.solvers.sides import VALUE, WEIGHT, Side

# What the bridges give: b_V at each row [rows, actions], and b_W of each transition [n].
Outputs = dict[Side, Tensor]
LONGEST = 100.0  # times the log's mean length, in the possible range of a return with neither discount nor horizon


@dataclass(frozen=True, eq=False)
class Estimand:
    """The expected return of the target policy that `whole` holds."""

    whole: Batch  # every transition
    gamma: float
    horizon: int | None

    @property
    def steps(self) -> int:
        """How many pairs of bridges it takes."""
        return self.horizon or 1

    @cached_property
    def members(self) -> tuple[Tensor | slice, ...]:
        """For each step, the transitions that its pair of bridges is for."""
        if self.horizon is None:
            return (ALL,)
        step = self.whole.step
        return step.argsort(stable=True).split_with_sizes(step.bincount(minlength=self.steps).tolist())

    def problem(self, t: int, outputs: Outputs | None = None) -> Batch:
        """The batch on which step t's bridges are fitted. Without a horizon, that is the whole.

        With one, step t is a bandit. Its reward is R + γc v(O⁺), where v is from step t + 1's value bridge. Its first
        observations are those that step t − 1 leads to, weighted by b_W π of that step. `outputs` has what those two
        bridges give, as far as they are fitted.
        """
        if self.horizon is None:
            return self.whole
        whole, outputs = self.whole, outputs or {}
        problem = select(whole, self.members[t], ALL)
        if VALUE in outputs:
            next_value = whole.over_actions(outputs[VALUE][problem.next_row], problem.next_row)
            problem = replace(problem, reward=problem.reward + problem.discount * next_value)
        if t > 0:
            previous = select(whole, self.members[t - 1], NONE)
            mass = previous.weight * previous.chosen
            if WEIGHT in outputs:
                mass = mass * outputs[WEIGHT][self.members[t - 1]]
            goes_on = previous.next_row != previous.row
            problem = replace(
                problem,
                start=previous.next_row[goes_on],
                start_weight=mass[goes_on],
                start_episode=previous.episode[goes_on],
            )
        return replace(problem, discount=torch.zeros_like(problem.discount))

    def unit(self, t: int) -> float:
        """What step t's moments count for in the value: γᵗ with a horizon, and 1 / (1−γ) without."""
        if self.horizon is None:
            return 1 / float(self.whole.start_weight.sum())
        return self.gamma**t

    @cached_property
    def shares(self) -> Tensor:
        """[n]: what each transition's b_W δ counts for in the value."""
        whole = self.whole
        return whole.gain * whole.start_weight[whole.episode] / whole.start_weight.sum()

    @cached_property
    def possible_range(self) -> tuple[float, float]:
        """The lowest and the highest return that the logged rewards allow."""
        whole = self.whole
        ends = whole.next_row == whole.row
        if self.gamma < 1:
            longest = (1 - self.gamma ** (self.horizon or math.inf)) / (1 - self.gamma)
        elif self.horizon is not None:
            longest = self.horizon
        elif whole.reward[~ends].any():  # episodes end by themselves, and a target's may be far longer than the log's
            longest = LONGEST / float(whole.start_weight.sum())
        else:  # only the last step earns
            longest = 1
        ends_early = ends if self.horizon is None else ends & (whole.step < self.horizon - 1)
        lengths = (1, longest) if ends_early.any() else (longest,)
        returns = []
        for reward in (whole.reward.min(), whole.reward.max()):
            returns += [float(reward) * length for length in lengths]
        return min(returns), max(returns)

    @property
    def is_constant(self) -> bool:
        """Whether the logged rewards allow only one return."""
        low, high = self.possible_range
        return low == high

    def among(self, episodes: Tensor, most: int | None = None) -> "Estimand":
        """The value among the episodes in a mask. With `most`, among enough of them for so many transitions a step."""
        part = in_episodes(self.whole, episodes)
        if most is not None:
            part = subsample_episodes(part, most * self.steps)
        return replace(self, whole=part)

    # The bridges' outputs

    def blank(self) -> Outputs:
        """Outputs that are all 0, for `fill` to write into."""
        return {VALUE: self._zero_values(), WEIGHT: torch.zeros_like(self.whole.reward)}

    def places(self, t: int, side: Side) -> Tensor:
        """Where step t's bridge is needed in a side's outputs: rows for the value, and transitions for the weight."""
        if side is WEIGHT:
            return torch.arange(len(self.whole), device=self.whole.row.device)[self.members[t]]
        is_needed = used_rows(self.problem(t))
        if self.horizon is not None:  # the rows that follow belong to the next step's bridge
            is_needed &= self._step_of_row == t
        return is_needed.nonzero()[:, 0]

    @torch.no_grad()
    def evaluate(self, side: Side, bridge: nn.Module, places: Tensor) -> Tensor:
        """b_V [places, actions] or b_W [places], a few rows at a time."""
        whole = self.whole
        if not len(places):
            return whole.reward.new_zeros((0, whole.actions) if side is VALUE else 0)
        if side is VALUE:
            return in_chunks(bridge, whole.observation, whole.pi, rows=places)
        weights = []
        for transitions in places.split(rows_at_a_time(whole.proxy)):
            proxy = whole.proxy.index_select(0, whole.row.index_select(0, transitions))
            weights.append(pick(bridge(proxy), whole.action.index_select(0, transitions)))
        return torch.cat(weights)

    def fill(self, outputs: Outputs, side: Side, t: int, bridge: nn.Module) -> None:
        """Writes what step t's bridge gives into `outputs`, wherever it is needed."""
        places = self.places(t, side)
        outputs[side].index_copy_(0, places, self.evaluate(side, bridge, places))

    def outputs_for(self, part: "Estimand", outputs: Outputs) -> Outputs:
        """Those of `outputs` that belong to a part from `among`, once its batch is made compact."""
        is_in_part = torch.isin(self.whole.episode, part.whole.start_episode)
        return {VALUE: outputs[VALUE][used_rows(part.whole)], WEIGHT: outputs[WEIGHT][is_in_part]}

    def constant_values(self) -> Tensor:
        """[rows, actions]: the best value bridge π·g whose g is a constant at each step."""
        whole = self.whole
        if self.horizon is None:
            return best_constant(whole) * whole.pi
        values = self._zero_values()
        for t in reversed(range(self.steps)):
            problem = self.problem(t, {VALUE: values})
            rows = torch.cat([problem.row, problem.start])
            constant = best_constant(problem) if len(problem) else 0
            values[rows] = constant * whole.pi[rows]
        return values

    def baseline(self, centred: bool) -> Tensor:
        """[rows, actions]: PO-MWL's control variate. The paper's recipes are not centred, and have none."""
        return self.constant_values() if centred else self._zero_values()

    def _zero_values(self) -> Tensor:
        return self.whole.reward.new_zeros(self.whole.pi.shape)

    @cached_property
    def _step_of_row(self) -> Tensor:
        whole = self.whole
        step = whole.row.new_zeros(len(whole.pi))
        step[whole.next_row] = whole.step + 1
        step[whole.row] = whole.step
        return step
