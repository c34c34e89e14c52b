"""What the spread of the scores leaves out of PO-DR's error.

Beyond sampling noise, that error is the weights' imbalance times the value bridge's error. The first is measured on
held-out episodes. For the second, the fit gives draws of what the data leave open.
"""

import math

import torch
from torch import Tensor

from poml.adversaries import FeatureAdversary
from poml.estimation.crossfit import CrossFit
from poml.estimation.estimand import Estimand
from poml.losses import residual
from poml.networks import ValueBridge
from poml.sampling import Batch
from poml.solvers.common_adversary import group_moments
from poml.solvers.sides import VALUE, WEIGHT

GROUPS = 6  # of a fold's episodes; their spread tells the imbalance from its noise
UNSEEN_EVENTS = 2.4


def bridge_variance(estimand: Estimand, fit: CrossFit) -> float:
    """The mean square of that error, with that of rare rewards."""
    delta, folds = residual(estimand.whole, fit.outputs[VALUE]), len(fit.fits[VALUE])
    group, groups = fit.groups(estimand, GROUPS)
    lasting = passing = 0.0
    for t, members in enumerate(estimand.members):
        problem = estimand.problem(t, {WEIGHT: fit.outputs[WEIGHT]})
        unit = estimand.gamma**t if estimand.horizon else 1 / float(estimand.whole.start_weight.sum())
        noise = float(problem.weight @ delta[members].square() / problem.weight.sum()) * unit**2
        for index, steps in enumerate(fit.fits[VALUE]):
            bridge, doubt, own = steps[t].bridge, steps[t].doubt, fit.fold == index
            if doubt is None or not isinstance(bridge, ValueBridge):
                continue
            weights = fit.outputs[WEIGHT][members][own[problem.episode]]
            errors = _imbalance(problem.among(own), bridge, weights, group, groups) @ doubt.T.double()
            chance = float(errors.var(0).mean()) * groups
            # The folds share most of their data and all of their penalty, so what lasts adds up in full.
            lasting += noise * folds * (float(errors.sum(0).square().mean()) - chance)
            passing += noise * chance
    rare = _rare_events(estimand, fit.outputs[WEIGHT]) if fit.fits[VALUE][0][0].doubt is not None else 0.0
    return max(lasting, 0.0) + passing + rare


def confounding_scale(estimand: Estimand, fit: CrossFit) -> float:
    """By Cauchy–Schwarz, leftover confounding of strength r moves PO-DR by at most this times r / √(1 − r)."""
    whole = estimand.whole
    squares = torch.stack([residual(whole, fit.outputs[VALUE]), fit.outputs[WEIGHT]]).square() * whole.gain
    return sum(math.sqrt(float(squares[:, members].sum(1).prod())) for members in estimand.members) / estimand.episodes


def _imbalance(problem: Batch, bridge: ValueBridge, weights: Tensor, group: Tensor, groups: int) -> Tensor:
    """[groups, coefficients]: the weight moment, tested by the value bridge's own features."""
    return 2 * group_moments(FeatureAdversary(bridge.basis, None, bridge.form), problem, WEIGHT, weights, group, groups)


def _rare_events(estimand: Estimand, weights: Tensor) -> float:
    """A rare reward may not yet have met a large weight, and then the scores look calmer than they are.

    So a few more such meetings are counted: as many as make an interval of no successes in n trials reach 3/n.
    """

    def typical_square(x: Tensor) -> float:
        size = float(x.abs().max()) or 1.0  # keeps the fourth power finite
        return size**2 * float((x / size).pow(4).sum() / (x / size).square().sum().clamp(min=1e-300))

    whole = estimand.whole
    mass, surprise = whole.gain * weights * whole.chosen, whole.reward - whole.reward.mean()
    return UNSEEN_EVENTS * typical_square(mass) * typical_square(surprise) / estimand.episodes**2
