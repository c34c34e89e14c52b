"""Both bridges in closed form."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from poml.errors import require, require_positive
from poml.forms import form_parts
from poml.networks import ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.base import SINGULAR, Fit, Rounds, Solver
from poml.solvers.monitor import Context
from poml.solvers.probes import linear_probe
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.system import System, accumulate


@dataclass(frozen=True, kw_only=True)
class LinearSolver(Solver):
    """Each bridge is linear in the other's adversary features. `lam=0` is the unregularised pseudo-inverse."""

    cutoff: float = 1e-10  # singular values below this share of the largest are dropped when lam = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("solver.cutoff", self.cutoff)

    def rounds(self, problem: Batch, context: Context, sides: tuple[Side, ...]) -> Rounds:
        features = yield from self.kernel_features(problem, linear_probe, context)
        form, level = self.form_for(problem), problem.level if self.centred else 0.0

        @cache
        def system(plain: bool) -> System:
            return accumulate(problem, features.observation, features.proxy, form, level, plain)

        fits = {}
        if VALUE in sides:
            own = system(problem.observed)
            head = self.solve_value(own) if self.lam else self._inverse(own) @ own.reward.flatten()
            head = head.view(problem.actions, form_parts(form), -1)
            fits[VALUE] = Fit(ValueBridge(features.observation, head, level, 1.0, form), doubt=self.doubt(own))
        if WEIGHT in sides:
            own = system(False)
            heads = (
                solver.solve_weight(own) if self.lam else own.start.flatten() @ self._inverse(own)
                for solver in (self, self.less_penalized)
            )
            bridge, less_penalized = (
                WeightBridge(features.proxy, head.view(problem.actions, 1, -1), 0.0, 1.0, False) for head in heads
            )
            fits[WEIGHT] = Fit(bridge, less_penalized=less_penalized)
        context.monitor.advance(len(sides))
        return [fits[side] for side in sides]

    def _inverse(self, system: System) -> Tensor:
        require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
        return torch.linalg.pinv(system.cross.flatten(0, 1), rtol=self.cutoff)
