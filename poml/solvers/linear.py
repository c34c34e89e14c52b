"""Both bridges in closed form."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar

from poml.bases.features import CHECKED_COLUMNS, OneHot
from poml.bases.forms import form_parts
from poml.errors import require_positive
from poml.kernels import Kernel
from poml.networks import ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.base import CUTOFF, Fit, Rounds, Solver
from poml.solvers.monitor import Context
from poml.solvers.probes import linear_probe
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.system import System, accumulate

FITTED_DIRECTIONS = 10.0  # about so many count in a bridge; the evidence's ridge is that over their squared norm


@dataclass(frozen=True, kw_only=True)
class LinearSolver(Solver):
    """Each bridge is linear in the other's adversary features. `lam=0` is the unregularised pseudo-inverse."""

    cutoff: float = CUTOFF  # singular values below this share of the largest are dropped when lam = 0
    ridge_growth: float = 3.0  # the most that the penalties grow by, where the value's coefficients are small

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("solver.cutoff", self.cutoff)
        require_positive("solver.ridge_growth", self.ridge_growth)

    def rounds(self, problem: Batch, context: Context, sides: tuple[Side, ...]) -> Rounds:
        features = yield from self.kernel_features(problem, linear_probe, context)
        form, level = self.form_for(problem), problem.level if self.centred else 0.0

        @cache
        def system(plain: bool) -> System:
            return accumulate(problem, features.observation, features.proxy, form, level, plain)

        fits, exact = {}, isinstance(features.observation.maps[0], OneHot)
        growth = self._growth(system(problem.observed)) if VALUE in sides and not exact else 1.0
        if VALUE in sides:
            own = system(problem.observed)
            solver = replace(self, ridge=self.ridge * growth)
            head = solver.solve_value(own) if self.lam else self.inverse(own) @ own.reward.flatten()
            head = head.view(len(own.cross), form_parts(form), -1)
            fits[VALUE] = Fit(ValueBridge(features.observation, head, level, 1.0, form), doubt=solver.doubt(own))
        if WEIGHT in sides:
            own = system(False)
            solver = replace(self, weight_penalty=self.weight_penalty * growth)
            heads = solver.solve_weight(own) if self.lam else [own.start.flatten() @ self.inverse(own)] * 2
            bridge, less_penalized, ungrown = (
                WeightBridge(features.proxy, head.view(len(own.cross), 1, -1), 0.0, 1.0, False)
                for head in (*heads, heads[0] if growth == 1 else self.solve_weight(own)[0])
            )
            fits[WEIGHT] = Fit(bridge, less_penalized=less_penalized, ungrown=ungrown if growth > 1 else None)
        context.monitor.advance(len(sides))
        return [fits[side] for side in sides]

    def _growth(self, system: System) -> float:
        """Of the penalties. A value that varies little is easily swamped by the noise of weakly tested directions."""
        if not (self.lam and self.ridge) or self.ridge_growth <= 1:
            return 1.0
        norm = float(self.first_solve(system)[1].square().sum()) / system.spread**2
        return min(self.ridge_growth, max(1.0, FITTED_DIRECTIONS / (self.ridge * norm or 1e-300)))

    @property
    def _cutoff(self) -> float:
        return self.cutoff


@dataclass(frozen=True, kw_only=True)
class QuickSolver(LinearSolver):
    """For a fit that only serves a check."""

    most_columns: ClassVar[int | None] = CHECKED_COLUMNS

    kernel: Kernel = field(default_factory=lambda: Kernel(metric="isotropic"))
