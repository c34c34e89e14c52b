"""How large a step the hidden layers can bear.

Adam moves every parameter by about its rate, whatever the curvature. But a bridge may lean on a small difference of
large outputs, and then a usual step throws its last layer far from the minimum. So one step is tried before training,
and all are scaled by what it does.
"""

import torch

from poml.solvers.training.objectives import Objective
from poml.solvers.training.optimizers import LEARNING_RATE

LARGEST_SHARE = 0.1  # the hidden layers were warmed up, so they never need more of a step than this
TRIAL_STEP = 1e-4
BEARABLE = 0.005  # the share of the last layer's steepest gradient that one step of the hidden layers may cause


@torch.enable_grad()
def bearable_share(solved: Objective) -> float:
    """The share of a step of Adam that the hidden layers may take, for an exactly anchored objective at its minimum."""
    assert solved.exact_anchor is not None
    last, hidden = solved.parameters.last, solved.parameters.hidden
    if not hidden:
        return LARGEST_SHARE
    pair = solved.batches.example()
    adversary = solved.exact_anchor.on(0, pair)
    before, *of_hidden = torch.autograd.grad(solved.loss(pair, adversary), [last, *hidden], materialize_grads=True)

    warmed_up = solved.snapshot()
    for parameter, gradient in zip(hidden, of_hidden, strict=True):
        parameter.detach().sub_(TRIAL_STEP * gradient.sign())
    [after] = torch.autograd.grad(solved.loss(pair, adversary), last)
    solved.restore(warmed_up)

    caused = float((after - before).norm()) / solved.steepest * LEARNING_RATE / TRIAL_STEP
    return min(LARGEST_SHARE, BEARABLE / max(caused, 1e-300))
