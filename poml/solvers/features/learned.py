"""Adds learned features to an encoding: on each side, some outputs of a warmed-up network beside the fixed features.

The observation's network predicts what a linear regression leaves of the action, the reward and the return. The
proxy's network then predicts the observation's learned features, as in a first stage.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.bases.basis import Basis
from poml.bases.chunks import in_chunks
from poml.bases.modules import Affine, Beside, Chain, Columns, Learned
from poml.errors import PomlError
from poml.networks import MLP, Network
from poml.sampling import Batch
from poml.sampling.summaries import best_constant
from poml.solvers.features.containers import Encoding, Inputs
from poml.solvers.features.encoding import FITTED_ROWS, scaled_rows, shuffled_sample
from poml.solvers.features.factors import episode_ranks, signs_of
from poml.solvers.features.regression import residuals, signed, standardised
from poml.solvers.features.warm_up import RegressionConfig, regress
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import Trainer

MOST_WARM_UP = 800  # steps, unless trainer.warm_up says otherwise
BATCH = 256  # rows of a step
ROUND = 15  # steps between two looks at the held-out error
HELD_OUT_EVERY = 5  # one episode in so many decides when the warm-up stops
PATIENT_ROWS = 8000  # for so many training rows, one more round may pass with no gain
WORTH_FORECASTING = 0.005  # if the observation's network explains less variance, the proxy's trains for one round

MOST_FEATURES = 8  # learned features of a side
FULL_NORM_SHARE = 0.03  # the features of a network that explains this share of a target's variance have norm 1
SMALLEST_NORM = 0.1  # that of a network that explains nothing
DOUBLINGS = 5  # so a logged return sums 2⁵ = 32 rewards


def with_networks(
    encoding: Encoding, train: Batch, networks: dict[Side, Network | None], trainer: Trainer, context: Context
) -> Encoding:
    """Warms up a network on all of each side's scaled columns, and returns the encoding with their features added."""
    sample = shuffled_sample(train, FITTED_ROWS, context)
    is_held_out = episode_ranks(sample.episode) % HELD_OUT_EVERY == 0
    config = RegressionConfig(
        steps=MOST_WARM_UP if trainer.warm_up is None else trainer.warm_up,
        lr=trainer.warm_up_lr,
        batch=BATCH,
        round=ROUND,
        patience=1 + int((~is_held_out).sum()) // PATIENT_ROWS,
        group_penalty=True,
    )
    returns = standardised(returns_of(train)[sample.row, None], sample.weight).float()
    targets = torch.cat([signs_of(sample), returns], 1)

    extended: dict[Side, Inputs] = {}
    sides = [(VALUE, "observation", train.observation), (WEIGHT, "proxy", train.proxy)]
    for number, (side, role, matrix) in enumerate(sides):
        inputs = encoding.of(side)
        side_context = context.within(number).reporting_as(role)
        with torch.no_grad():
            scaled = scaled_rows(inputs.scaler, matrix, sample.row)
        unexplained = _linear_residuals(inputs, matrix, targets, sample)

        hidden = hidden_layers(networks, side, scaled, side_context)
        head, explained = regress(hidden, scaled.__getitem__, unexplained, is_held_out, config, side_context)
        feature_map = _principal_features(hidden, head, explained, scaled, sample.weight)
        with torch.no_grad():
            features = in_chunks(feature_map, scaled)
        extended[side] = _with_learned_map(inputs, feature_map, features.shape[1], matrix)

        # The proxy's network comes second, and predicts the observation's learned features.
        targets = features
        is_worth_forecasting = explained > WORTH_FORECASTING
        if not is_worth_forecasting:
            config = replace(config, steps=min(config.steps, ROUND))
    return replace(encoding, observation=extended[VALUE], proxy=extended[WEIGHT])


@torch.no_grad()
def _linear_residuals(inputs: Inputs, matrix: Tensor, targets: Tensor, sample: Batch) -> Tensor:
    """[n, k]: the residuals of the sample's `targets` [n, k], after least squares on the factors and covariates."""
    features = in_chunks(inputs.basis, matrix, rows=sample.row).float()
    return residuals(inputs.columns_of(features, "factors", "covariates"), targets, sample.weight)


