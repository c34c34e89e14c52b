"""One common adversary. It depends on the data alone, so any two fits can be compared under it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.bridges.adversaries import FeatureAdversary, whitener
from poml.bridges.features import SAMPLE, Basis, Scaler, fit_maps
from poml.bridges.kernels import Matern, median_distance
from poml.bridges.moments import value_moment, weight_moment
from poml.bridges.problem import Problem, chunks
from poml.bridges.system import second_moment

FEATURES = 32
FORM = "pi_g+h"
SMOOTHING = 1e-3  # μ: test functions rougher than this count for little


@dataclass(frozen=True, eq=False)
class Judge:
    value: FeatureAdversary
    weight: FeatureAdversary

    @classmethod
    def of(cls, problem: Problem) -> "Judge":
        generator = torch.Generator().manual_seed(0)
        sample = problem.normalised().draw(min(SAMPLE, 4 * len(problem)), 1, generator)
        adversaries = []
        for side, matrix in (("value", problem.proxy), ("weight", problem.observation)):
            basis = _basis(matrix[sample.row], generator)
            adversaries.append(
                FeatureAdversary(basis, 2 * whitener(second_moment(sample, basis, side, FORM), 1, SMOOTHING))
            )
        return cls(*adversaries)

    @torch.no_grad()
    def moments(self, problem: Problem, side: str, per_step: Tensor, group: Tensor) -> Tensor:
        """[groups, tests]: each group's share of a whitened moment.

        `per_step` is δ or b_W, and `group` numbers the group of each episode.
        """
        total = problem.weight.sum()
        count = int(group.max()) + 1
        steps, starts = (_members(group[episode], count) for episode in (problem.episode, problem.start_episode))
        adversary = self.value if side == "value" else self.weight
        sums = total.new_zeros(count, adversary.whitener.shape[0] * adversary.whitener.shape[1])
        for index in range(count):
            for part in chunks(max(len(steps[index]), len(starts[index]))):
                batch, values = problem.batch(steps[index][part], starts[index][part]), per_step[steps[index][part]]
                moment = value_moment(batch, values) if side == "value" else weight_moment(batch, values, FORM)
                sums[index] += adversary.embed(moment).flatten()
        return sums / total


def unbiased_square(moments: Tensor) -> float:
    """‖Σ moments‖² without the diagonal, which holds the groups' variance. It can be negative."""
    count = len(moments)
    if count < 2:
        return float(moments.square().sum())
    return float(moments.sum(0).square().sum() - moments.square().sum()) * count / (count - 1)


def _members(group: Tensor, count: int) -> tuple[Tensor, ...]:
    return group.argsort(stable=True).split_with_sizes(group.bincount(minlength=count).tolist())


def _basis(sample: Tensor, generator: torch.Generator) -> Basis:
    scaler = Scaler.fit(sample)
    scaled = scaler(sample)
    return Basis(scaler, fit_maps("auto", scaled, FEATURES, Matern("rbf"), median_distance(scaled), generator), True)
