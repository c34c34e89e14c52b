"""Minibatches whose moments are anchored on all rows.

A bridge's moment m(η) is small, and on a minibatch it drowns in the rewards' noise. So now and then it is taken on all
rows, at the parameters η_anchor of that time. A step on one minibatch then uses

    m̂(η) = m_all(η_anchor) + m_batch(η) − m_batch(η_anchor).

The rewards cancel in the difference, and the mean of m̂(η) over the minibatches is m_all(η). This is a control variate,
as in stochastic variance-reduced gradients (SVRG).
"""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle

import torch
from torch import Tensor, nn

from poml.adversaries import FeatureAdversary, Moment
from poml.errors import require_count
from poml.losses import Adversary, Loss
from poml.sampling import Batch, Pair
from poml.sampling.subsets import rescaled, select

__all__ = ["Minibatches", "anchored"]

RUN = 8  # adjacent transitions that stay together, so that one's O⁺ is evaluated once, as the next one's O


class Minibatches:
    """All of `data`, dealt at random into minibatches of about `batch_size` transitions.

    `minibatches[j]` is minibatch j as both halves of a `Pair`, weighted to stand for all of the data. `generator` deals
    them. Without `keep`, each is built anew when it is asked for, which saves a copy of the data.
    """

    def __init__(
        self, data: Batch, batch_size: int, generator: torch.Generator | None = None, keep: bool = True
    ) -> None:
        require_count("batch_size", batch_size)
        device = data.row.device
        count = math.ceil(len(data) / batch_size)
        run = torch.arange(len(data), device=device) // min(RUN, max(1, len(data) // count))
        owner = torch.randperm(int(run[-1]) + 1, generator=generator).to(device)[run] % count
        # A first observation goes with the transition that begins there.
        owner_of_row = owner.new_zeros(len(data.observation)).index_put((data.row,), owner)
        self._data = data
        self._transitions = _members(owner, count)
        self._starts = _members(owner_of_row[data.start], count)
        self._kept = [self._built(index) for index in range(count)] if keep else None

    def __len__(self) -> int:
        return len(self._transitions)

    def __getitem__(self, index: int) -> Pair:
        return self._built(index) if self._kept is None else self._kept[index]

    def __iter__(self) -> Iterator[Pair]:
        return (self[index] for index in range(len(self)))

    def _built(self, index: int) -> Pair:
        batch = rescaled(select(self._data, self._transitions[index], self._starts[index]), len(self)).compact()
        return Pair(batch, batch)


@torch.no_grad()
def anchored(loss: Loss, bridge: nn.Module, adversary: Adversary, minibatches: Minibatches) -> list[Adversary]:
    """Anchors a loss at the bridge's present parameters, in one pass over all rows.

    Args:
        loss: A function of (bridge, pair, adversary), such as `po_mql_loss`.
        bridge: The bridge that it trains.
        adversary: Maps two moments to a scalar. Any but a `FeatureAdversary` reads all rows at every step.
        minibatches: All of the training data.

    Returns:
        An adversary for each minibatch j, to use as `loss(bridge, minibatches[j], adversaries[j])`. It adds
        m_all(η_anchor) − m_batch(η_anchor) to the moments that it is given.
    """
    if len(minibatches) == 1:
        return [adversary]
    if type(adversary) is FeatureAdversary:
        return _anchored_embeddings(adversary, [embeddings_of(loss, bridge, adversary, pair) for pair in minibatches])
    return _anchored_moments(adversary, [_moments_of(loss, bridge, pair) for pair in minibatches])


def embeddings_of(loss: Loss, bridge: nn.Module, adversary: FeatureAdversary, pair: Pair) -> list[Tensor]:
    """The embedding of each moment that the loss hands to its adversary, in order."""
    recorder = _Recorder(adversary)
    loss(bridge, pair, recorder)
    return recorder.embeddings


def _anchored_embeddings(adversary: FeatureAdversary, embeddings: list[list[Tensor]]) -> list[Adversary]:
    """A feature adversary reduces a moment to a short vector, so the anchor is a vector too."""
    # A loss may hand its adversary several moments. Each has its own anchor.
    anchors = [torch.stack(of_one_moment).mean(0) for of_one_moment in zip(*embeddings, strict=True)]
    adversaries: list[Adversary] = []
    for of_minibatch in embeddings:
        shifts = [anchor - embedding for anchor, embedding in zip(anchors, of_minibatch, strict=True)]
        adversaries.append(_Shifted(adversary, shifts))
    return adversaries


class _Recorder(FeatureAdversary):
    """A feature adversary that keeps the embedding of each moment that it is given."""

    def __init__(self, adversary: FeatureAdversary) -> None:
        super().__init__(adversary.basis, adversary.whitener, adversary.form)
        self.embeddings: list[Tensor] = []

    def embed(self, moment: Moment) -> Tensor:
        self.embeddings.append(super().embed(moment))
        return self.embeddings[-1]


class _Shifted(FeatureAdversary):
    """A feature adversary that adds a shift to the embedding of each moment that it is given."""

    def __init__(self, adversary: FeatureAdversary, shifts: Sequence[Tensor]) -> None:
        super().__init__(adversary.basis, adversary.whitener, adversary.form)
        self.shifts = cycle(shifts)  # a loss embeds its moments in the same order on every call

    def embed(self, moment: Moment) -> Tensor:
        return super().embed(moment) + next(self.shifts)


def _anchored_moments(adversary: Adversary, moments: list[list[Moment]]) -> list[Adversary]:
    """Any other adversary is given the anchor as it is: a coefficient at every row."""
    anchors = [_sum(of_one_moment, 1 / len(moments)) for of_one_moment in zip(*moments, strict=True)]

    def adversary_of(own: list[Moment]) -> Adversary:
        turns = cycle(zip(anchors, own, strict=True))

        def shifted(moment: Moment) -> Moment:
            anchor, before = next(turns)
            return _sum([anchor, Moment(moment.points, moment.coefficients - before.coefficients, moment.pi)])

        def maximum(first: Moment, second: Moment) -> Tensor:
            moment = shifted(first)
            return adversary(moment, moment if second is first else shifted(second))

        return maximum

    return [adversary_of(own) for own in moments]


def _moments_of(loss: Loss, bridge: nn.Module, pair: Pair) -> list[Moment]:
    """Those that the loss hands to its adversary, in order."""
    moments = []

    def record(first: Moment, second: Moment) -> Tensor:
        moments.append(first)
        if second is not first:
            moments.append(second)
        return first.coefficients.new_zeros(())

    loss(bridge, pair, record)
    return moments


def _sum(moments: Sequence[Moment], factor: float = 1.0) -> Moment:
    points = torch.cat([moment.points for moment in moments])
    coefficients = torch.cat([moment.coefficients for moment in moments])
    targets = [moment.pi for moment in moments if moment.pi is not None]
    return Moment(points, factor * coefficients, torch.cat(targets) if targets else None)


def _members(owner: Tensor, count: int) -> tuple[Tensor, ...]:
    """For each of `count` owners, the places that it holds, in order."""
    return owner.argsort(stable=True).split_with_sizes(owner.bincount(minlength=count).tolist())