@torch.no_grad()
def _principal_features(hidden: Learned, head: Affine, explained: float, scaled: Tensor, weight: Tensor) -> nn.Module:
    """A module from scaled columns to the leading principal components of a network's predictions, weakest first.

    All components together are scaled to the norm √(explained / `FULL_NORM_SHARE`), within [`SMALLEST_NORM`, 1].
    `explained` is the share of a target's held-out variance that the network explains.
    """
    predictions = in_chunks(Chain([hidden, head]), scaled).double()
    mean = weight @ predictions
    centred = predictions - mean
    variances, axes = torch.linalg.eigh((centred.T * weight) @ centred)

    norm = math.sqrt(max(explained, 0) / FULL_NORM_SHARE)
    norm = min(1.0, max(SMALLEST_NORM, norm))
    projection = signed(axes[:, -MOST_FEATURES:]) * norm / variances.sum().clamp(min=1e-12).sqrt()
    centred_head = torch.cat([head.matrix[:-1], head.matrix[-1:] - mean])
    return Chain([hidden, Affine(centred_head @ projection)])


def _with_learned_map(inputs: Inputs, feature_map: nn.Module, width: int, matrix: Tensor) -> Inputs:
    """Appends a map from the scaled columns to `width` learned features. `matrix` [rows, d] holds the raw columns.

    The fixed maps read reduced columns, such as the factors, while the network reads all scaled ones. So the new
    basis first gives both side by side, and each map picks its own. The network stays a map, so that it can train on.
    """
    basis = inputs.basis
    reduction: list[nn.Module] = []
    if isinstance(basis.scaler, Chain):  # the scaler, and then the reduction
        reduction = list(basis.scaler.parts[1:])
    reduced_and_scaled = Chain([inputs.scaler, Beside([Chain(reduction), Chain()])])

    reduced_width = basis.scaler(matrix[:2]).shape[1]
    maps = [Chain([Columns(0, reduced_width), fixed_map]) for fixed_map in basis.maps]
    maps.append(Chain([Columns(reduced_width, reduced_width + inputs.scaler.width), feature_map]))
    extended = Basis(reduced_and_scaled, maps, basis.intercept, basis.actions, [*basis.widths, width])
    return replace(inputs, basis=extended, groups=[*inputs.groups, "learned"])


def hidden_layers(networks: dict[Side, Network | None], side: Side, rows: Tensor, context: Context) -> Learned:
    """A new network for a bridge whose scaled inputs are like `rows` [n, d].

    A weight bridge with no network of its own takes the value bridge's, or an MLP if that fails on its columns.
    """
    candidates = [networks[side]]
    if networks[side] is None:
        candidates = [networks[VALUE], MLP()]
    for network in candidates:
        assert network is not None
        try:
            with context.seeded("network", rows.device):
                return _checked_layers(network, rows)
        except (RuntimeError, ValueError, AssertionError) as error:
            failure = error
    raise PomlError(
        f"The {side} bridge's network fails on its {rows.shape[1]} scaled columns ({failure}). It must map [rows, "
        f"{rows.shape[1]}] to [rows, features]. To read a column in its own shape, give it as an encoder."
    ) from failure


@torch.no_grad()
def _checked_layers(network: Network, rows: Tensor) -> Learned:
    """Builds or copies a network, and checks on two of the `rows` [n, d] that it gives a row of features for each."""
    if isinstance(network, nn.Module):
        module = copy.deepcopy(network)
    else:
        module = network(rows.shape[1])
    hidden = Learned(rows.shape[1], module).to(rows.device).eval()
    probe = rows[:2]
    shape = hidden(probe).shape
    if shape[0] != len(probe) or len(shape) != 2:
        raise ValueError(f"it gives shape {list(shape)}")
    return hidden


def returns_of(train: Batch) -> Tensor:
    """[rows]: the logged discounted return from each row on, over up to 32 steps, less the best constant value ℓ.

    It is summed by pointer doubling. If G is the return over k steps, D their discount and j the row that they lead
    to, then G + D · G[j] is the return over 2k steps. One step has G = R − (1 − γc) ℓ and D = γc.
    """
    rows = len(train.observation)
    centred_reward = train.reward - (1 - train.discount) * best_constant(train)
    returns = train.reward.new_zeros(rows).index_put((train.row,), centred_reward)
    discount = returns.new_zeros(rows).index_put((train.row,), train.discount)
    later_row = train.row.new_zeros(rows).index_put((train.row,), train.next_row)
    for _ in range(DOUBLINGS):
        returns = returns + discount * returns[later_row]
        discount = discount * discount[later_row]
        later_row = later_row[later_row]
    return returns
