"""Bridges with a network inside, trained by their minimax losses against closed-form adversaries."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.bases.chunks import in_chunks
from poml.bases.features import SAMPLE, Basis, Beside, Chain, Columns
from poml.errors import require, require_choice
from poml.losses import Adversary, Loss, normaliser, po_mql_loss, po_mwl_loss
from poml.networks import MLP, Bridge, Mean, Network, ValueBridge, WeightBridge
from poml.sampling import Batch, pick
from poml.solvers.base import Fit, Solver
from poml.solvers.encoding import Encoding
from poml.solvers.learned import hidden_layers, with_networks
from poml.solvers.linear import closed_form
from poml.solvers.monitor import Context
from poml.solvers.objectives import Objective, settled, under_the_prior
from poml.solvers.posterior import Posterior
from poml.solvers.recipe import Recipe
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.system import flat
from poml.solvers.trainer import Plan, Trainer
from poml.solvers.training import Point, Training, minimax, snapshots

AdversaryFactory = Callable[[Basis, Batch, str], Adversary]
FEWEST_POINTS = 4  # that can show whether an estimate has settled


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(Solver):
    """Warms a network up on each side, and trains each bridge by its minimax loss.

    `network` reads the observation's scaled columns. It also reads the proxy's, unless `weight_network` is given.
    `adversary` may be your own: a callable of (features, data, "value" or "weight") that returns one. `value_loss`
    and `weight_loss` have the signature of those in `poml.losses`.
    """

    network: Network = field(default_factory=MLP)
    weight_network: Network | None = None
    trainer: Trainer = field(default_factory=Trainer)  # how each bridge is trained
    adversary: str | AdversaryFactory = "features"
    solve_last_layer: bool | None = None  # in closed form, after training; None does so where training needs it
    positive_weights: bool = False  # the paper's weight bridge, which is normalised in each batch
    value_loss: Loss = po_mql_loss
    weight_loss: Loss = po_mwl_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.adversary):
            require_choice("solver.adversary", self.adversary, ("features", "exact"))
        require_choice("solver.solve_last_layer", self.solve_last_layer, (None, True, False))
        for name, network in (("network", self.network), ("weight_network", self.weight_network or self.network)):
            require(
                callable(network), f"{name} must be a torch.nn.Module, or a callable from a number of inputs to one."
            )
        for name in ("value_loss", "weight_loss"):
            require(callable(getattr(self, name)), f"solver.{name} must be a function of (bridge, pair, adversary).")
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )
        self.plan.scheduler(self.plan.optimizer([nn.Parameter(torch.zeros(1, 1))]))  # refuses now what cannot train

    @cached_property
    def plan(self) -> Plan:
        """The trainer's settings with nothing left open."""
        return self.trainer.plan(needs_minibatches=self.adversary == "exact")

    @property
    def is_the_papers(self) -> bool:
        return super().is_the_papers or self.adversary == "exact"

    @property
    def has_own_objective(self) -> bool:
        return isinstance(self.adversary, str) and (self.value_loss, self.weight_loss) == (po_mql_loss, po_mwl_loss)

    @property
    def is_built_in(self) -> bool:
        plain = type(self.network) is type(self.weight_network or self.network) is MLP
        return super().is_built_in and plain and self.has_own_objective

    def notes(self) -> list[str]:
        return super().notes() + self.trainer.notes(self.plan)

    def recipe(self, transitions: int) -> Recipe:
        # The closed form knows only poml's own loss and adversary, and would undo any other's work.
        wanted = bool(self.plan.batch_size) or transitions > self.trainer.max_rows
        wanted = wanted and self.has_own_objective and not (self.positive_weights or self.is_the_papers)
        solves = wanted if self.solve_last_layer is None else self.solve_last_layer
        return replace(super().recipe(transitions), plan=self.plan, solve_last_layer=solves)

    def encode(self, train: Batch, recipe: Recipe, context: Context) -> Encoding:
        encoding = super().encode(train, recipe, context)
        if not self.is_the_papers:
            encoding = with_networks(encoding, train, self._networks, self.trainer, context)
        return encoding if self.has_own_objective else encoding.of_raw_batches()

    def fit(
        self,
        problem: Batch,
        encoding: Encoding,
        recipe: Recipe,
        context: Context,
        sides: tuple[Side, ...],
        posterior: Posterior,
        watched: Batch | None = None,
    ) -> Fit:
        data = problem if self.plan.batch_size else problem.of_episodes(self.trainer.max_rows).compact()
        bases = {side: (encoding.of(side).basis, encoding.against(side).basis) for side in sides}
        if kept := self.has_own_objective and not (self.plan.batch_size or self.is_the_papers or self.positive_weights):
            data, watched = _with_features(data, encoding), watched and _with_features(watched, encoding)
            bases = {side: (_kept(own, trains=True), _kept(tests)) for side, (own, tests) in bases.items()}
        start = posterior.linear.starts(problem.start_weight[:, None], problem)
        objectives = [self.objective(side, data, *bases[side], encoding, posterior, start, context) for side in sides]
        trainings = [Training(each, data, self.plan, context) for each in objectives]
        points, members = minimax(trainings, watched, context), []
        for bridges in zip(*map(snapshots, trainings), strict=True):
            own = dict(zip(sides, bridges, strict=True))
            over = {
                side: _with_network(encoding.of(side).basis, each.basis) if kept else each.basis
                for side, each in own.items()
            }
            trained = {side: settled(each, over[side]) for side, each in own.items()}
            members.append(_finished(trained, problem, encoding, recipe))
        mean = {
            side: Mean(each[side] for each in members) if self.trainer.average_last else members[0][side]
            for side in sides
        }
        movements = [0.0] if all(each.stopped for each in trainings) else [_movement(points)]
        # Small fixed steps hardly move the curves. The closed form tells how far the value bridge has yet to go.
        if movements[0] and sides[0] is VALUE and trainings[0].best and not recipe.solve_last_layer:
            left = posterior.value - flat(objectives[0].bridge.coefficients.detach())
            movements.append(float(start @ left / problem.start_weight.sum()))
        return Fit(
            {side: each.requires_grad_(False) for side, each in mean.items()},
            posterior,
            max(each.step for each in trainings),
            max(movements, key=abs),
        )

    def objective(
        self,
        side: Side,
        data: Batch,
        basis: Basis,
        tests: Basis,
        encoding: Encoding,
        posterior: Posterior,
        start: Tensor,
        context: Context,
    ) -> Objective:
        """A new bridge over `basis`, and what it minimises against test functions over `tests`."""
        loss, form = self.value_loss if side is VALUE else self.weight_loss, posterior.linear.form
        if not (self.is_the_papers or (side is WEIGHT and self.positive_weights)):
            objective = under_the_prior(side, copy.deepcopy(basis), tests, loss, posterior, start, self.plan.batch_size)
        else:
            bridge = self._network_alone(side, data, basis.scaler, form, context)
            adversary: Adversary = FeatureAdversary(tests, None, form)
            if self.adversary == "exact":
                points = (data.proxy if side is VALUE else data.observation)[data.subsample(300).row]
                bandwidth, kernel = self.kernel.width(side, tests.scaler(points)), encoding.against(side).kernel
                adversary = ExactAdversary(tests.scaler, kernel, bandwidth, form, data.action_features)
            objective = Objective(side, bridge, loss, adversary, data.spread**2 if side is VALUE else 1.0)
        if not callable(self.adversary):
            return objective
        with context.seeded(f"{side} adversary", data.reward.device):
            own = self.adversary(tests, data, str(side))
        require(
            not (isinstance(own, nn.Module) and any(each.requires_grad for each in own.parameters())),
            "Your adversary has trainable parameters, but poml trains only against closed forms. Fit and freeze "
            "them when you build it, or write the loop yourself.",
        )
        return objective.against(own, data)

    @property
    def _networks(self) -> dict[Side, Network | None]:
        return {VALUE: self.network, WEIGHT: self.weight_network}

    def _network_alone(self, side: Side, data: Batch, scaler: nn.Module, form: str, context: Context) -> Bridge:
        """As in the paper: with no fixed features, no warm-up and no prior."""
        rows = scaler((data.observation if side is VALUE else data.proxy)[:2])
        hidden = hidden_layers(self._networks, side, rows, context.within(SIDES.index(side)))
        if side is WEIGHT:
            return WeightBridge.for_data(data, lambda _: hidden.network, scaler=scaler, positive=self.positive_weights)
        return ValueBridge.for_data(data, lambda _: hidden.network, scaler=scaler, form=form, centred=self.intercept)


