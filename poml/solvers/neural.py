"""Bridges whose features a network learns against a closed-form adversary."""

import copy
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from poml.bridges import moments
from poml.bridges.adversaries import Adversary, ExactAdversary, FeatureAdversary, whitener
from poml.bridges.features import SAMPLE, Basis, OneHot
from poml.bridges.judge import Judge, unbiased_square
from poml.bridges.networks import MLP, Bridge, Learned, Mean, Network, ValueBridge, WeightBridge, form_parts
from poml.bridges.problem import Batch, Problem, pick
from poml.bridges.system import second_moment
from poml.errors import require, require_choice
from poml.solvers.base import SIDES, Fit, Solver
from poml.solvers.last_layer import LastLayer
from poml.solvers.monitor import Context
from poml.solvers.trainer import Loss, Trainer, train
from poml.solvers.warm_up import warm_up

HELD_OUT_EVERY = 6  # one episode in so many is kept from the gradient steps
PREVIEW = 8192  # transitions behind the last layer of a snapshot, and behind its score


@dataclass(frozen=True, eq=False)
class Spaces:
    """Each side's test functions, and the warmed-up network that some of them come from."""

    tests: dict[str, Basis]
    warm: Learned | None = None


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(Solver):
    most_features: ClassVar[int] = 32

    network: Network = field(default_factory=MLP)
    trainer: Trainer = field(default_factory=Trainer)
    adversary: str = "features"
    solve_last_layer: bool = True
    positive_weights: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("solver.adversary", self.adversary, ("features", "exact"))
        require(callable(self.network), "network must be a callable from the number of inputs to a torch.nn.Module.")
        require(
            not (self.solve_last_layer and self.positive_weights),
            "Positive weights have no closed-form last layer. Set solver.solve_last_layer=false.",
        )

    @property
    def clips(self) -> bool:
        # A solved last layer has large weights that cancel only near the data. On one stray held-out episode both
        # bridges would extrapolate, and their product would swamp the estimate.
        return self.solve_last_layer

    @property
    def built_in(self) -> bool:
        return super().built_in and type(self.network) is MLP

    def fit(self, problem: Problem, context: Context, sides: tuple[str, ...] = SIDES) -> list[Fit]:
        data, held_out = split(problem)
        with context.dropout("fit", problem.reward.device):
            # In a finite horizon the value pass comes first, and the weight pass reuses its features.
            key = (context.name, context.stage)
            spaces = context.shared.pop(key, None) or self.spaces(problem, data, context)
            if "weight" not in sides:
                context.shared[key] = spaces
            return context.workers.map(lambda side: self._fit(side, problem, data, held_out, spaces, context), sides)

    def spaces(self, problem: Problem, data: Problem, context: Context) -> Spaces:
        tests = {side: self.test_basis(problem, side, context) for side in SIDES}
        scaler = tests["weight"].scaler
        if not self.trainer.warm_up or isinstance(tests["weight"].maps[0], OneHot):
            return Spaces(tests)
        warm = self._network(len(scaler.mean), "value", problem, context)
        scalers = {side: basis.scaler for side, basis in tests.items()}
        for side, learned in warm_up(warm, scalers, data, self.trainer, context).items():
            frozen = copy.deepcopy(learned).requires_grad_(False)
            tests[side] = Basis(scalers[side], [*tests[side].maps, frozen], self.intercept)
        return Spaces(tests, warm)

    def new_bridge(self, side: str, problem: Problem, spaces: Spaces, context: Context) -> Bridge:
        """Starts as the best constant, so that training only has to find the differences."""
        scaler = spaces.tests["weight" if side == "value" else "value"].scaler
        network = spaces.warm if side == "value" else None
        basis = Basis(scaler, [network or self._network(len(scaler.mean), side, problem, context)], intercept=True)
        form = self.form_for(problem)
        head = torch.zeros(problem.actions, form_parts(form) if side == "value" else 1, basis.width).to(
            scaler.mean.device
        )
        if side == "value":
            return ValueBridge(basis, head, problem.level if self.centred else 0.0, problem.return_spread, form)
        stopping = problem.weight * (1 - problem.discount)
        level = float(problem.start_weight.sum() / (stopping @ problem.chosen).clamp(min=0.01 * float(stopping.sum())))
        return WeightBridge(basis, head, level, abs(level) or 1.0, self.positive_weights)

    def loss(self, side: str, data: Problem, tests: Basis, context: Context) -> Loss:
        adversary, form, spread = self._adversary(side, data, tests, context), self.form_for(data), data.spread

        def value_moment(bridge: nn.Module, batch: Batch) -> moments.Moment:
            batch = moments.without_policy_factor(batch) if data.observed else batch
            return moments.value_moment(batch, moments.bridge_residual(bridge, batch) / spread)

        def weight_moment(bridge: nn.Module, batch: Batch) -> moments.Moment:
            weights = pick(bridge(batch.proxy), batch.action)
            if self.positive_weights:
                weights = (weights.view(-1, 2) / moments.normaliser(batch, weights, 2)).flatten()
            return moments.weight_moment(batch, weights, form)

        moment = value_moment if side == "value" else weight_moment
        return lambda bridge, pair: adversary(moment(bridge, pair))

    def _fit(
        self, side: str, problem: Problem, data: Problem, held_out: Problem, spaces: Spaces, context: Context
    ) -> Fit:
        bridge = self.new_bridge(side, problem, spaces, context)
        loss = self.loss(side, data, spaces.tests[side], context)
        trained = train(bridge, loss, data, held_out, self.trainer, context, side)
        preview = data if len(data) <= PREVIEW else data.draw(PREVIEW, PREVIEW // 4, context.generator("preview"))
        snapshots = [self._finish(snapshot, side, preview, spaces).bridge for snapshot in trained]
        if self.trainer.average_last:
            mean = Mean(self._finish(snapshot, side, problem, spaces).bridge for snapshot in trained)
            return Fit(mean, self.trainer.kept, snapshots, self.trainer.steps)
        best = _best(snapshots, side, held_out.thinned(PREVIEW))
        final = self._finish(trained[best], side, problem, spaces, check=side == "weight")
        return replace(final, steps=self.trainer.kept, snapshots=snapshots, stopped_at=self.trainer.kept[best])

    def _network(self, inputs: int, side: str, problem: Problem, context: Context) -> Learned:
        with context.seeded(f"{side} network", problem.reward.device):
            return Learned(inputs, self.network(inputs)).to(problem.reward.device).eval()

    def _adversary(self, side: str, data: Problem, tests: Basis, context: Context) -> Adversary:
        if self.adversary == "exact":
            points = tests.scaler(self.sample(data, side, context))
            return ExactAdversary(
                tests.scaler, self.kernel.function().to(points.device), self.kernel.width(side, points)
            )
        gram = second_moment(data.draw(SAMPLE, 1, context.generator("gram")), tests, side, self.form_for(data))
        # A batch says little about rough test functions, so μ goes by its size and not by the log's.
        return FeatureAdversary(tests, whitener(gram, self.lam, 1 / self.trainer.batch_size if self.lam else 1).float())

    @torch.no_grad()
    def _finish(self, trained: Bridge, side: str, data: Problem, spaces: Spaces, check: bool = False) -> Fit:
        """A copy with its last layer solved on `data`, or with its positive weights normalised."""
        if self.solve_last_layer:
            layer = LastLayer.of(trained, side, data, spaces.tests, self.form_for(data))
            return Fit(layer.solved(self), loosened=layer.solved(self.loosened) if check else None)
        bridge = copy.deepcopy(trained)
        if side == "weight" and self.positive_weights:
            batch = data.thinned(PREVIEW).batch()
            factor = float(moments.normaliser(batch, pick(bridge(batch.proxy), batch.action)))
            bridge.level, bridge.scale = bridge.level / factor, bridge.scale / factor
        return Fit(bridge)


def split(problem: Problem) -> tuple[Problem, Problem]:
    """Episodes for the gradient steps, and episodes that watch them. With very few, both are all."""
    present = problem.episode.unique()
    if len(present) < 2 * HELD_OUT_EVERY:
        return problem, problem
    held = torch.zeros(
        int(max(present.max(), problem.start_episode.max())) + 1, dtype=torch.bool, device=present.device
    )
    held[present[::HELD_OUT_EVERY]] = True
    parts = problem.among(~held), problem.among(held)
    return (
        (parts[0].normalised(), parts[1].normalised()) if all(len(part.start) for part in parts) else (problem, problem)
    )


def per_step(bridge: nn.Module, side: str, problem: Problem) -> Tensor:
    """δ for a value bridge, b_W for a weight bridge."""
    batch = problem.batch()
    with torch.no_grad():
        return moments.bridge_residual(bridge, batch) if side == "value" else pick(bridge(batch.proxy), batch.action)


def _best(snapshots: list[nn.Module], side: str, probe: Problem) -> int:
    """The stopping step: the snapshot with the lowest held-out score under the common adversary."""
    if len(snapshots) == 1:
        return 0
    judge = Judge.of(probe)
    last = int(max(probe.episode.max(), probe.start_episode.max()))
    group = torch.arange(last + 1, device=probe.row.device) * 4 // (last + 1)
    scores = [unbiased_square(judge.moments(probe, side, per_step(each, side, probe), group)) for each in snapshots]
    return scores.index(min(scores))
