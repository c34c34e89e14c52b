"""An anchor that takes no pass over the rows, for poml's own losses.

Under the warm-up's hidden layers η₀, a moment is linear in the last layer θ, and the prior's linear system holds it for
all rows. So a minibatch need only say what the hidden layers have changed since:

    m̂(θ, η) = m_all(θ, η₀) + m_batch(θ, η) − m_batch(θ, η₀).

This is the control variate of `poml.anchoring`, with an anchor that follows θ. The last layer's gradient then has
almost no noise, so it converges in a few steps, however weak the proxy.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from poml.adversaries import FeatureAdversary, Moment
from poml.losses import Adversary, Loss
from poml.sampling import Pair


@dataclass(frozen=True, eq=False)
class ExactAnchor:
    """Anchors one bridge's loss, which hands its adversary one moment."""

    loss: Loss
    adversary: FeatureAdversary
    twin: nn.Module  # has the bridge's own last layer, on the warm-up's hidden layers
    on_all_rows: Callable[[], Tensor]  # m_all(θ, η₀) at the present θ, as the adversary would embed it

    def on(self, index: int, pair: Pair) -> Adversary:
        """The adversary for one minibatch, whatever its number."""

        def maximum(moment: Moment, _: Moment) -> Tensor:
            of_twin = self.loss(self.twin, pair, lambda first, _: self.adversary.embed(first))
            return (self.on_all_rows() + self.adversary.embed(moment) - of_twin).square().sum()

        return maximum
