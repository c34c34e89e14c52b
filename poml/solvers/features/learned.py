"""The neural solver's part of an encoding: on each side, a network's features beside the fixed ones.

The observation's network learns what straight lines leave of the action, the reward and the return. The proxy's
network learns to forecast those features, as in a first stage.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.bases.features import Affine, Basis, Beside, Chain, Columns, Learned
from poml.errors import PomlError
from poml.networks import MLP, Network
from poml.sampling import Batch
from poml.sampling.summaries import best_constant
from poml.solvers.features.encoding import FITTED_ROWS, Encoding, Inputs, scaled_rows, shuffled
from poml.solvers.features.factors import signs_of
from poml.solvers.features.regression import residuals, signed, standardised
from poml.solvers.features.warm_up import Lessons, regress
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import Trainer

MOST_WARM_UP = 800  # steps, unless trainer.warm_up says otherwise
WORTH_FORECASTING = 0.005  # of a target's variance
BATCH, ROUND, PATIENT_ROWS = 256, 15, 8000  # for so many rows, one more round may pass with no gain
MOST_FEATURES = 8
FULL_SIZE, SMALLEST = 0.03, 0.1  # features that explain so much have norm 1, and none have less than this
ROLES = {VALUE: "observation", WEIGHT: "proxy"}
DOUBLINGS = 5  # so a return sums 32 rewards


def with_networks(
    encoding: Encoding, train: Batch, networks: dict[Side, Network | None], trainer: Trainer, context: Context
) -> Encoding:
    """Each network reads all of its side's scaled columns."""
    sample = shuffled(train, FITTED_ROWS, context)
    weight, held_out = sample.weight, sample.episode.unique(return_inverse=True)[1] % 5 == 0
    targets = torch.cat([signs_of(sample), standardised(returns_of(train)[sample.row, None], weight).float()], 1)
    steps, sides = MOST_WARM_UP if trainer.warm_up is None else trainer.warm_up, list[Inputs]()
    for side, matrix in ((VALUE, train.observation), (WEIGHT, train.proxy)):
        own, place = encoding.of(side), context.within(len(sides)).reporting_as(ROLES[side])
        with torch.no_grad():
            scaled = scaled_rows(own.scaler, matrix, sample.row)
            lines = own.among(in_chunks(own.basis, matrix, rows=sample.row).float(), "factors", "covariates")
        hidden = hidden_layers(networks, side, scaled, place)
        lessons = Lessons(steps, trainer.warm_up_lr, BATCH, ROUND, 1 + int((~held_out).sum()) // PATIENT_ROWS, True)
        head, explained = regress(
            hidden, scaled.__getitem__, residuals(lines, targets, weight), held_out, lessons, place
        )
        features = _as_features(hidden, head, explained, scaled, weight)
        with torch.no_grad():
            targets = in_chunks(features, scaled)
        steps = steps if explained > WORTH_FORECASTING else min(steps, ROUND)
        sides.append(_joined(own, features, own.basis.scaler(matrix[:2]).shape[1], scaled.shape[1], targets.shape[1]))
    return replace(encoding, observation=sides[0], proxy=sides[1])


@torch.no_grad()
def _as_features(hidden: Learned, head: Affine, explained: float, inputs: Tensor, weight: Tensor) -> nn.Module:
    """The leading directions of the predictions, from the weakest. They are the smaller, the less they explain."""
    predicted = in_chunks(Chain([hidden, head]), inputs).double()
    mean = weight @ predicted
    variances, axes = torch.linalg.eigh(((predicted - mean).T * weight) @ (predicted - mean))
    size = min(1.0, max(SMALLEST, math.sqrt(max(explained, 0) / FULL_SIZE)))
    axes = signed(axes[:, -MOST_FEATURES:]) * size / variances.sum().clamp(min=1e-12).sqrt()
    return Chain([hidden, Affine(torch.cat([head.matrix[:-1], head.matrix[-1:] - mean]) @ axes)])


def hidden_layers(networks: dict[Side, Network | None], side: Side, rows: Tensor, context: Context) -> Learned:
    """A new network for rows like these. Unless it has its own, the weight bridge's is the value bridge's or an MLP."""
    choices = [networks[side]] if networks[side] is not None else [networks[VALUE], MLP()]
    for network in choices:
        assert network is not None
        try:
            with context.seeded("network", rows.device), torch.no_grad():
                module = copy.deepcopy(network) if isinstance(network, nn.Module) else network(rows.shape[1])
                hidden = Learned(rows.shape[1], module).to(rows.device).eval()
                if (shape := hidden(rows[:2]).shape)[0] != len(rows[:2]) or len(shape) != 2:
                    raise ValueError(f"it gives shape {list(shape)}")
                return hidden
        except (RuntimeError, ValueError, AssertionError) as error:
            failure = error
    raise PomlError(
        f"The {side} bridge's network fails on its {rows.shape[1]} scaled columns ({failure}). It must map [rows, "
        f"{rows.shape[1]}] to [rows, features]. To read a column in its own shape, give it as an encoder."
    ) from failure


def returns_of(train: Batch) -> Tensor:
    """[rows]: the logged return from each row on, around the best constant."""
    rows = len(train.observation)
    total = train.reward.new_zeros(rows).index_put(
        (train.row,), train.reward - (1 - train.discount) * best_constant(train)
    )
    discount = total.new_zeros(rows).index_put((train.row,), train.discount)
    later = train.row.new_zeros(rows).index_put((train.row,), train.next_row)
    for _ in range(DOUBLINGS):
        total, discount, later = total + discount * total[later], discount * discount[later], later[later]
    return total


def _joined(own: Inputs, features: nn.Module, encoded: int, scaled: int, width: int) -> Inputs:
    """The scaled columns follow the encoded ones, so that the network can train on."""
    maps = [Chain([Columns(0, encoded), part]) for part in own.basis.maps]
    maps.append(Chain([Columns(encoded, encoded + scaled), features]))
    # The basis's encoder is the scaler, or else a chain that begins with it.
    after_scaling: Iterable[nn.Module] = own.basis.scaler.parts[1:] if isinstance(own.basis.scaler, Chain) else []
    encoder = Chain([own.scaler, Beside([Chain(after_scaling), Chain()])])
    basis = Basis(encoder, maps, own.basis.intercept, own.basis.actions, [*own.basis.widths, width])
    return replace(own, basis=basis, groups=[*own.groups, "learned"])
