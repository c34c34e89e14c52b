"""Both bridges in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.errors import require, require_positive
from poml.networks import ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Fitting, Task
from poml.solvers.bayes.posterior import SINGULAR, Posterior
from poml.solvers.bayes.system import System, as_head
from poml.solvers.features.encoding import Encoding
from poml.solvers.monitor import Context, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, Side


@dataclass(frozen=True, kw_only=True)
class LinearSolver(BaseSolver):
    """Each bridge is linear in the other's adversary features. `lam=0` is the unregularised pseudo-inverse."""

    name = "linear"

    cutoff: float = Recipe.cutoff  # singular values below this share of the largest are dropped when lam = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("solver.cutoff", self.cutoff)

    def recipe(self, transitions: int) -> Recipe:
        return replace(super().recipe(transitions), cutoff=self.cutoff)

    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        return in_closed_form(tasks, encoding, recipe, context)


def in_closed_form(tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context) -> Fitting:
    yield from ()  # nothing trains, so there is no point to pause at
    context.monitor.advance(len(tasks))
    return {
        task.side: Fit(closed_form(task.side, task.problem, encoding, task.posterior(), recipe), task.posterior)
        for task in tasks
    }


def closed_form(side: Side, problem: Batch, encoding: Encoding, posterior: Posterior, recipe: Recipe) -> nn.Module:
    basis, linear = encoding.of(side).basis, posterior.linear
    if side is VALUE:
        system = posterior.of_value.system
        solved = posterior.value if recipe.lam else _inverse(system, recipe) @ system.reward
        return ValueBridge(basis, as_head(solved, basis, problem), linear.level, 1.0, linear.form).requires_grad_(False)
    solved = balancing_weights(linear.starts(problem.start_weight[:, None], problem), posterior, recipe)
    return WeightBridge(basis, as_head(solved[0], basis, problem), 0.0, 1.0, False).requires_grad_(False)


def balancing_weights(starts: Tensor, posterior: Posterior, recipe: Recipe) -> Tensor:
    """[k, ψ]: the weight bridge's coefficients for each of the functionals `starts` [k, θ]."""
    return posterior.dual.influence(starts)[0] if recipe.lam else starts @ _inverse(posterior.dual.system, recipe)


def _inverse(system: System, recipe: Recipe) -> Tensor:
    require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
    return torch.linalg.pinv(system.cross, rtol=recipe.cutoff)
