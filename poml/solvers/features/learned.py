"""Adds learned features to the fixed ones, from a warmed-up network on each side.

A search first finds jumps and waves in the columns. Then the observation's network learns what a line leaves of the
action, the reward and the return, and the target's own value. The proxy's side forecasts that network's features, as a
first stage does. It does so in two ways: by the same network at the proxy's forecast of the observation, and by a
network of its own.

There is no fixed cap. A longer log gives more rows, longer rounds, a smaller gain that counts, and more features.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bases.basis import Basis
from poml.bases.chunks import in_chunks
from poml.bases.modules import Affine, AtForecast, Beside, Chain, Columns, Learned
from poml.networks import Network
from poml.sampling import Batch
from poml.sampling.summaries import best_constant, effective_size, logged_returns
from poml.solvers.context import Context
from poml.solvers.features.components import TINY, SideSample
from poml.solvers.features.containers import Features, Inputs
from poml.solvers.features.factors import episode_ranks, signs_of
from poml.solvers.features.fixed import shuffled_sample
from poml.solvers.features.hidden_layers import hidden_layers
from poml.solvers.features.regression import least_squares, ridge, standardised
from poml.solvers.features.shape_search import Shapes
from poml.solvers.features.target_value import TargetValue
from poml.solvers.features.warm_up import RegressionConfig, regress
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import Trainer

BATCH = 256  # rows of a step
HELD_OUT_EVERY = 5  # one episode in so many decides when the warm-up stops
PATIENCE = 2  # rounds in a row that may pass with no gain
SHORTEST_ROUND = 15  # steps
# These are multiplied by the root of the number of rows.
ROWS_PER_ROOT = 400  # that the networks learn from
VALIDATION_ROWS_PER_ROOT = 64
ROUND_PER_ROOT = 0.25
# These are divided by it. They are the least share of the targets' variance that counts as a round's gain.
LEAST_GAIN = 0.45
LEAST_FORECAST_GAIN = 2.25

WORTH_FORECASTING = 0.005  # if the observation's network explains less variance, the proxy's trains for one round
FULL_NORM_SHARE = 0.03  # the features of a network that explains this share of a target's variance have norm 1
SMALLEST_NORM = 0.1  # that of a network that explains nothing
HIDDEN_SHARE = 0.5  # what the last hidden layer itself counts for among the components, beside the heads


def with_networks(
    features: Features, train: Batch, networks: dict[Side, Network | None], trainer: Trainer, context: Context
) -> Features:
    """Warms up a network on all of each side's scaled columns, and returns `features` with theirs added."""
    sample = shuffled_sample(train, warm_up_rows(len(train)), context)
    observation = SideSample(features.observation, train.observation, sample)
    proxy = SideSample(features.proxy, train.proxy, sample)
    shapes = Shapes.of(observation, _Targets.of(observation, train).values, LEAST_GAIN / math.sqrt(len(sample)))
    observation, proxy = shapes.added_to(observation), shapes.added_to(proxy)
    warm_up = _WarmUp(train, sample, observation, proxy, _linear_forecast(observation, proxy), networks, trainer)

    learned = warm_up.of_observation(shapes.for_network, context.within(0).reporting_as("observation"))
    if train.observed:
        return replace(features, observation=learned.inputs, proxy=learned.inputs)
    forecasts = warm_up.of_proxy(learned, context.within(1).reporting_as("proxy"))
    return replace(features, observation=learned.inputs, proxy=forecasts)


def trainable(warmed_up: Basis) -> Basis:
    """A copy of a side's basis whose own network trains on."""
    last_map = copy.deepcopy(warmed_up.maps[-1])
    next(part for part in last_map.modules() if isinstance(part, Learned)).thaw()
    return warmed_up.with_last_map(last_map)


def warm_up_rows(transitions: int) -> int:
    """How many of so many transitions the networks learn from."""
    return min(transitions, int(ROWS_PER_ROOT * math.sqrt(transitions)))


@dataclass(frozen=True, eq=False)
class _Targets:
    """What the lines leave of the action, the reward and the logged return."""

    values: Tensor  # [n, k], each with a variance of about 1
    to_returns: nn.Module  # from the lines to their fit of the return
    unit: float  # the returns' spread around that fit

    @classmethod
    def of(cls, side: SideSample, train: Batch) -> "_Targets":
        sample = side.sample
        returns = logged_returns(train)[sample.row, None]
        to_returns = Affine(least_squares(side.lines, returns, sample.weight))
        returns_left = (returns - to_returns(side.lines)).float()
        rewards_left = side.unexplained(sample.reward[:, None].float())[:, 0].double()
        signs = side.unexplained(signs_of(replace(sample, reward=rewards_left)))
        values = torch.cat([signs, standardised(returns_left, sample.weight)], 1)
        return cls(values, to_returns, max(float(returns_left.std(correction=0)), TINY))


@dataclass(frozen=True, eq=False)
class _Learned:
    """What the observation's network has learned."""

    inputs: Inputs  # φ(O), with the c new features
    of_scaled: nn.Module  # gives them from the scaled columns, but for a line and their scales
    targets: Tensor  # [n, c]: the features as the proxy's side is to forecast them
    best_gain: float  # the most held-out variance that it explains of any target