class _Thawing(nn.Module):
    """A network's features: as they were worked out beforehand, until it trains."""

    def __init__(self, frozen: nn.Module, network: nn.Module) -> None:
        super().__init__()
        self.frozen, self.network = frozen, network

    def forward(self, x: Tensor) -> Tensor:
        return (self.network if any(each.requires_grad for each in self.parameters()) else self.frozen)(x)


@torch.no_grad()
def _with_features(batch: Batch, encoding: Encoding) -> Batch:
    """Each row's features follow its columns, as every step on a full batch would work them out again."""
    seen, past = (Beside([Chain(), encoding.of(side).basis]) for side in SIDES)
    return replace(batch, observation=in_chunks(seen, batch.observation), proxy=in_chunks(past, batch.proxy))


def _kept(basis: Basis, trains: bool = False) -> Basis:
    """The same basis, for rows from `_with_features`."""
    begin, last = -sum(basis.widths), basis.widths[-1]
    learned: nn.Module = Columns(-last, None)
    maps = [Columns(begin, -last), _Thawing(learned, basis.maps[-1]) if trains else learned]
    kept = Basis(Chain(), maps, basis.intercept, basis.actions, [-begin - last, last])
    kept.terms = basis.terms
    return kept


def _with_network(basis: Basis, trained: Basis) -> Basis:
    maps = [*list(basis.maps)[:-1], trained.maps[-1].get_submodule("network")]
    return Basis(basis.scaler, maps, basis.intercept, basis.actions, basis.widths)


@torch.no_grad()
def _finished(bridges: dict[Side, Bridge], problem: Batch, encoding: Encoding, recipe: Recipe) -> dict[Side, nn.Module]:
    """With their last layers solved on the whole problem, or with positive weights normalised."""
    if recipe.solve_last_layer:
        encoding = encoding.with_bases({side: each.basis for side, each in bridges.items()})
        posterior = Posterior.of(problem, encoding, recipe)
        return {side: closed_form(side, problem, encoding, posterior, recipe) for side in bridges}
    if isinstance(weight := bridges.get(WEIGHT), WeightBridge) and weight.positive:
        batch = problem.subsample(SAMPLE)
        factor = float(normaliser(batch, pick(weight(batch.z), batch.action)))
        return bridges | {
            WEIGHT: WeightBridge(weight.basis, weight.head, weight.level / factor, weight.scale / factor, True)
        }
    return dict(bridges)


def _movement(points: list[Point]) -> float:
    line = [point["estimate/po_dr"] for point in points if "estimate/po_dr" in point]
    if len(points) < FEWEST_POINTS:
        return math.inf
    return line[-1] - line[len(line) * 3 // 4 - 1] if line else 0.0
