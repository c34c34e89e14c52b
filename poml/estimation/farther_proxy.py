"""Whether sensor errors last from step to step, which makes the last observation an invalid proxy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.estimation.crossfit import CrossFit, cross_fit
from poml.estimation.estimand import CHECK_ROWS, Estimand
from poml.estimation.held_out import common_adversaries, violation
from poml.estimation.inference import Estimate
from poml.estimation.uncertainty import bridge_variance
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE

ROWS = 40_000  # transitions behind the comparison
WORTH_COMPARING = 3.0  # standard errors of the value moment, tested by the farther proxy


@dataclass(frozen=True)
class ProxyComparison:
    moment_z: float
    gap: Estimate | None = None  # a quick PO-DR with the farther proxy, minus the same with the present one


def compare_proxies(estimand: Estimand, fit: CrossFit, farther: Tensor) -> ProxyComparison:
    """`farther` is the proxy with one more observation skipped. A sound value bridge passes its tests too."""
    other = replace(estimand, whole=replace(estimand.whole, proxy=farther))
    sample, part = fit.sample(other, CHECK_ROWS)
    moment_z = violation(sample, common_adversaries(sample), part, VALUE).z
    if moment_z < WORTH_COMPARING:
        return ProxyComparison(moment_z)
    scores, variance = [], 0.0
    for each in (other.renumbered_sample(ROWS), estimand.renumbered_sample(ROWS)):
        quick = cross_fit(each, LinearSolver(n_features=16), 2, Context())
        scores.append(each.scores(quick.outputs)["dr"])
        variance += bridge_variance(each, quick)
    return ProxyComparison(moment_z, Estimate.of(torch.sub(*scores).cpu().numpy(), 0.95, variance**0.5, each.design))
