"""Bridges with a network inside, trained by their minimax losses against closed-form adversaries.

This file chooses the parts, and training/minimax.py has the loop that trains them. A bridge takes one of two paths:

    under the prior   the default: the warm-up's features, a feature adversary, and the prior as a penalty
    plain network     the paper's: a new network alone, with no warm-up and no penalty
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from torch import Tensor, nn

from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.anchoring import Minibatches
from poml.bases.modules import Learned
from poml.errors import require, require_choice
from poml.losses import Adversary, Loss, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch, Pair
from poml.sampling.subsets import normalised, subsample
from poml.sampling.summaries import reward_spread
from poml.solvers.base import Fit, Fitting, Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.deep_features import WithNetworks
from poml.solvers.features.containers import Encoding
from poml.solvers.features.hidden_layers import hidden_layers
from poml.solvers.linear import closed_form
from poml.solvers.monitor import Context, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.training.batches import (
    INDEPENDENT_BATCH,
    AnchoredBatches,
    Batches,
    IndependentBatches,
    anchored_batch_size,
)
from poml.solvers.training.history import History
from poml.solvers.training.minimax import minimax
from poml.solvers.training.objectives import Objective, gradients_left
from poml.solvers.training.optimizers import build_scheduler, trial_optimizer
from poml.solvers.training.penalties import under_the_prior
from poml.solvers.training.trainer import LONG_LOG, ResolvedTrainer, resolved

AdversaryFactory = Callable[[nn.Module, Batch, str], Adversary]
BANDWIDTH_ROWS = 300  # behind the exact adversary's bandwidth
KEPT_BYTES = 64e6  # the most that a fold's kept minibatches may take
NUMBERS_PER_TRANSITION = 12  # that a minibatch holds beside its matrices
LOWERED_RATE = (
    "Training diverged or stalled, so it went back and lowered its learning rate. A lower trainer.lr is quicker."
)
NOT_ANCHORED = (
    "Your adversary is not anchored, as it would read over trainer.max_rows transitions in every step. So training "
    "is noisy. Set trainer.anchor=true if it can afford that, or give a FeatureAdversary."
)


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(WithNetworks):
    """Warms a network up on each side, and then trains every layer of each bridge by its minimax loss.

    `network` reads the observation's scaled columns. It also reads the proxy's, unless `weight_network` is given.
    `adversary` may be your own: a callable of (features, data, "value" or "weight") that returns one. `value_loss`
    and `weight_loss` have the signature of those in `poml.losses`.
    """

    name = "neural"

    adversary: str | AdversaryFactory = "features"
    solve_last_layer: bool | None = None  # True replaces the trained last layers by their closed forms
    positive_weights: bool = False  # the paper's weight bridge, which is normalised in each batch
    value_loss: Loss = po_mql_loss
    weight_loss: Loss = po_mwl_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.adversary):
            require_choice("solver.adversary", self.adversary, ("features", "exact"))
        for name in ("value_loss", "weight_loss"):
            require(callable(getattr(self, name)), f"solver.{name} must be a function of (bridge, pair, adversary).")
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )
        trainer = self.resolved_trainer
        require(
            not (trainer.full_batch and self.adversary == "exact"),
            "L-BFGS takes all rows in each step, which the exact adversary cannot afford. Choose another optimizer, "
            "or leave solver.adversary at features.",
        )
        # A trial build refuses now what could not train.
        optimizer = trial_optimizer(trainer.optimizer, trainer.lr)
        build_scheduler(optimizer, trainer.scheduler, trainer.schedule, trainer.steps)

    @cached_property
    def resolved_trainer(self) -> ResolvedTrainer:
        """The trainer's settings with nothing left open."""
        has_plain_network = any(self._is_plain_network(side) for side in SIDES)
        return resolved(self.trainer, preconditioned=not has_plain_network)

    @property
    def is_fixed_recipe(self) -> bool:
        return super().is_fixed_recipe or self.adversary == "exact"

    @property
    def trains(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        built_in_losses = (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss)
        return super().is_built_in and built_in_losses and isinstance(self.adversary, str)

    def recipe(self, transitions: int) -> Recipe:
        trainer = self.resolved_trainer
        if transitions > LONG_LOG and self.trainer.eval_every is None and not trainer.average_last:
            trainer = replace(trainer, eval_every=2 * trainer.eval_every)
        return replace(super().recipe(transitions), trainer=trainer, solve_last_layer=bool(self.solve_last_layer))

    def warm_up(self, encoding: Encoding, train: Batch, context: Context) -> Encoding:
        return encoding if self.is_fixed_recipe else super().warm_up(encoding, train, context)

    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        objectives = self.objectives(tasks, encoding, recipe, context)
        assert recipe.trainer is not None
        history = yield from minimax(objectives, recipe.trainer, context, watch)
        bridges = history.bridges()
        if self.solve_last_layer:
            bridges = {task.side: _solved(task, bridges, encoding, recipe) for task in tasks}
        return self._fits(tasks, objectives, bridges, history)

    def objectives(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context
    ) -> list[Objective]:
        """A new bridge for each task, and what it minimises."""
        # Two bridges of the same problem share their minibatches, and their held-out halves.
        minibatches_of = cache(partial(self._minibatches, context=context))
        halves_of = cache(_halves)
        objectives = []
        for task in tasks:
            own_adversary = self._own_adversary(task, encoding, context)
            batches = self._batches(task, own_adversary, minibatches_of)
            if self._is_plain_network(task.side):
                objective = self._plain_objective(task, encoding, recipe, batches, context)
            else:
                objective = self._objective_under_the_prior(task, encoding, batches)
            if own_adversary is not None:
                objective = objective.against(own_adversary)
            if task.held_out and len(task.held_out.start):  # late in a horizon, a fold may hold no episode
                objective = replace(objective, held_out=halves_of(task.held_out))
            objectives.append(objective)
        return objectives

    def bandwidth(self, side: Side, points: Tensor) -> float:
        """The bandwidth of a bridge's exact adversary, from a sample of that adversary's scaled points."""
        return self.kernel.width(side, points)

    def _is_plain_network(self, side: Side) -> bool:
        """Whether a bridge takes the paper's path. Positive weights do, as they are not linear in their last layer."""
        return self.is_fixed_recipe or (side is WEIGHT and self.positive_weights)

    def _objective_under_the_prior(self, task: Task, encoding: Encoding, batches: Batches) -> Objective:
        """poml's path. The bridge trains on from the warm-up's network, which the other's adversary keeps frozen."""
        warmed_up = encoding.of(task.side).basis
        basis = warmed_up.with_last_map(_trainable_copy(warmed_up.maps[-1]))
        tests = encoding.against(task.side).basis
        loss, is_own = self._loss(task.side), callable(self.adversary)
        return under_the_prior(
            task.side, task.problem, basis, tests, loss, task.posterior(), batches, warmed_up, is_own
        )

    def _plain_objective(
        self, task: Task, encoding: Encoding, recipe: Recipe, batches: Batches, context: Context
    ) -> Objective:
        """The paper's path. The bridge is a new network, and it minimises its minimax loss alone."""
        side = task.side
        data = task.problem
        form = recipe.form_for(data)
        bridge = self._plain_network(side, data, encoding.of(side).scaler, form, context)
        adversary: Adversary
        if self.adversary == "exact":
            adversary = self._exact_adversary(side, data, encoding, form)
        else:
            adversary = FeatureAdversary(encoding.against(side).basis, None, form)
        unit = reward_spread(data) ** 2 if side is VALUE else 1.0
        return Objective(side, data, bridge, self._loss(side), adversary, unit, batches)

    def _plain_network(self, side: Side, data: Batch, scaler: nn.Module, form: str, context: Context) -> Bridge:
        """A bridge that is an untrained network of the scaled columns, with no fixed features."""
        columns = data.observation if side is VALUE else data.proxy
        trial_rows = scaler(columns[:2])
        hidden = hidden_layers(self.networks, side, trial_rows, context.within(SIDES.index(side)))
        if side is WEIGHT:
            return WeightBridge.for_data(data, lambda _: hidden.network, scaler=scaler, positive=self.positive_weights)
        return ValueBridge.for_data(data, lambda _: hidden.network, scaler=scaler, form=form, centred=self.intercept)

    def _loss(self, side: Side) -> Loss:
        return self.value_loss if side is VALUE else self.weight_loss

    def _exact_adversary(self, side: Side, data: Batch, encoding: Encoding, form: str) -> ExactAdversary:
        """The paper's adversary: the unit ball of the kernel's function space, on the other side's columns."""
        inputs = encoding.against(side)
        columns = data.proxy if side is VALUE else data.observation
        points = columns[subsample(data, BANDWIDTH_ROWS).row]
        bandwidth = self.bandwidth(side, inputs.basis.scaler(points))
        return ExactAdversary(inputs.basis.scaler, inputs.kernel, bandwidth, form, data.action_features)

    def _own_adversary(self, task: Task, encoding: Encoding, context: Context) -> Adversary | None:
        """The adversary that the user's factory builds for a task, or None if there is no such factory."""
        if not callable(self.adversary):
            return None
        with context.seeded(f"{task.side} adversary", task.problem.reward.device):
            adversary = self.adversary(encoding.against(task.side).basis, task.problem, str(task.side))
        if isinstance(adversary, nn.Module):
            require(
                not any(parameter.requires_grad for parameter in adversary.parameters()),
                "Your adversary has trainable parameters, but poml trains only against closed forms. Fit and freeze "
                "them when you build it, or write the loop yourself.",
            )
        return adversary

    def _batches(
        self, task: Task, own_adversary: Adversary | None, minibatches_of: Callable[[Batch], Minibatches]
    ) -> Batches:
        """Anchored minibatches, or else the paper's two independent batches."""
        if self._is_anchored(task, own_adversary):
            return AnchoredBatches(minibatches_of(task.problem))
        trainer = self.resolved_trainer
        size = trainer.batch_size or INDEPENDENT_BATCH
        needs_starts = self._loss(task.side) is not po_mql_loss
        return IndependentBatches(task.problem, size, trainer.start_batch_size, needs_starts)

    def _is_anchored(self, task: Task, own_adversary: Adversary | None) -> bool:
        trainer = self.resolved_trainer
        if trainer.full_batch:
            return True
        if trainer.anchor is not None:
            return trainer.anchor
        if own_adversary is not None and type(own_adversary) is not FeatureAdversary:
            return len(task.problem) <= trainer.max_rows  # it would read all rows in every step
        if task.side is WEIGHT and self.positive_weights:  # they are normalised in each batch
            return False
        return self.adversary != "exact"

    def _minibatches(self, data: Batch, context: Context) -> Minibatches:
        """Deals the data into minibatches. They are kept between steps if they take little memory."""
        columns = data.observation.shape[1] + 2 * data.proxy.shape[1] + data.actions + NUMBERS_PER_TRANSITION
        size_in_bytes = 8 * len(data) * columns
        keep = self.resolved_trainer.full_batch or size_in_bytes <= KEPT_BYTES
        batch_size = anchored_batch_size(self.resolved_trainer, len(data))
        return Minibatches(data, batch_size, context.generator("minibatches"), keep)

    def _fits(
        self, tasks: Sequence[Task], objectives: Sequence[Objective], bridges: dict[Side, nn.Module], history: History
    ) -> dict[Side, Fit]:
        """Each trained bridge, with the evidence on whether its training converged."""
        measured = [objective for objective in objectives if objective.is_measurable]
        if self.solve_last_layer:
            gradients = dict.fromkeys(SIDES, 0.0)
        else:
            gradients = history.legs.gradients or gradients_left(measured)
        expects_an_anchor = callable(self.adversary) and self.trainer.anchor is None and not self.positive_weights

        fits = {}
        for task, objective in zip(tasks, objectives, strict=True):
            fit = Fit(bridges[task.side], task.posterior, history.step)
            if objective in measured:
                fit = replace(fit, gradient_left=gradients[task.side], diverged=history.diverged(objective))
            if expects_an_anchor and isinstance(objective.batches, IndependentBatches):
                fit = replace(fit, note=NOT_ANCHORED)
            if history.legs.lowered_rate is not None:
                fit = replace(fit, note=LOWERED_RATE)
            fits[task.side] = fit
        return fits


def _halves(held_out: Batch) -> Pair:
    """Two independent halves of the held-out data. The product of their moments is an unbiased loss."""
    first, second = normalised(held_out).split(2)
    return Pair(first.compact(), second.compact())


def _trainable_copy(warmed_up: nn.Module) -> nn.Module:
    """A copy of the warm-up's features, whose network trains."""
    features = copy.deepcopy(warmed_up)
    learned = next(part for part in features.modules() if isinstance(part, Learned))
    learned.thaw()
    return features


def _solved(task: Task, bridges: dict[Side, nn.Module], encoding: Encoding, recipe: Recipe) -> nn.Module:
    """A task's bridge in closed form, on the features that training left."""
    bases = {}
    for side, bridge in bridges.items():
        members = [part for part in bridge.modules() if isinstance(part, Bridge)]  # several, if it is a mean
        bases[side] = members[-1].basis
    encoding = encoding.with_bases(bases)
    posterior = Posterior.of(task.posterior().linear.problem, encoding, recipe)
    return closed_form(task.side, task.problem, encoding, posterior, recipe)
