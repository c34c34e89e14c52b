"""The two ways to train on minibatches without bias.

A minimax loss squares a moment. The square of one small batch's moment also holds the residuals' variance, which pulls
the fit toward the confounded answer. poml anchors the moment on all rows. The paper multiplies two independent batches.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import nn

from poml.anchoring import Minibatches, anchored
from poml.losses import Adversary, Loss
from poml.sampling import Batch, Pair, Sampler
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

    def draws(
        self, loss: Loss, bridge: nn.Module, adversary: Adversary, steps: range, context: Context
    ) -> Iterator[Draw]:
        # The bridge stays in evaluation mode, as dropout's noise would not cancel against the anchor.
        adversaries = anchored(loss, bridge, adversary, self.minibatches)
        count = len(self.minibatches)
        passes = range(steps[0] // count, steps[-1] // count + 1)
        orders = {each: torch.randperm(count, generator=context.generator(f"pass {each}")).tolist() for each in passes}
        indices = [orders[step // count][step % count] for step in steps]
        return ((self.minibatches[index], adversaries[index]) for index in indices)


@dataclass(frozen=True, eq=False)
class IndependentBatches:
    """Two new batches of `batch_size` transitions and `start_batch_size` first observations in every step."""

    data: Batch
    batch_size: int
    start_batch_size: int

    @property
    def count(self) -> float:
        """How many minibatches hold as much as all rows."""
        return 1 + self.data.size / self.batch_size

    def draws(
        self, loss: Loss, bridge: nn.Module, adversary: Adversary, steps: range, context: Context
    ) -> Iterator[Draw]:
        generator = context.generator(f"batches {steps[0]}")
        for pair in Sampler(self.data, len(steps), self.batch_size, self.start_batch_size, generator):
            bridge.train()
            yield pair, adversary
