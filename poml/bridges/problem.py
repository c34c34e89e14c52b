"""The tensors that define one pair of bridges."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

CHUNK = 4096  # rows whose features fit in the processor's cache


@dataclass(frozen=True, eq=False)
class Batch:
    """Weighted transitions and weighted starting points, gathered."""

    observation: Tensor  # [n, d]
    next_observation: Tensor
    proxy: Tensor
    pi: Tensor  # [n, actions]
    next_pi: Tensor
    action: Tensor  # [n]
    reward: Tensor
    discount: Tensor  # γc
    weight: Tensor
    start: Tensor  # [N, d]
    start_pi: Tensor
    start_weight: Tensor

    @property
    def chosen(self) -> Tensor:
        """π(A|O)."""
        return pick(self.pi, self.action)


@dataclass(frozen=True, eq=False)
class Problem:
    """With δ = π (reward + discount · v(O⁺)) − b_V(O,A), the bridges solve, for every f,

        Σ weight · δ f(Z,A) = 0
        Σ weight · b_W (discount · π f̄(O⁺) − f(O,A)) + Σ start_weight · f̄(start) = 0.

    One step of a finite horizon is the same problem with discount 0: later steps are folded into its
    reward, and earlier ones into its start weights.
    """

    observation: Tensor  # [rows, d]
    proxy: Tensor  # [rows, d]
    pi: Tensor  # [rows, actions]
    row: Tensor  # [n]
    next_row: Tensor
    action: Tensor
    reward: Tensor
    discount: Tensor
    weight: Tensor
    episode: Tensor
    start: Tensor  # [N] rows
    start_weight: Tensor
    start_episode: Tensor
    observed: bool = False  # Z = O

    def __len__(self) -> int:
        return len(self.row)

    @property
    def actions(self) -> int:
        return self.pi.shape[1]

    @property
    def chosen(self) -> Tensor:
        return self.pi[self.row, self.action]

    @property
    def size(self) -> float:
        """The number of equally weighted transitions that would be as informative."""
        return float(self.weight.sum() ** 2 / self.weight.square().sum())

    @property
    def spread(self) -> float:
        """The root mean square of the Bellman residual of `level`, kept above 0."""
        residual = self.reward - (1 - self.discount) * self.level
        spread = float((self.weight @ residual.square() / self.weight.sum()).sqrt())
        return spread if spread > 1e-12 * abs(self.level) else abs(self.level) * 1e-6 or 1.0

    @property
    def return_spread(self) -> float:
        return self.spread / math.sqrt(1 - float(self.weight @ self.discount / self.weight.sum()))

    @property
    def level(self) -> float:
        """The constant value that best explains the rewards."""
        return float(self.weight @ self.reward / (self.weight @ (1 - self.discount)))

    def select(self, steps: Tensor, starts: Tensor | slice) -> "Problem":
        """Some transitions and starting points, by index or mask, with their weights unchanged."""
        per_step = ("row", "next_row", "action", "reward", "discount", "weight", "episode")
        changes = {name: getattr(self, name)[steps] for name in per_step}
        changes |= {name: getattr(self, name)[starts] for name in ("start", "start_weight", "start_episode")}
        return replace(self, **changes)

    def among(self, episodes: Tensor) -> "Problem":
        """The episodes in a mask."""
        return self.select(episodes[self.episode].nonzero()[:, 0], episodes[self.start_episode].nonzero()[:, 0])

    def scaled(self, factor: float) -> "Problem":
        """All weights times a factor, which leaves both bridges unchanged."""
        return replace(self, weight=self.weight * factor, start_weight=self.start_weight * factor)

    def normalised(self) -> "Problem":
        return self.scaled(1 / float(self.weight.sum()))

    def without_future(self) -> "Problem":
        return replace(self, discount=torch.zeros_like(self.discount))

    def thinned(self, most: int) -> "Problem":
        """A fixed random share of the transitions and starting points, with the same total weight."""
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

    def draw(self, count: int, starts: int, generator: torch.Generator) -> "Problem":
        """An independent sample whose sums are unbiased for this problem's."""
        sample = self.select(_draw(self.weight, count, generator), _draw(self.start_weight.abs(), starts, generator))
        return replace(
            sample,
            weight=(self.weight.sum() / count).expand(count),
            start_weight=sample.start_weight.sign() * self.start_weight.abs().sum() / starts,
        )

    def batch(self, steps: Tensor | slice = slice(None), starts: Tensor | slice = slice(None)) -> Batch:
        row, next_row, start = self.row[steps], self.next_row[steps], self.start[starts]
        return Batch(
            observation=self.observation.index_select(0, row),
            next_observation=self.observation.index_select(0, next_row),
            proxy=self.proxy.index_select(0, row),
            pi=self.pi.index_select(0, row),
            next_pi=self.pi.index_select(0, next_row),
            action=self.action[steps],
            reward=self.reward[steps],
            discount=self.discount[steps],
            weight=self.weight[steps],
            start=self.observation.index_select(0, start),
            start_pi=self.pi.index_select(0, start),
            start_weight=self.start_weight[starts],
        )


def chunks(length: int) -> list[slice]:
    return [slice(at, at + CHUNK) for at in range(0, length, CHUNK)]


def pick(per_action: Tensor, action: Tensor) -> Tensor:
    """[n, actions] -> [n]: each row's entry for its own action."""
    return per_action.gather(1, action[:, None])[:, 0]


def _draw(weight: Tensor, count: int, generator: torch.Generator) -> Tensor:
    if weight.min() == weight.max():
        return torch.randint(len(weight), (count,), generator=generator).to(weight.device)
    edges = weight.cumsum(0)
    uniform = torch.rand(count, generator=generator, dtype=edges.dtype).to(edges.device)
    return torch.searchsorted(edges, uniform * edges[-1]).clamp(max=len(edges) - 1)
