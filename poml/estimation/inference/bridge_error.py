"""What the spread of the scores leaves out of PO-DR's error: the weights' imbalance times the value bridge's error.

    error = bᵀ (θ̂ − θ),    with b the weight moment, tested by each coefficient's feature

The imbalance b is measured on the scored episodes. The value bridge θ̂ errs by the noise of its training episodes, and
by what its prior holds back.
"""

import math
from dataclasses import dataclass, replace
from zlib import crc32

import torch
from torch import Tensor

from poml.data.episodes import Array
from poml.estimation.inference.scores import BLOCKS, Errors
from poml.sampling import Batch
from poml.solvers.bayes.posterior import Gaussian, Posterior
from poml.solvers.calibration import INTERVAL


@dataclass(frozen=True, eq=False)
class BridgeError:
    """Of one step's value bridge."""

    fit: Gaussian
    wider: Gaussian  # the same with next to no prior, whose sampling error is what the log alone leaves
    moments: Tensor  # [BLOCKS, ψ]: what each block of training episodes adds to the value moment
    draws: Tensor  # [k, BLOCKS] from the prior, in its own units, over √BLOCKS
    centres: Tensor  # [θ of g, BLOCKS]: the same of the error of the naive bridge, on which it is centred

    @classmethod
    def of(cls, posterior: Posterior, moments: Tensor, prior_factor: float) -> "BridgeError":
        """The sampling error is that of a bridge whose prior is `prior_factor` times as wide."""
        fit, naive = posterior.proximal, posterior.naive
        of_naive = _draws(["naive"] * len(naive.root)).to(moments)
        centres = naive.prior @ torch.linalg.solve_triangular(naive.root.T, of_naive, upper=True)
        wider = replace(fit, prior=fit.prior * prior_factor)
        return cls(fit, wider, moments, _draws(posterior.groups).to(moments), centres)

    def __call__(self, imbalance: Tensor) -> Errors:
        """The errors [k, BLOCKS] of k estimates, from their imbalances [k, θ]."""
        sampling = self.wider.influence(imbalance)[0] @ self.moments.T
        by_moments, by_prior = self.fit.influence(imbalance)
        uncorrected = (imbalance - by_moments @ self.fit.system.cross)[:, : len(self.centres)]
        prior = by_prior @ self.draws + uncorrected @ self.centres
        return Errors(sampling.cpu().numpy(), prior.cpu().numpy())

    def penalty_shift(self, imbalance: Tensor) -> Tensor:
        """[θ] -> [1 + BLOCKS]: PO-DR minus the same under a far looser prior, and how each block moves that."""
        loose = replace(self.fit, prior=self.fit.prior * INTERVAL.looser)
        by_moments = self.fit.influence(imbalance[None])[0] - loose.influence(imbalance[None])[0]
        return torch.cat([(imbalance @ (self.fit.mean - loose.mean))[None], (by_moments @ self.moments.T)[0]])


def _draws(groups: list[str]) -> Tensor:
    """[coefficients, BLOCKS] of standard normals over √BLOCKS, which depend only on each coefficient's group.

    A prior that is wrong is as wrong in every fold, repeat and step. With the same draws, that does not average out.
    """
    draws = torch.empty(len(groups), BLOCKS, dtype=torch.float32)
    for name in dict.fromkeys(groups):
        rows = [at for at, group in enumerate(groups) if group == name]
        generator = torch.Generator().manual_seed(crc32(name.encode()))
        draws[rows] = torch.randn(len(rows), BLOCKS, generator=generator, dtype=torch.float32)
    return draws / math.sqrt(BLOCKS)


def rare_events(whole: Batch, mass: Tensor, groups: Tensor) -> Array:
    """[groups, BLOCKS]. `mass` is what each transition's reward counts for in the estimate.

    A rare reward may not yet have met a large weight, and then the scores look calmer than they are. So a few more
    such meetings are counted: as many as make an interval of no successes in n trials reach 3/n.
    """
    surprise = whole.reward - whole.reward.mean()
    size = float(surprise.abs().max()) or 1.0
    surprise = surprise / size  # keeps the fourth power finite
    typical = size * math.sqrt(float(surprise.pow(4).sum() / surprise.square().sum().clamp(min=1e-300)))
    signs = torch.randint(2, mass.shape, generator=torch.Generator().manual_seed(0)).to(mass) * 2 - 1
    squares = whole.episode.bincount(mass.square(), len(groups))
    signed = whole.episode.bincount(signs * mass * mass.abs(), len(groups))
    block = torch.arange(len(groups), device=mass.device) % BLOCKS
    found = [
        block.bincount(signed * mask, BLOCKS) / (squares @ mask.double()).clamp(min=1e-300).sqrt() for mask in groups.T
    ]
    return (torch.stack(found) * typical * math.sqrt(INTERVAL.unseen_events)).cpu().numpy()
