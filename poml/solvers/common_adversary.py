"""One common adversary. It depends on the data alone, so any two fits can be compared under it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.adversaries import FeatureAdversary
from poml.bases.chunks import CHUNK
from poml.bases.features import CHECKED_COLUMNS, SAMPLE, Basis, fit_maps
from poml.bases.forms import second_moment, whitener
from poml.bases.scaling import Scaler
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.solvers.sides import VALUE, WEIGHT, Side

FEATURES = 32
FORM = "pi_g+h"
SMOOTHING = 1e-3  # μ: test functions rougher than this count for little


@dataclass(frozen=True, eq=False)
class CommonAdversary:
    adversaries: dict[Side, FeatureAdversary]

    @classmethod
    def of(cls, problem: Batch) -> "CommonAdversary":
        generator = torch.Generator().manual_seed(0)
        sample = problem.normalised().draw(min(SAMPLE, 4 * len(problem)), 1, generator)
        adversaries = {}
        for side, form in ((VALUE, None), (WEIGHT, FORM)):
            basis = _basis(side.tested(problem)[sample.row], generator).over(problem.action_features)
            adversaries[side] = FeatureAdversary(basis, 2 * whitener(second_moment(sample, basis, form), 1, SMOOTHING))
        return cls(adversaries)

    def moments(self, problem: Batch, side: Side, per_transition: Tensor, group: Tensor) -> Tensor:
        """[groups, tests]: each group's share of a whitened moment."""
        sums = group_moments(self.adversaries[side], problem, side, per_transition, group, int(group.max()) + 1)
        return sums / problem.weight.sum()


@torch.no_grad()
def group_moments(
    adversary: FeatureAdversary, problem: Batch, side: Side, per_transition: Tensor, group: Tensor, count: int
) -> Tensor:
    """[count, tests]. `per_transition` is δ or b_W, and `group` numbers the group of each episode."""
    sums, members = [], (_members(group[episode], count) for episode in (problem.episode, problem.start_episode))
    for steps, starts in zip(*members, strict=True):
        parts = (slice(at, at + CHUNK) for at in range(0, max(len(steps), len(starts), 1), CHUNK))
        moments = (
            side.moment(problem.select(steps[part], starts[part]).compact(), per_transition[steps[part]])
            for part in parts
        )
        sums.append(torch.stack([adversary.embed(moment).flatten() for moment in moments]).sum(0))
    return torch.stack(sums)


def unbiased_square(moments: Tensor) -> float:
    """‖Σ moments‖² without the diagonal, which holds the groups' variance. It can be negative."""
    count = len(moments)
    if count < 2:
        return float(moments.square().sum())
    return float(moments.sum(0).square().sum() - moments.square().sum()) * count / (count - 1)


def square_noise(moments: Tensor) -> float:
    """The standard deviation of `unbiased_square` if the moment holds."""
    centred = moments - moments.mean(0)
    return float(2 * (centred @ centred.T).fill_diagonal_(0).square().sum()) ** 0.5


def _members(group: Tensor, count: int) -> tuple[Tensor, ...]:
    return group.argsort(stable=True).split_with_sizes(group.bincount(minlength=count).tolist())


def _basis(sample: Tensor, generator: torch.Generator) -> Basis:
    scaler = Scaler.fit(sample).within(CHECKED_COLUMNS, sample)
    scaled = scaler(sample)
    return Basis(scaler, fit_maps("auto", scaled, FEATURES, RBF(), median_distance(scaled), generator), True)
