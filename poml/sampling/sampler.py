"""Pairs of batches for the steps of a training loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from poml.errors import require_count
from poml.sampling.batch import Batch
from poml.sampling.subsets import draw, rescaled, select

DRAWN_AT_ONCE = 100  # steps; a weighted draw passes over all the data


class Pair(NamedTuple):
    """The two batches whose moments a loss multiplies.

    They are independent draws, or else one batch twice: all the data, or an anchored minibatch.
    """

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
            for _ in range(self.steps):
                yield Pair(whole, whole)
            return
        for begin in range(0, self.steps, DRAWN_AT_ONCE):
            yield from self._independent_pairs(min(DRAWN_AT_ONCE, self.steps - begin), self.batch_size)

    def _independent_pairs(self, pairs: int, batch_size: int) -> Iterator[Pair]:
        """Draws one large sample, and deals it out."""
        transitions_per_pair = 2 * batch_size
        starts_per_pair = 2 * self.start_batch_size
        sample = draw(self.data, pairs * transitions_per_pair, pairs * starts_per_pair, self.generator)
        sample = rescaled(sample, 2 * pairs)  # so that each batch has the weight of all the data
        for pair in range(pairs):
            batches = []
            for offset in (0, 1):
                transitions = slice(pair * transitions_per_pair + offset, (pair + 1) * transitions_per_pair, 2)
                starts = slice(pair * starts_per_pair + offset, (pair + 1) * starts_per_pair, 2)
                batches.append(select(sample, transitions, starts).compact())
            yield Pair(*batches)
