"""Both bridges in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.bridges.networks import ValueBridge, WeightBridge, form_parts
from poml.bridges.problem import Problem
from poml.bridges.system import System, accumulate
from poml.errors import require, require_positive
from poml.solvers.base import SIDES, SINGULAR, Fit, Solver
from poml.solvers.monitor import Context


@dataclass(frozen=True, kw_only=True)
class LinearSolver(Solver):
    """Each bridge is linear in the other's adversary features. `lam=0` is the unregularised pseudo-inverse."""

    cutoff: float = 1e-10  # singular values below this share of the largest are dropped when lam = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("solver.cutoff", self.cutoff)

    def fit(self, problem: Problem, context: Context, sides: tuple[str, ...] = SIDES) -> list[Fit]:
        proxy, observation = (self.test_basis(problem, side, context) for side in SIDES)
        form, level = self.form_for(problem), problem.level if self.centred else 0.0
        systems: dict[bool, System] = {}
        fits = []
        for side in sides:
            plain = problem.observed and side == "value"
            if plain not in systems:
                systems[plain] = accumulate(problem, observation, proxy, form, level, plain)
            if side == "value":
                head = self._head(systems[plain], side).unflatten(1, (form_parts(form), -1))
                fits.append(Fit(ValueBridge(observation, head, level, 1.0, form)))
            else:
                heads = (solver._head(systems[plain], side)[:, None] for solver in (self, self.loosened))
                bridge, loosened = (WeightBridge(proxy, head, 0.0, 1.0, positive=False) for head in heads)
                fits.append(Fit(bridge, loosened=loosened))
            context.monitor.advance(1)
        return fits

    def _head(self, system: System, side: str) -> Tensor:
        if self.lam:
            return self.solve(system, side)
        require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
        inverse: Tensor = torch.linalg.pinv(system.cross.flatten(0, 1), rtol=self.cutoff)
        solution = inverse @ system.reward.flatten() if side == "value" else system.start.flatten() @ inverse
        return solution.view(len(system.cross), -1)
