"""Both bridges in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.errors import require, require_positive
from poml.networks import ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Fitting, Task
from poml.solvers.bayes.gaussian import SINGULAR
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import System, as_head
from poml.solvers.features.containers import Encoding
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
    """Solves each task's bridge, for a solver's `fit_tasks`."""
    yield from ()  # nothing trains, so there is no point to pause at
    context.monitor.advance(len(tasks))
    fits = {}
    for task in tasks:
        bridge = closed_form(task.side, task.problem, encoding, task.posterior(), recipe)
        fits[task.side] = Fit(bridge, task.posterior)
    return fits


def closed_form(side: Side, problem: Batch, encoding: Encoding, posterior: Posterior, recipe: Recipe) -> nn.Module:
    """A frozen bridge over the encoding's features, whose last layer is θ̂ or ω̂."""
    basis = encoding.of(side).basis
    linear = posterior.linear
    if side is VALUE:
        head = as_head(_value_coefficients(posterior, recipe), basis, problem)
        return ValueBridge(basis, head, linear.level, 1.0, linear.form).requires_grad_(False)
    nu = linear.starts(problem.start_weight[:, None], problem)
    head = as_head(balancing_weights(nu, posterior, recipe)[0], basis, problem)
    return WeightBridge(basis, head, 0.0, 1.0, False).requires_grad_(False)


def _value_coefficients(posterior: Posterior, recipe: Recipe) -> Tensor:
    """θ̂ [p]: the posterior mean, or with λ = 0 the pseudo-inverse's solution of Mθ = r."""
    fit = posterior.of_value
    if recipe.lam == 0:
        return _pseudo_inverse(fit.system, recipe.cutoff) @ fit.system.reward
    return fit.mean


def balancing_weights(starts: Tensor, posterior: Posterior, recipe: Recipe) -> Tensor:
    """The weight bridge's coefficients ω̂ = Gᵀν [k, m], for each ν in `starts` [k, p].

    With λ = 0 they are the pseudo-inverse's solution of Mᵀω = ν.
    """
    if recipe.lam == 0:
        return starts @ _pseudo_inverse(posterior.dual.system, recipe.cutoff)
    return posterior.dual.influence(starts).of_moments


def _pseudo_inverse(system: System, cutoff: float) -> Tensor:
    """M⁺ [p, m], without the singular values below `cutoff` times the largest."""
    require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
    return torch.linalg.pinv(system.cross, rtol=cutoff)
