"""Both bridges in closed form: on fixed features, or on those that networks learned by regression too."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from poml.bases.training_modes import plain_torch
from poml.errors import require
from poml.networks import MLP, Network, ValueBridge, WeightBridge
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Task, are_built_in, require_parts
from poml.solvers.bayes.gaussian import SINGULAR
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.system import System, as_head
from poml.solvers.context import Context
from poml.solvers.features.containers import Features
from poml.solvers.features.learned import with_networks
from poml.solvers.settings import FeatureKind, Form, changed
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import MINIMAX_SETTINGS, Trainer
from poml.validation import NotNegative, Positive


@dataclass(frozen=True, kw_only=True)
class LinearSolver(BaseSolver):
    """Each bridge is linear in the other's adversary features. `lam=0` is the unregularised pseudo-inverse."""

    name = "linear"

    cutoff: Positive = 1e-10  # singular values below this share of the largest are dropped when lam = 0

    @staticmethod
    def like(solver: BaseSolver) -> "LinearSolver":
        """The closed form under another solver's settings."""
        return solver if isinstance(solver, LinearSolver) else LinearSolver(**solver.shared)

    @plain_torch()
    def fit(self, train: Batch, task: Task | None = None) -> Fit:
        train, task = self.with_task(train, task)
        task.context.monitor.advance(len(task.sides))
        return Fit({side: self.bridge(side, train, task.features, task.posterior()) for side in task.sides})

    def bridge(self, side: Side, train: Batch, features: Features, posterior: Posterior) -> nn.Module:
        """A frozen bridge whose last layer is θ̂ or ω̂."""
        basis = features.of(side).basis
        linear = posterior.linear
        if side is VALUE:
            head = as_head(self._value_coefficients(posterior), basis, train)
            return ValueBridge(basis, head, linear.level, 1.0, linear.form).requires_grad_(False)
        nu = linear.starts(train.start_weight[:, None], train)
        head = as_head(self.balancing_weights(nu, posterior)[0], basis, train)
        return WeightBridge(basis, head, 0.0, 1.0, False).requires_grad_(False)

    def balancing_weights(self, starts: Tensor, posterior: Posterior) -> Tensor:
        """The weight bridge's coefficients ω̂ = Gᵀν [k, m], for each ν in `starts` [k, p].

        With λ = 0 they are the pseudo-inverse's solution of Mᵀω = ν.
        """
        if self.lam == 0:
            return starts @ self._pseudo_inverse(posterior.dual.system)
        return posterior.dual.influence(starts).of_moments

    def _value_coefficients(self, posterior: Posterior) -> Tensor:
        """θ̂ [p]: the posterior mean, or with λ = 0 the pseudo-inverse's solution of Mθ = r."""
        fit = posterior.of_value
        if self.lam == 0:
            return self._pseudo_inverse(fit.system) @ fit.system.reward
        return fit.mean

    def _pseudo_inverse(self, system: System) -> Tensor:
        """M⁺ [p, m], without the singular values below `cutoff` times the largest."""
        require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
        return torch.linalg.pinv(system.cross, rtol=self.cutoff)

    @property
    def reads_features(self) -> bool:
        return True

    def unused(self) -> list[str]:
        return super().unused() + (["solver.cutoff"] if self.has_prior and changed(self, "cutoff") else [])


@dataclass(frozen=True, kw_only=True)
class TwoStageSolver(LinearSolver):
    """Plain proximal two-stage least squares: linear in the columns for each action, with no prior."""

    name = "two_stage"

    features: FeatureKind = "linear"
    form: Form = "pi_g"
    lam: NotNegative = 0.0

    def _pseudo_inverse(self, system: System) -> Tensor:
        """(MᵀΣ⁺M)⁺ MᵀΣ⁺ [p, m]. Weighting the moments by Σ⁺ is the first stage."""
        variances, axes = torch.linalg.eigh(system.gram)
        is_kept = variances > self.cutoff * variances[-1]
        whitener = (axes[:, is_kept] / variances[is_kept].sqrt()).T
        return super()._pseudo_inverse(replace(system, cross=whitener @ system.cross)) @ whitener


@dataclass(frozen=True, kw_only=True)
class DeepFeatureSolver(LinearSolver):
    """Warms a network up on each side, freezes it, and solves both last layers in closed form.

    It is the quick choice where nobody watches the training, and the loss is poml's own. `network` reads the
    observation's scaled columns. It also reads the proxy's, unless `weight_network` is given. Of `trainer`, only
    `warm_up` and `warm_up_lr` apply.
    """

    name = "deep_features"

    network: Network = field(default_factory=MLP)
    weight_network: Network | None = None
    trainer: Trainer = field(default_factory=Trainer)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_parts(self.network, self.weight_network, self.trainer)

    def warm_up(self, features: Features, train: Batch, context: Context) -> Features:
        networks = {VALUE: self.network, WEIGHT: self.weight_network}
        return with_networks(features, train, networks, self.trainer, context)

    @property
    def is_built_in(self) -> bool:
        return super().is_built_in and are_built_in(self.network, self.weight_network)

    def unused(self) -> list[str]:
        return super().unused() + [f"trainer.{name}" for name in changed(self.trainer, *MINIMAX_SETTINGS)]
