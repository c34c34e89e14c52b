"""The two ways to train on minibatches without bias.

A minimax loss squares a moment. The square of one small batch's moment also holds the residuals' variance, which pulls
the fit toward the confounded answer. poml anchors the moment on all rows. The paper multiplies two independent batches.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import nn

from poml.anchoring import Minibatches
from poml.bases.training_modes import start_training
from poml.losses import Adversary, Loss, po_mql_loss
from poml.sampling import Batch, Pair, Sampler
from poml.sampling.subsets import select, subsample
from poml.sampling.summaries import effective_size
from poml.solvers.context import Context
from poml.solvers.training.trainer import Trainer

# Transitions in a minibatch, by default. Between the first two, an epoch is one pass over all rows.
SMALLEST_ANCHORED_BATCH = 1024
LARGEST_ANCHORED_BATCH = 4096
INDEPENDENT_BATCH = 256
START_BATCH = 64  # first observations in an independent batch
KEPT_BYTES = 64e6  # the most that a fold's kept minibatches may take
NUMBERS_PER_TRANSITION = 12  # that a minibatch holds beside its matrices

Anchored = Callable[[int, Pair], Adversary]  # from a minibatch's number and its rows to its adversary


class Draw(NamedTuple):
    """What one bridge's loss is given in one step."""

    pair: Pair
    adversary: Adversary


@dataclass(frozen=True, eq=False)
class AnchoredBatches:
    """Passes over the minibatches, each pass in a new order. Every epoch begins with a new anchor."""

    minibatches: Minibatches

    @property
    def count(self) -> float:
        """How many minibatches hold as much as all rows."""
        return len(self.minibatches)

    def example(self) -> Pair:
        """One minibatch, which is always the same."""
        return self.minibatches[0]

    def draws(self, anchored: Anchored, steps: range, context: Context) -> Iterator[Draw]:
        """Each step's minibatch, with its own anchored adversary."""
        # The bridge stays in evaluation mode, as dropout's noise would not cancel against the anchor.
        count = len(self.minibatches)
        for step in steps:
            pass_number, place = divmod(step, count)
            order = torch.randperm(count, generator=context.generator(f"pass {pass_number}"))
            index = int(order[place])
            pair = self.minibatches[index]
            yield Draw(pair, anchored(index, pair))


@dataclass(frozen=True, eq=False)
class IndependentBatches:
    """Two new batches of `batch_size` transitions and `start_batch_size` first observations in every step."""

    data: Batch
    batch_size: int
    start_batch_size: int
    needs_starts: bool = True  # PO-MQL's loss reads no first observation, and a bridge is evaluated at every row

    @property
    def count(self) -> float:
        """How many minibatches hold as much as all rows."""
        return 1 + effective_size(self.data.weight) / self.batch_size

    def example(self) -> Pair:
        """One minibatch as both halves, which is always the same."""
        batch = subsample(self.data, self.batch_size).compact()
        return Pair(batch, batch)

    def draws(self, bridge: nn.Module, adversary: Adversary, steps: range, context: Context) -> Iterator[Draw]:
        """Each step's two batches, with the one adversary. It puts the bridge in training mode."""
        generator = context.generator(f"batches {steps[0]}")
        start_training(bridge)
        for pair in Sampler(self.data, len(steps), self.batch_size, self.start_batch_size, generator):
            if not self.needs_starts:
                pair = Pair(_without_starts(pair.first), _without_starts(pair.second))
            if not bridge.training:  # watching it turns that off
                start_training(bridge)
            yield Draw(pair, adversary)


Batches = AnchoredBatches | IndependentBatches


def minibatches_of(data: Batch, trainer: Trainer, context: Context) -> Minibatches:
    """Deals the data into minibatches that can be anchored. They are kept between steps if they take little memory."""
    one_pass_an_epoch = math.ceil(len(data) / trainer.steps_per_epoch)
    batch_size = trainer.batch_size or min(max(one_pass_an_epoch, SMALLEST_ANCHORED_BATCH), LARGEST_ANCHORED_BATCH)
    columns = data.observation.shape[1] + 2 * data.proxy.shape[1] + data.actions + NUMBERS_PER_TRANSITION
    keep = trainer.full_batch or 8 * len(data) * columns <= KEPT_BYTES
    return Minibatches(data, len(data) if trainer.full_batch else batch_size, context.generator("minibatches"), keep)


def independent_batches(data: Batch, trainer: Trainer, loss: Loss) -> IndependentBatches:
    sizes = trainer.batch_size or INDEPENDENT_BATCH, trainer.start_batch_size or START_BATCH
    return IndependentBatches(data, *sizes, needs_starts=loss is not po_mql_loss)


def _without_starts(batch: Batch) -> Batch:
    return select(batch, slice(None), slice(0)).compact()
