"""Bridges with a network inside, trained by their minimax losses against closed-form adversaries.

This file chooses the parts: bridges, adversaries, penalties and batches. `minimax.py` has the loop that trains them.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from torch import Tensor, nn

from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.anchoring import Minibatches
from poml.bases.features import Learned
from poml.errors import require, require_choice
from poml.losses import Adversary, Loss, po_mql_loss, po_mwl_loss
from poml.networks import Bridge, ValueBridge, WeightBridge
from poml.sampling import Batch, Pair
from poml.sampling.subsets import normalised, subsample
from poml.sampling.summaries import reward_spread
from poml.solvers.base import Fit, Fitting, Task
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.deep_features import WithNetworks
from poml.solvers.features.encoding import Encoding, fit_encoding
from poml.solvers.features.learned import hidden_layers
from poml.solvers.linear import closed_form
from poml.solvers.monitor import Context, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.training.batches import AnchoredBatches, IndependentBatches
from poml.solvers.training.minimax import minimax
from poml.solvers.training.objectives import Objective, gradients_left
from poml.solvers.training.penalties import under_the_prior
from poml.solvers.training.trainer import Plan

AdversaryFactory = Callable[[nn.Module, Batch, str], Adversary]
BANDWIDTH_ROWS = 300
KEPT_BYTES = 64e6  # the most that a fold's kept minibatches may take
NUMBERS_PER_TRANSITION = 12  # that a minibatch holds beside its matrices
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
        require_choice("solver.solve_last_layer", self.solve_last_layer, (None, True, False))
        for name in ("value_loss", "weight_loss"):
            require(callable(getattr(self, name)), f"solver.{name} must be a function of (bridge, pair, adversary).")
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )
        require(
            not (self.plan.full_batch and self.adversary == "exact"),
            "L-BFGS takes all rows in each step, which the exact adversary cannot afford. Choose another optimizer, "
            "or leave solver.adversary at features.",
        )
        self.plan.check()

    @cached_property
    def plan(self) -> Plan:
        """The trainer's settings with nothing left open."""
        return self.trainer.plan(preconditioned=not (self.is_the_papers or self.positive_weights))

    @property
    def is_the_papers(self) -> bool:
        return super().is_the_papers or self.adversary == "exact"

    @property
    def trains(self) -> bool:
        return True

    @property
    def is_built_in(self) -> bool:
        built_in_losses = (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss)
        return super().is_built_in and built_in_losses and isinstance(self.adversary, str)

    def notes(self) -> list[str]:
        return super().notes() + self.trainer.notes()

    def recipe(self, transitions: int) -> Recipe:
        return replace(super().recipe(transitions), plan=self.plan, solve_last_layer=bool(self.solve_last_layer))

    def encode(self, train: Batch, recipe: Recipe, context: Context) -> Encoding:
        if self.is_the_papers:  # it has no warm-up
            return fit_encoding(train, recipe, context)
        return super().encode(train, recipe, context)

    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        objectives = self.objectives(tasks, encoding, recipe, context)
        history = yield from minimax(objectives, self.plan, context, watch)
        bridges = history.bridges()
        if self.solve_last_layer:
            bridges = {task.side: _solved(task, bridges, encoding, recipe) for task in tasks}
        # Nothing reports on a fit that is not watched.
        measured = [objective for objective in objectives if objective.is_measurable and tasks[0].held_out is not None]
        left = dict.fromkeys(SIDES, 0.0) if self.solve_last_layer else gradients_left(measured)
        fits = {}
        for task, objective in zip(tasks, objectives, strict=True):
            fit = Fit(bridges[task.side], task.posterior, history.step)
            if objective in measured:
                fit = replace(fit, gradient_left=left[task.side], diverged=history.diverged(objective))
            expects_an_anchor = callable(self.adversary) and self.trainer.anchor is None and not self.positive_weights
            if expects_an_anchor and isinstance(objective.batches, IndependentBatches):
                fit = replace(fit, note=NOT_ANCHORED)
            fits[task.side] = fit
        return fits

    def objectives(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context
    ) -> list[Objective]:
        """A new bridge for each task, and what it minimises."""
        minibatches_of = cache(partial(self._minibatches, context=context))
        halves_of = cache(_halves)
        objectives = []
        for task in tasks:
            objective = self._objective(task, encoding, recipe, minibatches_of, context)
            if task.held_out and len(task.held_out.start):  # late in a horizon, a fold may hold no episode
                objective = replace(objective, held_out=halves_of(task.held_out))
            objectives.append(objective)
        return objectives

    def bandwidth(self, side: Side, points: Tensor) -> float:
        """Of the exact adversary of a bridge, for a sample of its scaled points."""
        return self.kernel.width(side, points)

    def _objective(
        self,
        task: Task,
        encoding: Encoding,
        recipe: Recipe,
        minibatches_of: Callable[[Batch], Minibatches],
        context: Context,
    ) -> Objective:
        side, data, form = task.side, task.problem, recipe.form_for(task.problem)
        loss = self.value_loss if side is VALUE else self.weight_loss
        tests = encoding.against(side).basis
        own_adversary = self._own_adversary(side, tests, data, context)
        positive = side is WEIGHT and self.positive_weights

        batches: AnchoredBatches | IndependentBatches
        if self._anchors(data, own_adversary, positive):
            batches = AnchoredBatches(minibatches_of(data))
        else:
            size = self.plan.batch_size(len(data), anchored=False)
            batches = IndependentBatches(data, size, self.plan.trainer.start_batch_size, loss is not po_mql_loss)

        if self.is_the_papers or positive:
            bridge = self._network_alone(side, data, encoding.of(side).scaler, form, context)
            adversary: Adversary = FeatureAdversary(tests, None, form)
            if self.adversary == "exact":
                adversary = self._exact_adversary(side, data, encoding, form)
            unit = reward_spread(data) ** 2 if side is VALUE else 1.0
            objective = Objective(side, data, bridge, loss, adversary, unit, batches)
        else:
            warmed_up = encoding.of(side).basis
            basis = warmed_up.with_last_map(_trainable_copy(warmed_up.maps[-1]))
            objective = under_the_prior(side, data, basis, tests, loss, task.posterior(), batches)
        return objective if own_adversary is None else objective.against(own_adversary)

    def _minibatches(self, data: Batch, context: Context) -> Minibatches:
        columns = data.observation.shape[1] + 2 * data.proxy.shape[1] + data.actions + NUMBERS_PER_TRANSITION
        size = 8 * len(data) * columns
        keep = self.plan.full_batch or size <= KEPT_BYTES
        return Minibatches(data, self.plan.batch_size(len(data)), context.generator("minibatches"), keep)

    def _anchors(self, data: Batch, own_adversary: Adversary | None, positive: bool) -> bool:
        if self.plan.full_batch:
            return True
        if self.trainer.anchor is not None:
            return self.trainer.anchor
        if own_adversary is not None and type(own_adversary) is not FeatureAdversary:
            return len(data) <= self.trainer.max_rows  # it would read all rows in every step
        return not (positive or self.adversary == "exact")

    def _own_adversary(self, side: Side, tests: nn.Module, data: Batch, context: Context) -> Adversary | None:
        if not callable(self.adversary):
            return None
        with context.seeded(f"{side} adversary", data.reward.device):
            adversary = self.adversary(tests, data, str(side))
        require(
            not (isinstance(adversary, nn.Module) and any(each.requires_grad for each in adversary.parameters())),
            "Your adversary has trainable parameters, but poml trains only against closed forms. Fit and freeze "
            "them when you build it, or write the loop yourself.",
        )
        return adversary

    def _exact_adversary(self, side: Side, data: Batch, encoding: Encoding, form: str) -> ExactAdversary:
        inputs = encoding.against(side)
        points = (data.proxy if side is VALUE else data.observation)[subsample(data, BANDWIDTH_ROWS).row]
        bandwidth = self.bandwidth(side, inputs.basis.scaler(points))
        return ExactAdversary(inputs.basis.scaler, inputs.kernel, bandwidth, form, data.action_features)

    def _network_alone(self, side: Side, data: Batch, scaler: nn.Module, form: str, context: Context) -> Bridge:
        """As in the paper: with no fixed features, no warm-up and no prior."""
        rows = scaler((data.observation if side is VALUE else data.proxy)[:2])
        hidden = hidden_layers(self.networks, side, rows, context.within(SIDES.index(side)))
        if side is WEIGHT:
            return WeightBridge.for_data(data, lambda _: hidden.network, scaler=scaler, positive=self.positive_weights)
        return ValueBridge.for_data(data, lambda _: hidden.network, scaler=scaler, form=form, centred=self.intercept)


def _halves(held_out: Batch) -> Pair:
    first, second = normalised(held_out).split(2)
    return Pair(first.compact(), second.compact())


def _trainable_copy(warmed_up: nn.Module) -> nn.Module:
    """The adversary keeps the network as the warm-up left it, and the bridge trains on from there."""
    features = copy.deepcopy(warmed_up)
    next(part for part in features.modules() if isinstance(part, Learned)).thaw()
    return features


def _solved(task: Task, bridges: dict[Side, nn.Module], encoding: Encoding, recipe: Recipe) -> nn.Module:
    """The closed form, on the features that training left."""
    last = {
        side: [part for part in bridge.modules() if isinstance(part, Bridge)][-1] for side, bridge in bridges.items()
    }
    encoding = encoding.with_bases({side: bridge.basis for side, bridge in last.items()})
    posterior = Posterior.of(task.posterior().linear.problem, encoding, recipe)
    return closed_form(task.side, task.problem, encoding, posterior, recipe)
