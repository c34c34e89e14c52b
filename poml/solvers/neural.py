"""Bridges with a network inside, trained by their minimax losses against closed-form adversaries."""

import copy
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from torch import nn

from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.bases.chunks import same_until_trained
from poml.bases.features import SAMPLE, Basis, Learned, OneHot, Projected
from poml.errors import require, require_choice
from poml.losses import Adversary, Loss, normaliser, po_mql_loss, po_mwl_loss
from poml.networks import MLP, Bridge, Mean, Network, ValueBridge, WeightBridge
from poml.sampling import Batch, Pair, Sampler
from poml.solvers.base import Fit, Rounds, Solver
from poml.solvers.common_adversary import CommonAdversary, unbiased_square
from poml.solvers.last_layer import solve_value_layer, solve_weight_layer
from poml.solvers.monitor import Context, Progress, Stage
from poml.solvers.objectives import Objective, no_penalty, value_quadratic, weight_quadratic
from poml.solvers.probes import network_probe
from poml.solvers.sides import VALUE, WEIGHT, Features, Side
from poml.solvers.trainer import BATCH_SIZE, Plan, Trainer
from poml.solvers.training import Split, Training
from poml.solvers.warm_up import warm_up

AdversaryFactory = Callable[[Basis, Batch, str], Adversary]
HELD_OUT_ROWS = 10_000  # transitions behind the held-out loss
HELD_OUT_BATCH = 2048  # the same for each batch, under minibatch training
MOST_COPIED = 5  # times trainer.max_rows: the transitions behind the warm-up
PREVIEW = 8192  # transitions behind the comparison of snapshots
MOST_WARM_UP, ROWS_PER_WARM_UP_STEP, WARM_UP_BATCH = 800, 25, 512


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(Solver):
    """Learns a metric, warms a network up, and trains each bridge by its minimax loss.

    `adversary` may be your own: a callable of (features, data, "value" or "weight") that returns one. `value_loss`
    and `weight_loss` have the signature of those in `poml.losses`.
    """

    most_features: ClassVar[int] = 32

    ridge: float = 0.5
    weight_penalty: float = 0.5
    network: Network = field(default_factory=MLP)
    trainer: Trainer = field(default_factory=Trainer)
    adversary: str | AdversaryFactory = "features"
    solve_last_layer: bool | None = None  # in closed form, after training; None does so where training needs it
    positive_weights: bool = False
    value_loss: Loss = po_mql_loss
    weight_loss: Loss = po_mwl_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.adversary):
            require_choice("solver.adversary", self.adversary, ("features", "exact"))
        require_choice("solver.solve_last_layer", self.solve_last_layer, (None, True, False))
        require(callable(self.network), "network must be a callable from the number of inputs to a torch.nn.Module.")
        for name in ("value_loss", "weight_loss"):
            require(callable(getattr(self, name)), f"solver.{name} must be a function of (bridge, pair, adversary).")
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )
        self.plan.scheduler(self.plan.optimizer([nn.Parameter(torch.zeros(1, 1))]))  # refuses now what cannot train

    @cached_property
    def plan(self) -> Plan:
        return self.trainer.plan(needs_minibatches=self.adversary == "exact")

    def solves_last_layer(self, rows: int = 0) -> bool:
        """By default only after minibatches, and on a log so long that training saw under a third of it."""
        if self.solve_last_layer is not None:
            return self.solve_last_layer
        wanted = bool(self.plan.batch_size) or rows > 3 * self.trainer.max_rows
        # The closed form knows only poml's own loss and adversary, and would undo any other's work.
        return wanted and not self.positive_weights and self._own_objective

    @property
    def fixed_recipe(self) -> bool:
        return super().fixed_recipe or self.adversary == "exact"

    @property
    def shares_labels(self) -> bool:
        # A user's own loss may sum over the actions by hand.
        return super().shares_labels and (self._own_objective or bool(self.share_labels))

    @property
    def clips(self) -> bool:
        # A converged last layer has large weights that cancel only near the data. On one stray held-out episode both
        # bridges would extrapolate, and their product would swamp the estimate.
        return self.solves_last_layer() or not self.plan.batch_size

    @property
    def built_in(self) -> bool:
        return super().built_in and type(self.network) is MLP and self._own_objective

    @property
    def _own_objective(self) -> bool:
        return isinstance(self.adversary, str) and (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss)

    def rounds(self, problem: Batch, context: Context, sides: tuple[Side, ...]) -> Rounds:
        part = problem if self.plan.batch_size else problem.most_telling(MOST_COPIED * self.trainer.max_rows)
        data, held_out = part.split()
        # In a finite horizon the value pass comes first, and the weight pass uses its features again.
        key = (context.name, context.step)
        features = context.shared.pop(key, None) or (yield from self.learn_features(problem, data, context))
        if WEIGHT not in sides:
            context.shared[key] = features
        split = self._split(data, held_out, context)
        del data, part  # a long log's copy, which the folds would all hold while they train
        trainings = context.workers.map(lambda side: self.training(side, problem, split, features, context), sides)
        yield from _minimax(trainings, trainings[0].plan, context)
        return context.workers.map(lambda each: self._conclude(each, problem, held_out, features), trainings)

    def learn_features(self, problem: Batch, data: Batch, context: Context) -> Generator[Progress, None, Features]:
        """The kernel's features under its metric, and those of the warm-up."""
        features = yield from self.kernel_features(problem, network_probe, context)
        steps, trainer = self.trainer.warm_up, self.trainer
        steps = min(MOST_WARM_UP, 50 + len(data) // ROWS_PER_WARM_UP_STEP) if steps is None else steps
        # With no steps, the untrained network still joins the test functions of a full batch.
        if (self.plan.batch_size and not steps) or isinstance(features.observation.maps[0], OneHot):
            return features
        inputs = features.observation.scaler.width
        with context.seeded("value network", data.reward.device):
            network = Learned(inputs, self.network(inputs)).to(data.reward.device).eval()
        batch_size = self.plan.batch_size or min(WARM_UP_BATCH, max(BATCH_SIZE, len(data) // 100))
        return (yield from warm_up(network, features, data, steps, batch_size, trainer.warm_up_lr, context))

    def training(self, side: Side, problem: Batch, split: Split, features: Features, context: Context) -> Training:
        """A new bridge and its objective, ready to train."""
        data, full_batch = split.data, not self.plan.batch_size
        new, loss, unit, quadratic_of = {
            VALUE: (self._value_bridge, self.value_loss, data.spread**2, value_quadratic),
            WEIGHT: (self._weight_bridge, self.weight_loss, 1.0, weight_quadratic),
        }[side]
        bridge = new(data if full_batch else problem, features, context)
        objective = Objective(side, loss, self._adversary(side, data, features, context), unit, no_penalty)
        if full_batch:
            # On a long log the folds train on different samples, whose noise averages out. Their shrinkage does not.
            share = min(1.0, self.trainer.max_rows / len(problem)) if side is VALUE else 1.0
            quadratic = quadratic_of(bridge, data, features, replace(self, ridge=self.ridge * share))
            objective = replace(objective, penalty=quadratic.penalty(bridge, data.size), doubt=quadratic.doubt)
            if self.adversary == "features":  # it is the curvature of that adversary's loss
                quadratic.precondition(bridge)
            if isinstance(bridge.basis.maps[-1], OneHot):  # indicators span every function already
                bridge.hidden.requires_grad_(False)
            elif features.warm:
                same_until_trained(bridge.hidden, (features.observation if side is VALUE else features.proxy).maps[-1])
        return Training(bridge, objective, split, self.trainer.plan(not full_batch, len(data)), context)

    def _value_bridge(self, data: Batch, features: Features, context: Context) -> Bridge:
        network, warm = self._network("value", data, context), features.warm
        inputs = self._inputs(features.observation, network if warm is None else lambda _: warm.network)
        return ValueBridge.for_data(data, form=self.form_for(data), centred=self.centred, **inputs)

    def _weight_bridge(self, data: Batch, features: Features, context: Context) -> Bridge:
        inputs = self._inputs(features.proxy, self._network("weight", data, context))
        return WeightBridge.for_data(data, positive=self.positive_weights, **inputs)

    def _inputs(self, features: Basis, network: Network) -> dict[str, Any]:
        """On a full batch a bridge starts from the other's test functions, and trains the network among them.

        On minibatches it is its network alone, as fixed features would take up the noise of each step.
        """
        if self.plan.batch_size:
            return {"network": network, "scaler": features.scaler}
        *fixed, last = features.maps
        if not isinstance(last, Projected):
            return {"network": network, "skip": features}
        warm = copy.deepcopy(last).requires_grad_(True)
        return {"network": lambda _: warm, "skip": Basis(features.scaler, fixed, intercept=True)}

    def _network(self, name: str, data: Batch, context: Context) -> Network:
        def seeded(inputs: int) -> nn.Module:
            with context.seeded(f"{name} network", data.reward.device):
                return self.network(inputs)

        return seeded

    def _adversary(self, side: Side, data: Batch, features: Features, context: Context) -> Adversary:
        tests, form, batch_size = side.tests(features), self.form_for(data), self.plan.batch_size
        if callable(self.adversary):
            with context.seeded(f"{side.name} adversary", data.reward.device):
                own = self.adversary(tests, data, side.name)
            require(
                not (isinstance(own, nn.Module) and any(each.requires_grad for each in own.parameters())),
                "Your adversary has trainable parameters, but poml trains only against closed forms. Fit and freeze "
                "them when you build it, or write the loop yourself.",
            )
            return own
        if self.adversary == "exact":
            bandwidth = self.kernel.width(side.name, tests.scaler(self.sample(data, side, context)))
            return ExactAdversary(tests.scaler, features.kernels[side.name], bandwidth, form, data.action_features)
        build = {VALUE: FeatureAdversary.for_value, WEIGHT: partial(FeatureAdversary.for_weight, form=form)}[side]
        if batch_size:  # a minibatch says little about rough test functions, so μ goes by its size and not the log's
            sample = data.draw(SAMPLE, 1, context.generator("gram"))
            return build(sample, tests, self.lam, 1 / batch_size if self.lam else 1)  # type: ignore[operator]
        whitening = (self.lam, self.mu / data.size) if side is VALUE and self.lam else (0.0, 1.0)
        return build(data, tests, *whitening)  # type: ignore[operator]

    def _split(self, data: Batch, held_out: Batch, context: Context) -> Split:
        if self.plan.batch_size:
            size = min(HELD_OUT_BATCH, 4 * self.plan.batch_size)
            [pair] = Sampler(held_out, 1, size, size // 4, context.generator("probe"))
            return Split(data, pair)
        held_out = held_out.of_episodes(HELD_OUT_ROWS)
        halves = (half.for_reuse() for half in held_out.split(2))
        return Split(data.most_telling(self.trainer.max_rows).for_reuse(), Pair(*halves))

    def _conclude(self, training: Training, problem: Batch, held_out: Batch, features: Features) -> Fit:
        """The mean of the bridges that were kept, or the best of them."""
        side, bridges = training.objective.side, training.bridges()
        if self.trainer.average_last:
            mean = Mean(self._finish(bridge, side, problem, features).bridge for bridge in bridges.values())
            return Fit(mean, self.plan.steps, converged=False)
        best = max(bridges)
        if len(bridges) > 1:
            preview = data = training.split.data
            if len(data) > PREVIEW:
                preview = data.draw(PREVIEW, PREVIEW // 4, training.context.generator("preview"))
            previews = {step: self._finish(bridge, side, preview, features).bridge for step, bridge in bridges.items()}
            best = _best(previews, side, held_out.thinned(PREVIEW).compact())
        fit = self._finish(bridges[best], side, problem, features)
        doubt = training.objective.doubt if fit.doubt is None else fit.doubt
        return replace(fit, stopped_at=best, converged=training.stopped, doubt=doubt)

    @torch.no_grad()
    def _finish(self, trained: Bridge, side: Side, data: Batch, features: Features) -> Fit:
        """With its last layer solved on `data`, or with its positive weights normalised."""
        if self.solves_last_layer(len(data)):
            return {VALUE: solve_value_layer, WEIGHT: solve_weight_layer}[side](trained, data, features, self)
        if isinstance(trained, WeightBridge) and trained.positive:
            batch = data.thinned(PREVIEW)
            factor = float(normaliser(batch, side.per_transition(trained, batch)))
            return Fit(WeightBridge(trained.basis, trained.head, trained.level / factor, trained.scale / factor, True))
        return Fit(trained)


def _minimax(trainings: list[Training], plan: Plan, context: Context) -> Generator[Progress, None, None]:
    """Trains the bridges in step, so that each point of the curves has both."""
    done = 0
    for mark in plan.marks:
        if all(training.finished for training in trainings):
            break
        scalars = {}
        for training, point in zip(trainings, context.workers.map(Training.advance, trainings), strict=True):
            scalars[f"estimator_loss/{training.name}/train"] = point.train
            scalars[f"estimator_loss/{training.name}/held_out"] = point.held_out
            scalars[f"more/gradient_norm/{training.name}"] = point.gradient_norm
        context.monitor.advance(len(trainings) * (mark - done) / plan.steps)
        bridges: dict[Side, nn.Module] = {each.objective.side: each.bridge for each in trainings if each.moved}
        yield Progress(Stage.MINIMAX, scalars, mark - done, bridges, any(training.ahead for training in trainings))
        done = mark
    context.monitor.advance(len(trainings) * (plan.steps - done) / plan.steps)
    for training in trainings:
        training.save()


@torch.no_grad()
def _best(bridges: dict[int, nn.Module], side: Side, probe: Batch) -> int:
    """The step whose bridge has the lowest held-out score under the common adversary."""
    adversary = CommonAdversary.of(probe)
    last = int(max(probe.episode.max(), probe.start_episode.max()))
    group = torch.arange(last + 1, device=probe.row.device) * 4 // (last + 1)

    def score(step: int) -> float:
        return unbiased_square(adversary.moments(probe, side, side.per_transition(bridges[step], probe), group))

    return min(bridges, key=score)
