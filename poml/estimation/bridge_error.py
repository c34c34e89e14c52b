"""What the spread of the scores leaves out of PO-DR's error: the weights' imbalance times the value bridge's error.

The imbalance is measured on the scored episodes. The value bridge errs by the noise of its training episodes, and by
what its prior holds back. Both parts are kept as vectors that mean the same for every policy, so that they subtract.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.estimation.scores import BLOCKS
from poml.sampling import Batch
from poml.solvers.monitor import Context
from poml.solvers.posterior import Gaussian, Posterior

LOOSER = 10.0  # times the prior's scales, in the refit that shows how much the prior holds back
UNSEEN_EVENTS = 2.4
# The prior's scales are themselves estimates. So an interval takes them wider, and draws from heavier tails.
WIDER, TAILS = 3.0, 1.6


@dataclass(frozen=True, eq=False)
class BridgeError:
    """Of one step's value bridge."""

    fit: Gaussian
    wider: Gaussian  # the same under the prior that an interval must allow for
    moments: Tensor  # [BLOCKS, ψ]: what each block of training episodes adds to the value moment
    draws: Tensor  # [k, BLOCKS] from the prior, in its own units, over √BLOCKS
    centres: Tensor  # [θ of g, BLOCKS]: the same of the error of the naive bridge, on which it is centred

    @classmethod
    def of(cls, posterior: Posterior, moments: Tensor, context: Context) -> "BridgeError":
        """All steps of a horizon share their draws, as a prior that is wrong for one is wrong for the next."""
        fit, naive = posterior.proximal, posterior.naive
        draws, own = (
            torch.randn(each.prior.shape[1], BLOCKS, generator=context.generator(name), dtype=torch.float32).to(moments)
            / math.sqrt(BLOCKS)
            for name, each in (("prior", fit), ("naive", naive))
        )
        centres = naive.prior @ torch.linalg.solve_triangular(naive.root.T, own, upper=True)
        return cls(fit, replace(fit, prior=fit.prior * WIDER), moments, TAILS * draws, centres)

    def __call__(self, imbalance: Tensor) -> Tensor:
        """[k, θ] -> [k, 2·BLOCKS]: how each block, and then each draw from the prior, moves k estimates."""
        by_moments, by_prior = self.wider.influence(imbalance)
        uncorrected = (imbalance - by_moments @ self.fit.system.cross)[:, : len(self.centres)]
        return torch.cat([by_moments @ self.moments.T, by_prior @ self.draws + uncorrected @ self.centres], 1)

    def penalty_shift(self, imbalance: Tensor) -> Tensor:
        """[θ] -> [1 + BLOCKS]: PO-DR minus the same under a far looser prior, and how each block moves that."""
        loose = replace(self.fit, prior=self.fit.prior * LOOSER)
        by_moments = self.fit.influence(imbalance[None])[0] - loose.influence(imbalance[None])[0]
        return torch.cat([(imbalance @ (self.fit.mean - loose.mean))[None], (by_moments @ self.moments.T)[0]])


def rare_events(whole: Batch, mass: Tensor, groups: Tensor) -> Tensor:
    """[groups, BLOCKS]. `mass` is what each transition's reward counts for in the estimate.

    A rare reward may not yet have met a large weight, and then the scores look calmer than they are. So a few more
    such meetings are counted: as many as make an interval of no successes in n trials reach 3/n.
    """
    surprise = whole.reward - whole.reward.mean()
    surprise = surprise / (size := float(surprise.abs().max()) or 1.0)  # keeps the fourth power finite
    typical = size * math.sqrt(float(surprise.pow(4).sum() / surprise.square().sum().clamp(min=1e-300)))
    signs = torch.randint(2, mass.shape, generator=torch.Generator().manual_seed(0)).to(mass) * 2 - 1
    squares, signed = (whole.episode.bincount(each, len(groups)) for each in (mass.square(), signs * mass * mass.abs()))
    block = torch.arange(len(groups), device=mass.device) % BLOCKS
    found = [
        block.bincount(signed * mask, BLOCKS) / (squares @ mask.double()).clamp(min=1e-300).sqrt() for mask in groups.T
    ]
    return torch.stack(found) * typical * math.sqrt(UNSEEN_EVENTS)
