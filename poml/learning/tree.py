"""A shallow tree from a matrix of scores [rows, actions]."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

SMALLEST_LEAF = 0.02  # as a share of the rows
CLIPPED = 0.5  # of the scores' spread: beyond that an action is simply better, and the splits seek the border


@dataclass(frozen=True)
class Tree:
    """A leaf with its `action`, or a split: rows whose `input` is above the `threshold` go to `above`."""

    action: int = 0
    input: int | None = None
    threshold: float = 0.0
    below: "Tree | None" = None
    above: "Tree | None" = None

    @classmethod
    def fit(cls, x: Tensor, scores: Tensor, weight: Tensor, depth: int) -> "Tree":
        """Greedy splits by least squares, as a split may pay only with those below it. Idle ones are then undone."""
        regrets = scores - scores.amax(1, keepdim=True)
        size = CLIPPED * float(weight @ (scores - scores.mean(1, keepdim=True)).square().mean(1) / weight.sum()) ** 0.5
        borders = (regrets / (2 * size or 1.0)).tanh()
        least, orders = SMALLEST_LEAF * float(weight.sum()), x.argsort(dim=0, stable=True).T

        def grown(members: Tensor, left: int) -> "Tree":
            leaf = cls(int((weight[members] @ scores[members]).argmax()))
            found = (
                [
                    _best_split(column, order[members[order]], borders, weight, least)
                    for column, order in zip(x.T, orders, strict=True)
                ]
                if left
                else []
            )
            if not found or max(found)[0] <= 0:
                return leaf
            at = found.index(max(found))
            high = x[:, at] > found[at][1]
            below, above = grown(members & ~high, left - 1), grown(members & high, left - 1)
            return below if below == above else cls(leaf.action, at, found[at][1], below, above)

        return grown(weight > 0, depth)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tree":
        sides: dict[str, Any] = {side: cls.from_dict(stored[side]) for side in ("below", "above") if stored[side]}
        return cls(**stored | sides)

    def leaves(
        self, path: tuple[tuple[int, float, bool], ...] = ()
    ) -> Iterator[tuple["Tree", tuple[tuple[int, float, bool], ...]]]:
        """Each with the way to it: inputs, thresholds, and whether they are above."""
        if self.input is None or not (self.below and self.above):
            yield self, path
            return
        yield from self.above.leaves((*path, (self.input, self.threshold, True)))
        yield from self.below.leaves((*path, (self.input, self.threshold, False)))

    def leaf_of(self, x: Tensor) -> Tensor:
        """[rows]: the number of each row's leaf."""
        found = torch.zeros(len(x), dtype=torch.long)
        for number, (_, path) in enumerate(self.leaves()):
            inside = torch.ones(len(x), dtype=torch.bool)
            for at, threshold, above in path:
                inside &= (x[:, at] > threshold) == above
            found[inside] = number
        return found

    def __call__(self, x: Tensor) -> Tensor:
        """[rows]: each row's action."""
        return torch.tensor([leaf.action for leaf, _ in self.leaves()])[self.leaf_of(x)]


def _best_split(column: Tensor, rows: Tensor, targets: Tensor, weight: Tensor, least: float) -> tuple[float, float]:
    """The fall of the squared error and the threshold, for rows in the order of their values."""
    values, mass = column[rows], weight[rows].cumsum(0)
    sums = (weight[rows, None] * (targets[rows] - weight[rows] @ targets[rows] / mass[-1])).cumsum(0)
    valid = (values[:-1] < values[1:]) & (mass[:-1] >= least) & (mass[-1] - mass[:-1] >= least)
    if not valid.any():
        return 0.0, 0.0
    gains = torch.where(valid, (sums.square().sum(1) / (mass * (mass[-1] - mass)))[:-1], 0)
    at = int(gains.argmax())
    return float(gains[at]), float(values[at : at + 2].mean())
