"""A bandit's value at every dose, from one fit.

Under a constant target the value bridge does not depend on the dose that is asked about. Only the weights do, and
for all doses at once they are one linear solve.
"""

from typing import Any

import torch
from torch import Tensor, nn

from poml.bases.chunks import CHUNK
from poml.bases.features import Basis
from poml.estimation.crossfit import CrossFit
from poml.estimation.estimand import Estimand
from poml.estimation.inference import Estimate
from poml.losses import residual
from poml.networks import Bridge
from poml.solvers.base import Solver
from poml.solvers.sides import SIDES, VALUE
from poml.solvers.system import accumulate


@torch.no_grad()
def dose_response(estimand: Estimand, fit: CrossFit, solver: Solver, level: float) -> list[dict[str, Any]]:
    """The doubly robust estimate at each action of a constant target's fit."""
    whole, values = estimand.whole, fit.outputs[VALUE]
    delta, scores, folds = residual(whole, values), values[whole.start].clone(), len(fit.fits[VALUE])
    noise, variance = float(whole.weight @ delta.square() / whole.weight.sum()), torch.zeros_like(scores[0])
    for index in range(folds):
        held_out = fit.fold == index
        training = whole.among(held_out if folds == 1 else ~held_out).normalised()
        seen, proxy = (_basis(fit.fits[side][index][0].bridge) for side in SIDES)
        assert seen.terms
        assert proxy.terms
        system = accumulate(training, seen, proxy, "pi_g", training.level)
        starts = _starts(seen, training.observation[training.start], training.start_weight)
        cross, own = system.cross[0], solver.for_size(training)
        weights = own.solve_weight(system, start=starts)[0] if own.lam else own.inverse(system).T @ starts
        for steps in held_out[whole.episode].nonzero()[:, 0].split(CHUNK):
            features = proxy.terms.rows(whole.action[steps], proxy(whole.proxy[whole.row[steps]])).double()
            scores.index_add_(0, whole.episode[steps], (whole.gain * delta)[steps, None] * (features @ weights))
        if (doubt := fit.fits[VALUE][index][0].doubt) is not None:
            variance += noise * (doubt.double() @ (starts - cross.T @ weights)).square().mean(0) / folds
    return [
        Estimate.of(estimand.weighted(each).cpu().numpy(), level, float(extra) ** 0.5, estimand.design).to_dict()
        for each, extra in zip(scores.T, variance, strict=True)
    ]


def _starts(basis: Basis, observations: Tensor, weight: Tensor) -> Tensor:
    """[coefficients, actions]: the mean features, had all been given one dose."""
    assert basis.terms
    assert basis.actions
    mean, actions = basis.total(observations, weight[:, None]), len(basis.actions.codes)
    return basis.terms.rows(torch.arange(actions, device=mean.device), mean.expand(actions, -1)).T


def _basis(bridge: nn.Module) -> Basis:
    return next(part for part in bridge.modules() if isinstance(part, Bridge)).basis
