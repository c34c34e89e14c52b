"""Trains a network by least squares, with early stopping.

This gives a bridge's network its first features. An adversary with few features could not teach it a sharp edge.
"""

import copy
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from poml.bases.modules import Affine
from poml.bases.training_modes import start_training
from poml.solvers.context import Context
from poml.solvers.features.target_value import TargetValue

VALIDATION_BATCHES = 4  # held-out rows are predicted so many minibatches at a time
LR_DECAY = 0.5  # after a round in which the held-out error did not fall
POOL = 128  # adjacent rows among which each one of a minibatch is drawn
POINTS = 15  # of the training curve, in each round
LASSO = 0.3  # over √n, the weight of the group lasso


@dataclass(frozen=True)
class RegressionConfig:
    """The settings of `regress`."""

    steps: int | None  # the most steps of Adam; with None, only the held-out error ends them
    lr: float  # its first learning rate
    batch: int  # rows of a step
    round: int  # steps between two looks at the held-out error
    patience: int  # rounds in a row that may pass with no gain
    group_penalty: bool  # whether the first layer has a group lasso, which finds the few inputs that matter among many
    least_gain: float = 0.004  # a smaller share of the targets' variance is no gain
    validation_rows: int = 1024  # the most held-out rows on which the error is measured


@torch.enable_grad()
def regress(
    hidden: nn.Module,
    inputs: Callable[[Tensor], Any],
    targets: Tensor,
    held_out: Tensor,
    config: RegressionConfig,
    context: Context,
    value: TargetValue | None = None,
) -> tuple[Affine, Tensor]:
    """Trains `hidden` under a new linear head, and leaves it frozen as it was at its least held-out error.

    On n training rows, Adam minimises E‖head(hidden(x)) − y‖². The group lasso adds 0.3 Σⱼ ‖Wⱼ‖ / √n, where Wⱼ holds
    the first layer's weights of input j. Each round is judged by the mean of its parameters (Polyak averaging), in
    which later steps count for more. So a high learning rate leaves little noise.

    Args:
        inputs: Gives the inputs x of some rows, by their numbers.
        targets: [rows, k], the y, with a mean of about 0.
        held_out: [rows], a mask of the rows that are not trained on.
        value: Another head, whose loss is added.

    Returns:
        The head, and the held-out variance [k] that it explains of each target.
    """
    device = targets.device
    training_rows = (~held_out).nonzero()[:, 0]
    validation_rows = held_out.nonzero()[: config.validation_rows, 0]
    head = _new_head(hidden, inputs, targets, context)
    network = nn.Sequential(hidden, nn.Flatten(), head)
    trained = nn.ModuleList([network, *([value] if value is not None else [])])
    parameters = [parameter for parameter in trained.parameters() if parameter.requires_grad]
    optimizer = torch.optim.Adam(parameters, config.lr, fused=True)
    penalised_weights = None
    if config.group_penalty and parameters[0].ndim == 2:
        penalised_weights = parameters[0]
    generator = context.generator("warm-up")
    stopping = _EarlyStopping(trained, targets[validation_rows], config.least_gain)
    steps = sys.maxsize if config.steps is None else config.steps
    if not len(training_rows) or not len(validation_rows):
        steps = 0

    pools = _Pools(_chances(targets[training_rows]))

    def take_step(rows: Tensor, shares: Tensor) -> dict[str, Tensor]:
        if value is None:
            features = hidden(inputs(rows)).flatten(1)
        else:  # one pass over twice the rows is quicker than two
            features, at_forecasts = hidden(torch.cat([inputs(rows), value.forecasts[rows]])).flatten(1).chunk(2)
        loss = (head(features) - targets[rows]).square().sum(1) @ shares
        scalars = {"train": loss.detach() / stopping.total_variance}
        if value is not None:
            losses, delta = value(rows, features, at_forecasts)
            loss = loss + losses @ shares
            scalars["td_error"] = delta.square() @ shares
        if penalised_weights is not None:
            loss = loss + penalised_weights.norm(dim=0).sum() * (LASSO / math.sqrt(len(training_rows)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return scalars

    with context.dropout("warm-up", device):
        for steps_done in range(0, steps, config.round):
            context.stop_if_asked()
            round_steps = min(config.round, steps - steps_done)
            start_training(network)
            mean = parameters_to_vector(parameters).detach()
            draws, shares = pools.draw(round_steps, config.batch, generator)
            for step, (rows, of_rows) in enumerate(zip(training_rows[draws], shares, strict=True), 1):
                scalars = take_step(rows, of_rows)
                if step % max(1, round_steps // POINTS) == 0:
                    context.report(steps_done + step, {tag: float(number) for tag, number in scalars.items()})
                with torch.no_grad():
                    mean.lerp_(parameters_to_vector(parameters), 2 / (step + 1))

            with _set_to(mean, parameters):
                predictions = _predict(network, inputs, validation_rows, VALIDATION_BATCHES * config.batch)
                of_round = {"held_out": stopping.record(predictions)}
                if value is not None:
                    of_round["target_value"] = value.estimate()
            context.report(steps_done + round_steps, of_round)
            if stopping.rounds_without_gain > config.patience:
                break
            if not stopping.has_fallen and stopping.best_error < 1:  # not before it has learned anything
                optimizer.param_groups[0]["lr"] *= LR_DECAY

    trained.load_state_dict(stopping.best_state)
    trained.eval().requires_grad_(False).zero_grad()
    return Affine(torch.cat([head.weight.T, head.bias[None]])), stopping.explained


def _chances(targets: Tensor) -> Tensor:
    """[n], with a mean of 1: how likely each row is to be drawn. Half of that follows the size of its targets [n, k].

    That is importance sampling. A rare event, such as a fall, is then seen in every minibatch, with a small weight.
    """
    sizes = targets.square().sum(1) + 1e-12
    return (1 + sizes / sizes.mean()) / 2


class _Pools:
    """Sampling importance resampling. A row is drawn by its `chances` [n], from a pool of `POOL` that is picked evenly.

    In one draw from all rows, the rounding of the chances would change many picks. Here it changes hardly any, so
    another processor gives nearly the same result.
    """

    def __init__(self, chances: Tensor) -> None:
        self.chances = chances
        running = nn.functional.pad(chances.double(), (0, -len(chances) % POOL)).view(-1, POOL).cumsum(1)
        self.totals = running[:, -1]
        # Pool j covers the numbers from j to j + 1, and each of its rows a part of that.
        self.ends = (running / self.totals[:, None] + torch.arange(len(running)).to(running)[:, None]).flatten()

    def draw(self, steps: int, batch: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Rows [steps, batch], and weights under which each step's sum over them is an unbiased mean."""
        pools = len(self.totals)
        places = torch.rand(steps, batch, generator=generator, dtype=torch.float64).to(self.ends.device) * pools
        rows = torch.searchsorted(self.ends, places).clamp(max=len(self.chances) - 1)
        shares = self.totals[rows // POOL] * pools / (len(self.chances) * batch * self.chances[rows])
        return rows, shares.to(self.chances.dtype)


@contextmanager
def _set_to(vector: Tensor, parameters: list[nn.Parameter]) -> Iterator[None]:
    """Gives the parameters other values for a while."""
    own = [parameter.data for parameter in parameters]
    vector_to_parameters(vector, parameters)
    yield
    for parameter, data in zip(parameters, own, strict=True):
        parameter.data = data


class _EarlyStopping:
    """Follows a network's held-out error, and keeps its best parameters. An error of 1 is that of predicting 0."""

    def __init__(self, network: nn.Module, targets: Tensor, least_gain: float) -> None:
        self.least_gain = least_gain
        self.network = network
        self.targets = targets  # [validation rows, k]
        self.variances = targets.square().mean(0).clamp(min=1e-12)
        self.total_variance = float(self.variances.sum())
        self.best_error = math.inf
        self.best_state = copy.deepcopy(network.state_dict())
        self.explained = torch.zeros_like(self.variances)  # at the best error; see `regress`
        self.error_at_last_gain = 1.0
        self.rounds_without_gain = 0
        self.has_fallen = False  # in the last round

    def record(self, predictions: Tensor) -> float:
        """Takes note of the network's present predictions of the targets, and returns their error."""
        squared_errors = (predictions - self.targets).square().mean(0)
        error = float(squared_errors.sum()) / self.total_variance
        if error < self.error_at_last_gain - self.least_gain:  # small falls add up
            self.error_at_last_gain, self.rounds_without_gain = error, 0
        else:
            self.rounds_without_gain += 1
        self.has_fallen = error < self.best_error
        if self.has_fallen:
            self.best_error = error
            self.best_state = copy.deepcopy(self.network.state_dict())
            self.explained = self.variances - squared_errors
        return error


@torch.no_grad()
def _new_head(hidden: nn.Module, inputs: Callable[[Tensor], Any], targets: Tensor, context: Context) -> nn.Linear:
    """A random linear layer from the outputs of `hidden` to the targets."""
    with context.seeded("head", targets.device):
        probe = inputs(torch.zeros(2, dtype=torch.long, device=targets.device))
        width = hidden.eval()(probe).flatten(1).shape[1]
        return nn.Linear(width, targets.shape[1], device=targets.device, dtype=torch.float32)


@torch.no_grad()
def _predict(network: nn.Module, inputs: Callable[[Tensor], Any], rows: Tensor, at_a_time: int) -> Tensor:
    """[len(rows), k]: the network's predictions in evaluation mode."""
    network.eval()
    return torch.cat([network(inputs(chunk)) for chunk in rows.split(at_a_time)])
