"""The paper's neural recipe, in the one training loop."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from poml.bases.training_modes import plain_torch
from poml.errors import require
from poml.losses import Loss, po_mql_loss, po_mwl_loss
from poml.networks import MLP, Network
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Task, are_built_in, require_parts
from poml.solvers.settings import Form, changed
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.batches import AnchoredBatches, Batches, independent_batches, minibatches_of
from poml.solvers.training.minimax import minimax
from poml.solvers.training.objectives import Objective, require_losses
from poml.solvers.training.plain import exact_adversary, plain_bridge, plain_objective
from poml.solvers.training.trainer import WARM_UP_SETTINGS, Trainer

STEPS = 10_000
POINTS = 100  # of the curves
AVERAGED = 10  # each bridge is its mean over so many last points
BATCH_SIZE = 500  # transitions
START_BATCH_SIZE = 200  # first observations
BANDWIDTHS = {VALUE: 0.2, WEIGHT: 0.5}  # of each bridge's adversary, as multiples of `kernel.bandwidth`


@dataclass(frozen=True, kw_only=True)
class PaperSolver(BaseSolver):
    """Plain networks against the exact RKHS adversary, with no prior, no fixed features and no warm-up.

    The defaults are the paper's: two ReLU layers of 256, b_V = π·g, positive weights, and 10,000 steps of Adam on two
    independent batches of 500. Each bridge is the mean of its last 10 points, which are 100 steps apart. The two
    adversaries' bandwidths are 0.2 and 0.5 times `kernel.bandwidth`, unless the kernel sets each by itself.
    """

    name = "paper"

    network: Network = field(default_factory=lambda: MLP(256, 2, "relu"))
    weight_network: Network | None = None
    trainer: Trainer = field(default_factory=Trainer)
    form: Form = "pi_g"
    intercept: bool = False
    positive_weights: bool = True
    value_loss: Loss = po_mql_loss
    weight_loss: Loss = po_mwl_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        require_parts(self.network, self.weight_network, self.trainer)
        require_losses(self.value_loss, self.weight_loss)
        require(not self.trainer.full_batch, "The paper's recipe trains on minibatches, which L-BFGS cannot.")
        refused = changed(self, "features", "n_features", "lam", "mu", "ridge", "weight_penalty")
        require(
            not refused,
            f"solver.{', solver.'.join(refused)} cannot act on the paper's recipe, which has no prior and no fixed "
            "features. Leave that out, or use solver=neural.",
        )

    @plain_torch()
    def fit(self, train: Batch, task: Task | None = None) -> Fit:
        train, task = self.with_task(train, task)
        objectives = [self._objective(side, train, task) for side in task.sides]
        return Fit(*minimax(objectives, self.full_trainer, task.context, task.callback))

    def _objective(self, side: Side, train: Batch, task: Task) -> Objective:
        networks = {VALUE: self.network, WEIGHT: self.weight_network}
        bridge = plain_bridge(side, train, task, networks, self, self.positive_weights)
        kernel = replace(self.kernel, bandwidth=BANDWIDTHS[side] * self.kernel.bandwidth)
        adversary = exact_adversary(side, train, task.features, kernel, self.form_for(train))
        loss = self.value_loss if side is VALUE else self.weight_loss
        batches: Batches = independent_batches(train, self.full_trainer, loss)
        if self.trainer.anchor:
            batches = AnchoredBatches(minibatches_of(train, self.full_trainer, task.context))
        return plain_objective(side, train, bridge, loss, adversary, batches)

    @cached_property
    def full_trainer(self) -> Trainer:
        """The trainer, with the paper's settings in place of those that are left open."""
        trainer = self.trainer
        steps = trainer.steps or STEPS
        return replace(
            trainer,
            steps=steps,
            schedule=trainer.schedule or (None if trainer.scheduler else "constant"),
            eval_every=trainer.eval_every or max(1, steps // POINTS),
            average_last=AVERAGED if trainer.average_last is None else trainer.average_last,
            start_batch_size=trainer.start_batch_size or START_BATCH_SIZE,
            batch_size=trainer.batch_size or BATCH_SIZE,
        )

    @property
    def has_prior(self) -> bool:
        return False

    @property
    def trains(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        has_pomls_losses = (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss)
        return super().is_built_in and has_pomls_losses and are_built_in(self.network, self.weight_network)

    def unused(self) -> list[str]:
        return [f"trainer.{name}" for name in changed(self.trainer, *WARM_UP_SETTINGS)]

    def to_dict(self, transitions: int) -> dict[str, Any]:
        return super().to_dict(transitions) | {"trainer": self.full_trainer.to_dict()}
