"""Trains a network by least squares, with early stopping.

This gives a bridge's network its first features. An adversary with few features could not teach it a sharp edge.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from poml.bases.modules import Affine
from poml.solvers.monitor import Context

MOST_VALIDATION_ROWS = 1024  # of the held-out rows, on which the error is measured
VALIDATION_BATCHES = 4  # so many minibatches of those are predicted at a time
LEAST_GAIN = 0.004  # a smaller share of the targets' variance is no gain
LR_DECAY = 0.5  # after a round with no gain


@dataclass(frozen=True)
class RegressionConfig:
    """The settings of `regress`."""

    steps: int  # the most steps of Adam
    lr: float  # its first learning rate
    batch: int  # rows of a step
    round: int  # steps between two looks at the held-out error
    patience: int  # rounds in a row that may pass with no gain
    group_penalty: bool  # whether the first layer has a group lasso, which finds the few inputs that matter among many


def regress(
    hidden: nn.Module,
    inputs: Callable[[Tensor], Any],
    targets: Tensor,
    held_out: Tensor,
    config: RegressionConfig,
    context: Context,
) -> tuple[Affine, float]:
    """Trains `hidden` under a new linear head, and leaves it frozen as it was at its least held-out error.

    On n training rows, Adam minimises E‖head(hidden(x)) − y‖². The group lasso adds Σⱼ ‖Wⱼ‖ / √n, where Wⱼ holds the
    first layer's weights of input j.

    Args:
        inputs: Gives the inputs x of some rows, by their numbers.
        targets: [rows, k], the y, with a mean of about 0.
        held_out: [rows], a mask of the rows that are not trained on.

    Returns:
        The head, and the most held-out variance that it explains of any target, as a share of the largest variance.
    """
    device = targets.device
    training_rows = (~held_out).nonzero()[:, 0]
    validation_rows = held_out.nonzero()[:MOST_VALIDATION_ROWS, 0]
    head = _new_head(hidden, inputs, targets, context)
    network = nn.Sequential(hidden, nn.Flatten(), head)
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    optimizer = torch.optim.Adam(parameters, config.lr, fused=True)
    penalised_weights = None
    if config.group_penalty and parameters[0].ndim == 2:
        penalised_weights = parameters[0]
    generator = context.generator("warm-up")
    stopping = _EarlyStopping(network, targets[validation_rows])
    steps = config.steps if len(training_rows) and len(validation_rows) else 0

    with context.dropout("warm-up", device):
        for steps_done in range(0, steps, config.round):
            context.workers.stop_if_asked()
            round_steps = min(config.round, steps - steps_done)
            draws = torch.randint(len(training_rows), (round_steps, config.batch), generator=generator)
            network.train()
            for step, rows in enumerate(training_rows[draws.to(device)], steps_done + 1):
                optimizer.zero_grad()
                error = (network(inputs(rows)) - targets[rows]).square().sum(1).mean()
                loss = error
                if penalised_weights is not None:
                    loss = error + penalised_weights.norm(dim=0).sum() / math.sqrt(len(training_rows))
                loss.backward()
                optimizer.step()
                context.report(step, {"train": error.item() / stopping.total_variance})

            predictions = _predict(network, inputs, validation_rows, VALIDATION_BATCHES * config.batch)
            held_out_error = stopping.record(predictions)
            context.report(steps_done + round_steps, {"held_out": held_out_error})
            if stopping.rounds_without_gain > config.patience:
                break
            if stopping.rounds_without_gain and stopping.best_error < 1:  # not before it has learned anything
                optimizer.param_groups[0]["lr"] *= LR_DECAY

    network.load_state_dict(stopping.best_state)
    network.eval().requires_grad_(False).zero_grad()
    return Affine(torch.cat([head.weight.T, head.bias[None]])), stopping.explained


class _EarlyStopping:
    """Follows a network's held-out error, and keeps its best parameters. An error of 1 is that of predicting 0."""

    def __init__(self, network: nn.Module, targets: Tensor) -> None:
        self.network = network
        self.targets = targets  # [validation rows, k]
        self.variances = targets.square().mean(0).clamp(min=1e-12)
        self.total_variance = float(self.variances.sum())
        self.best_error = math.inf
        self.best_state = copy.deepcopy(network.state_dict())
        self.explained = 0.0  # at the best error; see `regress`
        self.rounds_without_gain = 0

    def record(self, predictions: Tensor) -> float:
        """Takes note of the network's present predictions of the targets, and returns their error."""
        squared_errors = (predictions - self.targets).square().mean(0)
        error = float(squared_errors.sum()) / self.total_variance
        if error < min(self.best_error, 1) - LEAST_GAIN:
            self.rounds_without_gain = 0
        else:
            self.rounds_without_gain += 1
        if error < self.best_error:
            self.best_error = error
            self.best_state = copy.deepcopy(self.network.state_dict())
            self.explained = float((self.variances - squared_errors).max() / self.variances.max())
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