@dataclass(frozen=True, eq=False)
class _WarmUp:
    """The warm-up of both networks, on one `sample` of the training transitions."""

    train: Batch
    sample: Batch
    observation: SideSample
    proxy: SideSample
    forecast: nn.Module  # see `_linear_forecast`
    networks: dict[Side, Network | None]
    trainer: Trainer

    def of_observation(self, shapes: nn.Module | None, context: Context) -> _Learned:
        """Trains the value bridge's network. Its features are the components of its heads and of its last layer."""
        side, sample = self.observation, self.sample
        targets, config = _Targets.of(side, self.train), self._config(LEAST_GAIN)
        hidden = hidden_layers(self.networks, VALUE, sample.observation_past, side.scaled, context, shapes)
        value = self._target_value(hidden, targets.to_returns, targets.unit)
        head, gains = regress(
            hidden, side.scaled.__getitem__, targets.values, self._is_held_out(), config, context, value
        )

        new = side.beyond_lines(Chain([side.to_scaled, hidden]))
        slopes = head.matrix[:-1].double()
        reliable_rows = effective_size(sample.weight) * new.reliability(slopes, gains)
        if value is not None:
            slopes = torch.cat([slopes, value.slopes.detach().double() / math.sqrt(sample.actions)], 1)
        # The bridge undoes the observation's noise, so it is sharper than any head. The last layer lets it be.
        share = HIDDEN_SHARE * new.variance(slopes) / max(float(new.covariance.trace()), TINY)
        slopes = torch.cat([slopes, math.sqrt(share) * torch.eye(len(slopes)).to(slopes)], 1)
        axes, variances = new.components(slopes, reliable_rows)

        # A feature's size is how far the prior trusts it. The roots keep the weaker ones within reach.
        best_gain = max(float(gains.max()), 0.0)
        norm = min(1.0, max(SMALLEST_NORM, math.sqrt(best_gain / FULL_NORM_SHARE)))
        sizes = (variances / variances.mean()) ** 0.25
        return _Learned(
            inputs=side.inputs.with_map("learned", new.along(axes * norm * sizes / sizes.norm()), len(sizes)),
            of_scaled=Chain([hidden, Affine(nn.functional.pad(axes, (0, 0, 0, 1)))]),
            targets=side.values(new.along(axes * sizes)),
            best_gain=best_gain,
        )

    def of_proxy(self, learned: _Learned, context: Context) -> Inputs:
        """Trains the weight bridge's network, and gives ψ(Z) with both kinds of forecasts of the `learned` features."""
        side, weight = self.proxy, self.sample.weight
        rows = effective_size(weight)
        targets = side.unexplained(learned.targets)

        new = side.beyond_lines(AtForecast(self.forecast, learned.of_scaled))
        at_forecast = side.values(new.along(torch.eye(targets.shape[1]).to(new.covariance)))
        axes, variances = new.components(ridge(at_forecast, targets, weight)[:-1], rows)
        inputs = side.inputs.with_map("forecast", new.along(axes * variances.sqrt()), len(variances))

        config = self._config(LEAST_FORECAST_GAIN)
        if learned.best_gain < WORTH_FORECASTING and config.steps != 0:
            config = replace(config, steps=min(config.steps or SHORTEST_ROUND, SHORTEST_ROUND))
        hidden = hidden_layers(self.networks, WEIGHT, self.sample.proxy_past, side.scaled, context)
        head, gains = regress(hidden, side.scaled.__getitem__, targets, self._is_held_out(), config, context)
        new = side.beyond_lines(Chain([side.to_scaled, hidden]))
        slopes = head.matrix[:-1].double()
        reliability = new.reliability(slopes, gains)
        axes, variances = new.components(slopes, rows * reliability)
        sizes = (variances * max(reliability, SMALLEST_NORM**2)).sqrt()
        return inputs.with_map("learned", new.along(axes * sizes), len(sizes))

    def _config(self, least_gain: float) -> RegressionConfig:
        root = math.sqrt(len(self.sample))
        return RegressionConfig(
            steps=self.trainer.warm_up,
            lr=self.trainer.warm_up_lr,
            batch=BATCH,
            round=max(SHORTEST_ROUND, int(ROUND_PER_ROOT * root)),
            patience=PATIENCE,
            group_penalty=True,
            least_gain=least_gain / root,
            validation_rows=int(VALIDATION_ROWS_PER_ROOT * root),
        )

    def _is_held_out(self) -> Tensor:
        return episode_ranks(self.sample.episode) % HELD_OUT_EVERY == 0

    def _target_value(self, hidden: nn.Module, to_returns: nn.Module, unit: float) -> TargetValue | None:
        """The head that learns the target's value, from a line's fit of the returns. None with no target or future."""
        train, inputs = self.train, self.observation.inputs
        if not (train.actions and train.discount.any()):
            return None
        guess = in_chunks(Chain([inputs.basis.scaler, inputs.lines(), to_returns]), train.observation)
        scaled = self.observation.scaled
        forecasts = scaled if train.observed else self.proxy.values(self.forecast)
        baseline = guess[:, 0] + best_constant(train)
        return TargetValue(hidden, inputs.scaler, train, self.sample, scaled, forecasts, baseline, unit)


@torch.no_grad()
def _linear_forecast(observation: SideSample, proxy: SideSample) -> nn.Module:
    """From what the proxy's maps read to the observation's scaled columns, by ridge regression on the proxy's lines.

    Both sides hold the covariates, so those are copied.
    """
    sample = observation.sample
    readings = observation.scaled[:, : observation.scaled.shape[1] - sample.covariates]
    regression = Chain([proxy.inputs.lines(), Affine(ridge(proxy.lines, readings, sample.weight))])
    end = proxy.prepared.shape[1]
    return Beside([regression, Columns(end - sample.covariates, end)])
