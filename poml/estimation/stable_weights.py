"""With a horizon, each step's weights start from those of the step before, so their errors would multiply."""

import torch
from torch import Tensor, nn

from poml.networks import Truncated
from poml.sampling import Batch

ROWS_PER_VARIANCE = 20.0  # transitions for each step of the horizon that pay for one unit of the weights' variance
LIMITS = 32  # that are tried


def stabilised(bridge: nn.Module, weights: Tensor, problem: Batch, horizon: int) -> nn.Module:
    """Truncated so that their variance is one that the log can bear, then scaled to keep the mass that arrives.

    `weights` are the bridge's on the problem's transitions. A larger log is truncated less, and at last not at all.
    """
    share, arriving = problem.weight * problem.chosen, float(problem.start_weight.sum())
    limits = float(weights.abs().max()) * torch.logspace(0, -3, LIMITS, dtype=weights.dtype, device=weights.device)
    cut = weights.clamp(-limits[:, None], limits[:, None])
    mass, energy = cut @ share, cut.square() @ (share * problem.chosen)
    variances = torch.where(mass * arriving > 0, energy / mass.square() - 1, torch.inf)
    if not variances.isfinite().any():
        return Truncated(bridge, float(limits[0]), 1.0)
    bearable = max(problem.size / (ROWS_PER_VARIANCE * horizon), float(variances.min()) * 1.1)
    at = int((variances <= max(bearable, float(variances.min()))).nonzero()[0])
    return Truncated(bridge, float(limits[at]), arriving / float(mass[at]))
