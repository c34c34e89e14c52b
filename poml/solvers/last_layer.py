"""A trained bridge's last layer, in closed form."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.bridges.features import Basis
from poml.bridges.networks import Bridge
from poml.bridges.problem import Problem
from poml.bridges.system import System, accumulate
from poml.solvers.base import Solver
from poml.solvers.warm_up import GAIN


@dataclass(frozen=True, eq=False)
class LastLayer:
    """Shrinks toward the trained last layer, with the hidden features counted at the norm GAIN."""

    bridge: Bridge
    side: str
    system: System
    guess: Tensor
    stiffness: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, trained: Bridge, side: str, data: Problem, tests: dict[str, Basis], form: str) -> "LastLayer":
        bridge, head = copy.deepcopy(trained), trained.head.double() * trained.scale
        inputs = data.observation if side == "value" else data.proxy
        hidden = bridge.basis(inputs[data.thinned(2048).row])[:, 1:]
        if side == "value":
            system = accumulate(data, bridge.basis, tests[side], form, bridge.level, plain=data.observed)
        else:
            # Weights that can also use the value bridge's test functions correct its errors more fully.
            bridge.basis = Basis(bridge.basis.scaler, [*bridge.basis.maps, *tests["value"].maps], intercept=True)
            system = accumulate(data, tests[side], bridge.basis, form, data.level)
            head[:, :, 0] += bridge.level
            bridge.level = 0.0
        guess = nn.functional.pad(head, (0, bridge.basis.width - head.shape[2]))
        stiffness = torch.ones_like(guess)
        stiffness[:, :, 1 : head.shape[2]] = hidden.square().sum(1).mean().clamp(min=1e-12) / GAIN**2
        return cls(bridge, side, system, guess, stiffness.flatten())

    def solved(self, solver: Solver) -> Bridge:
        bridge, head = copy.deepcopy(self.bridge), solver.solve(self.system, self.side, self.guess, self.stiffness)
        bridge.head = nn.Parameter(head.view_as(self.guess) / bridge.scale)
        return bridge
