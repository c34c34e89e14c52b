"""The two ways to train on minibatches without bias.

A minimax loss squares a moment. The square of one small batch's moment also holds the residuals' variance, which pulls
the fit toward the confounded answer. poml anchors the moment on all rows. The paper multiplies two independent batches.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import nn

from poml.anchoring import Minibatches
from poml.losses import Adversary
from poml.sampling import Batch, Pair, Sampler
from poml.sampling.subsets import select
from poml.sampling.summaries import effective_size
from poml.solvers.monitor import Context

Draw = tuple[Pair, Adversary]  # what a loss is given in one step


@dataclass(frozen=True, eq=False)
class AnchoredBatches:
    """Passes over the minibatches, each pass in a new order. Every epoch begins with a new anchor."""

    minibatches: Minibatches

    @property
    def count(self) -> float:
        """How many minibatches hold as much as all rows."""
        return len(self.minibatches)

    def draws(self, adversaries: list[Adversary], steps: range, context: Context) -> Iterator[Draw]:
        """`adversaries` has an anchored one for each minibatch."""
        # The bridge stays in evaluation mode, as dropout's noise would not cancel against the anchor.
        count = len(self.minibatches)
        for step in steps:
            order = torch.randperm(count, generator=context.generator(f"pass {step // count}"))
            index = int(order[step % count])
            yield self.minibatches[index], adversaries[index]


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

    def draws(self, bridge: nn.Module, adversary: Adversary, steps: range, context: Context) -> Iterator[Draw]:
        generator = context.generator(f"batches {steps[0]}")
        for pair in Sampler(self.data, len(steps), self.batch_size, self.start_batch_size, generator):
            if not self.needs_starts:
                pair = Pair(*(select(batch, slice(None), slice(0)).compact() for batch in pair))
            bridge.train()
            yield pair, adversary
