"""An anchor that takes no pass over the rows, for any loss whose moments are poml's own.

Under the warm-up's hidden layers η₀, a moment is linear in the last layer θ, and the prior's linear system holds it for
all rows. So a minibatch need only say what the hidden layers have changed since:

    m̂(θ, η) = m_all(θ, η₀) + m_batch(θ, η) − m_batch(θ, η₀).

This is the control variate of `poml.anchoring`, with an anchor that follows θ. The last layer's gradient then has
almost no noise, so it converges in a few steps, however weak the proxy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.adversaries import FeatureAdversary, Moment
from poml.anchoring import embeddings_of
from poml.losses import Adversary, Loss
from poml.sampling import Pair


@dataclass(frozen=True, eq=False)
class ExactAnchor:
    """Anchors one bridge's moment."""

    loss: Loss  # poml's own, which defines the moment
    adversary: FeatureAdversary
    twin: nn.Module  # has the bridge's own last layer, on the warm-up's hidden layers
    on_all_rows: Callable[[], Tensor]  # m_all(θ, η₀) at the present θ, as the adversary would embed it

    def on(self, index: int, pair: Pair) -> Adversary:
        """The adversary for one minibatch, whatever its number."""
        return _Anchored(self, pair)

    def on_minibatch(self, pair: Pair) -> Tensor:
        """m_batch(θ, η₀)."""
        return self.loss(self.twin, pair, lambda moment, _: self.adversary.embed(moment))

    @torch.no_grad()
    def suits(self, loss: Loss, pair: Pair) -> bool:
        """Whether a loss hands its adversary this very moment, as one does that only adds a term of its own."""
        expected = self.on_minibatch(pair)
        embeddings = embeddings_of(loss, self.twin, self.adversary, pair)
        return all((embedding - expected).norm() <= 1e-4 * expected.norm() for embedding in embeddings)


class _Anchored(FeatureAdversary):
    """A feature adversary that adds m_all(θ, η₀) − m_batch(θ, η₀) to the embedding of each moment."""

    def __init__(self, anchor: ExactAnchor, pair: Pair) -> None:
        super().__init__(anchor.adversary.basis, anchor.adversary.whitener, anchor.adversary.form)
        self.anchor = anchor
        self.pair = pair

    def embed(self, moment: Moment) -> Tensor:
        return super().embed(moment) + self.anchor.on_all_rows() - self.anchor.on_minibatch(self.pair)
