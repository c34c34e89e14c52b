"""A trained bridge's last layer, in closed form and shrunk toward the trained one."""

import copy

import torch
from torch import Tensor, nn

from poml.bases.features import Basis
from poml.networks import Bridge
from poml.sampling import Batch
from poml.solvers.base import Fit, Solver
from poml.solvers.sides import Features
from poml.solvers.system import accumulate
from poml.solvers.warm_up import GAIN

NORM_ROWS = 2048


@torch.no_grad()
def solve_value_layer(trained: Bridge, data: Batch, features: Features, solver: Solver) -> Fit:
    system = accumulate(data, trained.basis, features.proxy, solver.form_for(data), trained.level, data.observed)
    guess = trained.coefficients.double() * trained.scale
    penalty = feature_penalties(trained, data.observation, data).flatten()
    return Fit(_with_layer(trained, solver.solve_value(system, guess, penalty)), doubt=solver.doubt(system, penalty))


@torch.no_grad()
def solve_weight_layer(trained: Bridge, data: Batch, features: Features, solver: Solver) -> Fit:
    # Weights that can also use the value bridge's test functions correct its errors more fully.
    bridge, guess = copy.deepcopy(trained), trained.coefficients.double() * trained.scale
    if data.action_features is None:
        bridge.basis = Basis(bridge.basis.scaler, [bridge.hidden, *features.proxy.maps], intercept=True)
        guess = nn.functional.pad(guess, (0, bridge.basis.width - guess.shape[2]))
    guess[:, :, 0] += bridge.level
    bridge.level, bridge.head = 0.0, nn.Parameter(guess)
    system = accumulate(data, features.observation, bridge.basis, solver.form_for(data), data.level)
    penalty = feature_penalties(bridge, data.proxy, data).flatten()
    solved, less_penalized = (_with_layer(bridge, each) for each in solver.solve_weight(system, guess, penalty))
    return Fit(solved, less_penalized=less_penalized)


@torch.no_grad()
def feature_penalties(bridge: Bridge, inputs: Tensor, data: Batch) -> Tensor:
    """A factor of the ridge for each entry of the head, which counts the hidden features at the norm GAIN."""
    hidden = bridge.hidden(bridge.basis.scaler(inputs[data.thinned(NORM_ROWS).row]))
    penalty, terms = data.reward.new_ones(bridge.basis.width), bridge.basis.terms
    penalty[1 : 1 + hidden.shape[1]] = hidden.square().sum(1).mean().clamp(min=1e-12) / GAIN**2
    return (penalty[terms.columns] if terms else penalty).expand_as(bridge.head).contiguous()


def _with_layer(bridge: Bridge, coefficients: Tensor) -> Bridge:
    bridge = copy.deepcopy(bridge)
    bridge.head, bridge.preconditioner = nn.Parameter(coefficients.view_as(bridge.head) / bridge.scale), None
    return bridge
