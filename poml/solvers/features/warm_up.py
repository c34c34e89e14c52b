"""A network's first features, by regression. An adversary with few features could not teach it a sharp edge."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from poml.bases.features import Affine
from poml.solvers.monitor import Context

HELD_OUT = 1024
PROGRESS = 0.004  # a smaller share of the targets' variance is no gain


@dataclass(frozen=True)
class Lessons:
    steps: int  # at most
    lr: float
    batch: int
    round: int  # steps between two looks at the held-out error
    patience: int  # rounds that may pass with no gain
    group_penalty: bool  # on the first layer's columns, which finds the few directions that matter among many


def regress(
    hidden: nn.Module,
    inputs: Callable[[Tensor], Any],
    targets: Tensor,
    held_out: Tensor,
    lessons: Lessons,
    context: Context,
) -> tuple[Affine, float]:
    """Trains `hidden` under a linear head, and leaves it frozen as it was at its best error on the mask `held_out`.

    `inputs` gives some rows by number. Returns the head, and the largest share of a target's variance that it explains.
    """
    training, watched, device = (~held_out).nonzero()[:, 0], held_out.nonzero()[:HELD_OUT, 0], targets.device
    with context.seeded("head", device), torch.no_grad():
        width = hidden.eval()(inputs(torch.zeros(2, dtype=torch.long, device=device))).flatten(1).shape[1]
        head = nn.Linear(width, targets.shape[1], device=device, dtype=torch.float32)
    network, generator = nn.Sequential(hidden, nn.Flatten(), head), context.generator("warm-up")
    parameters = [each for each in network.parameters() if each.requires_grad]
    optimizer = torch.optim.Adam(parameters, lessons.lr, fused=True)
    first = [each for each in parameters[:1] if lessons.group_penalty and each.ndim == 2]
    variance = targets[watched].square().mean(0).clamp(min=1e-12)
    total_variance = float(variance.sum())
    best, state, explained, idle = math.inf, copy.deepcopy(network.state_dict()), 0.0, 0
    with context.dropout("warm-up", device):
        for begin in range(0, lessons.steps if len(training) and len(watched) else 0, lessons.round):
            context.workers.stop_if_asked()
            network.train()
            size = (min(lessons.round, lessons.steps - begin), lessons.batch)
            batches = training[torch.randint(len(training), size, generator=generator).to(device)]
            for step, rows in enumerate(batches, begin + 1):
                optimizer.zero_grad()
                error = (network(inputs(rows)) - targets[rows]).square().sum(1).mean()
                (error + sum(each.norm(dim=0).sum() for each in first) / math.sqrt(len(training))).backward()
                optimizer.step()
                context.report(step, {"train": error.item() / total_variance})
            with torch.no_grad():
                predicted = torch.cat([network.eval()(inputs(rows)) for rows in watched.split(4 * lessons.batch)])
            errors = (predicted - targets[watched]).square().mean(0)
            total = float(errors.sum()) / total_variance
            context.report(step, {"held_out": total})
            idle = 0 if total < min(best, 1) - PROGRESS else idle + 1
            if total < best:
                best, state = total, copy.deepcopy(network.state_dict())
                explained = float((variance - errors).max() / variance.max())
            if idle > lessons.patience:
                break
            optimizer.param_groups[0]["lr"] *= 0.5 if idle and best < 1 else 1
    network.load_state_dict(state)
    network.eval().requires_grad_(False).zero_grad()
    return Affine(torch.cat([head.weight.T, head.bias[None]])), explained
