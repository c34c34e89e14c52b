"""Bridges with a network inside, trained by their minimax losses against closed-form adversaries.

This file chooses the parts, and training/minimax.py has the loop that trains them. A bridge takes one of two paths:

    under the prior   the default: the warm-up's features, a feature adversary, and the prior as a penalty
    plain network     the paper's: a new network alone, with no warm-up and no penalty
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Literal

from torch import nn

from poml.adversaries import FeatureAdversary
from poml.anchoring import Minibatches
from poml.bases.training_modes import plain_torch
from poml.errors import require
from poml.losses import Adversary, Loss, po_mql_loss, po_mwl_loss
from poml.networks import MLP, Bridge, Network
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fit, Task, are_built_in, require_parts
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.callback import Convergence
from poml.solvers.closed_form import DeepFeatureSolver, LinearSolver
from poml.solvers.context import Context
from poml.solvers.features.containers import Features
from poml.solvers.features.learned import trainable, with_networks
from poml.solvers.settings import changed
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.training.batches import (
    AnchoredBatches,
    Batches,
    IndependentBatches,
    independent_batches,
    minibatches_of,
)
from poml.solvers.training.minimax import minimax
from poml.solvers.training.objectives import Objective, require_losses
from poml.solvers.training.penalties import under_the_prior
from poml.solvers.training.plain import exact_adversary, plain_bridge, plain_objective
from poml.solvers.training.trainer import SLOW_STEPS, WARM_UP_SETTINGS, Trainer

AdversaryFactory = Callable[[nn.Module, Batch, str], Adversary]
NOT_ANCHORED = (
    "Your adversary is not anchored, as it would read over trainer.max_rows transitions in every step. So training "
    "is noisy. Set trainer.anchor=true if it can afford that, or give a FeatureAdversary."
)


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(BaseSolver):
    """Warms a network up on each side, and then trains every layer of each bridge by its minimax loss.

    `network` reads the observation's scaled columns. It also reads the proxy's, unless `weight_network` is given.
    `adversary` may be your own: a callable of (features, data, "value" or "weight") that returns one. `value_loss`
    and `weight_loss` have the signature of those in `poml.losses`.
    """

    name = "neural"

    network: Network = field(default_factory=MLP)
    weight_network: Network | None = None
    trainer: Trainer = field(default_factory=Trainer)
    adversary: Literal["features", "exact"] | AdversaryFactory = "features"
    solve_last_layer: bool | None = None  # True replaces the trained last layers by their closed forms
    positive_weights: bool = False  # the paper's weight bridge, which is normalised in each batch
    value_loss: Loss = po_mql_loss
    weight_loss: Loss = po_mwl_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        require_parts(self.network, self.weight_network, self.trainer)
        require_losses(self.value_loss, self.weight_loss)
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )
        require(
            not (self.trainer.full_batch and self.adversary == "exact"),
            "L-BFGS takes all rows in each step, which the exact adversary cannot afford. Choose another optimizer, "
            "or leave solver.adversary at features.",
        )

    def warm_up(self, features: Features, train: Batch, context: Context) -> Features:
        return with_networks(features, train, self._networks, self.trainer, context) if self.has_prior else features

    @plain_torch()
    def fit(self, train: Batch, task: Task | None = None) -> Fit:
        """Fits both bridges, and returns them as `value, weight`. Only poml's own folds pass a `task`."""
        train, task = self.with_task(train, task)
        objectives = self.objectives(train, task)
        bridges, convergence = minimax(objectives, self.full_trainer, task.context, task.callback)
        if self.solve_last_layer:
            solved = Convergence(convergence.steps, gradient_left=0.0, is_measured=True)
            return Fit(self._with_solved_last_layers(bridges, train, task), solved)
        expects_an_anchor = callable(self.adversary) and self.trainer.anchor is None and not self.positive_weights
        if expects_an_anchor and any(isinstance(each.batches, IndependentBatches) for each in objectives):
            convergence = replace(convergence, note=NOT_ANCHORED)
        return Fit(bridges, convergence)

    def objectives(self, train: Batch, task: Task) -> list[Objective]:
        """A new bridge for each side, and what it minimises."""
        minibatches = cache(partial(minibatches_of, train, self.trainer, task.context))  # both bridges share them
        objectives = []
        for side in task.sides:
            own_adversary = self._own_adversary(side, train, task)
            batches = self._batches(side, train, own_adversary, minibatches)
            if self._is_plain_network(side):
                objective = self._plain_objective(side, train, task, batches)
            else:  # it trains on from the warm-up's network, which the other bridge's adversary keeps frozen
                warmed_up, tests = task.features.of(side).basis, task.features.against(side).basis
                loss, is_own = self._loss(side), own_adversary is not None
                objective = under_the_prior(
                    side, train, trainable(warmed_up), tests, loss, task.posterior(), batches, warmed_up, is_own
                )
            objectives.append(objective if own_adversary is None else objective.against(own_adversary))
        return objectives

    def _plain_objective(self, side: Side, train: Batch, task: Task, batches: Batches) -> Objective:
        """The paper's path. The bridge is a new network, and it minimises its minimax loss alone."""
        bridge = plain_bridge(side, train, task, self._networks, self, self.positive_weights)
        adversary: Adversary = FeatureAdversary(task.features.against(side).basis, None, self.form_for(train))
        if self.adversary == "exact":
            adversary = exact_adversary(side, train, task.features, self.kernel, self.form_for(train))
        return plain_objective(side, train, bridge, self._loss(side), adversary, batches)

    def _own_adversary(self, side: Side, train: Batch, task: Task) -> Adversary | None:
        """The adversary that the user's factory builds, or None if there is no such factory."""
        if not callable(self.adversary):
            return None
        with task.context.seeded(f"{side} adversary", train.reward.device):
            adversary = self.adversary(task.features.against(side).basis, train, str(side))
        if isinstance(adversary, nn.Module):
            require(
                not any(parameter.requires_grad for parameter in adversary.parameters()),
                "Your adversary has trainable parameters, but poml trains only against closed forms. Fit and freeze "
                "them when you build it, or write the loop yourself.",
            )
        return adversary

    def _batches(
        self, side: Side, train: Batch, own_adversary: Adversary | None, minibatches: Callable[[], Minibatches]
    ) -> Batches:
        """Anchored minibatches, or else the paper's two independent batches."""
        if self.trainer.full_batch:
            is_anchored = True
        elif self.trainer.anchor is not None:
            is_anchored = self.trainer.anchor
        elif own_adversary is not None and type(own_adversary) is not FeatureAdversary:
            is_anchored = len(train) <= self.trainer.max_rows  # it would read all rows in every step
        else:  # positive weights are normalised in each batch
            is_anchored = self.adversary != "exact" and not (side is WEIGHT and self.positive_weights)
        if is_anchored:
            return AnchoredBatches(minibatches())
        return independent_batches(train, self.trainer, self._loss(side))

    def _with_solved_last_layers(self, bridges: dict[Side, nn.Module], train: Batch, task: Task) -> dict[Side, Any]:
        """The bridges in closed form, on the features that training left."""
        bases = {}
        for side, bridge in bridges.items():
            members = [part for part in bridge.modules() if isinstance(part, Bridge)]  # several, if it is a mean
            bases[side] = members[-1].basis
        features = task.features.with_bases(bases)
        posterior = Posterior.of(task.posterior().linear.problem, features, self)
        return {side: LinearSolver.like(self).bridge(side, train, features, posterior) for side in bridges}

    def _is_plain_network(self, side: Side) -> bool:
        """Whether a bridge takes the paper's path. Positive weights do, as they are not linear in their last layer."""
        return not self.has_prior or (side is WEIGHT and self.positive_weights)

    def _loss(self, side: Side) -> Loss:
        return self.value_loss if side is VALUE else self.weight_loss

    @property
    def _networks(self) -> dict[Side, Network | None]:
        return {VALUE: self.network, WEIGHT: self.weight_network}

    @cached_property
    def full_trainer(self) -> Trainer:
        """The trainer. A plain network has no preconditioner, so by default it takes many steps."""
        trainer = self.trainer
        if trainer.steps is None and not trainer.full_batch and any(map(self._is_plain_network, SIDES)):
            return replace(trainer, steps=SLOW_STEPS)
        return trainer

    @property
    def has_prior(self) -> bool:
        return self.lam > 0 and self.adversary != "exact"

    @property
    def for_baselines(self) -> BaseSolver:
        """Nobody watches them train, so they take the closed form that poml's own losses would converge to."""
        if not self.reads_features:
            return self
        return DeepFeatureSolver(
            **self.shared, network=self.network, weight_network=self.weight_network, trainer=self.trainer
        )

    @property
    def reads_features(self) -> bool:
        return self._has_pomls_game and not any(map(self._is_plain_network, SIDES))

    @property
    def trains(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        return super().is_built_in and self._has_pomls_game and are_built_in(self.network, self.weight_network)

    @property
    def _has_pomls_game(self) -> bool:
        """Whether neither a loss nor the adversary is the user's own."""
        return (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss) and isinstance(self.adversary, str)

    @property
    def has_kernel(self) -> bool:
        return super().has_kernel or self.adversary == "exact"

    def unused(self) -> list[str]:
        names = [] if callable(self.adversary) else ["max_rows"]
        if self.trainer.warm_up == 0:
            names.append("warm_up_lr")
        elif not self.has_prior:
            names += WARM_UP_SETTINGS
        if self.trainer.anchor or (self.trainer.anchor is None and self.reads_features):
            names.append("start_batch_size")
        return super().unused() + [f"trainer.{name}" for name in changed(self.trainer, *names)]

    def to_dict(self, transitions: int) -> dict[str, Any]:
        own = {"solve_last_layer": bool(self.solve_last_layer), "trainer": self.full_trainer.to_dict()}
        return super().to_dict(transitions) | own
