"""Builds the optimiser and its schedule: the user's own, or else Adam on a cosine schedule."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import LBFGS, Adam, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from poml.errors import PomlError, require

OptimizerFactory = Callable[[Iterable[nn.Parameter]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

LEARNING_RATE = 5e-3
# The default optimiser of a preconditioned last layer. `factor` multiplies the rate, and a product of ½ would be
# Newton's step. Adam's own scaling would undo the preconditioner. With eps=1 it only damps too large a gradient.
LAST_LAYER_ADAM = {"factor": 60.0, "betas": (0.8, 0.9), "eps": 1.0}
EXACT_ADAM = LAST_LAYER_ADAM | {"betas": (0.1, 0.5)}  # an exact gradient needs little momentum
HIDDEN_CLIP = 0.1  # under a user's optimiser, the largest norm of the hidden layers' gradient
RAMP = 0.2  # the cosine schedule first rises from 0, over this share of the steps
SHORTEST_RAMP = 4  # steps


class BridgeParameters(NamedTuple):
    """The parameters of one bridge that train."""

    last: nn.Parameter
    hidden: list[nn.Parameter]
    is_preconditioned: bool  # whether the last layer is
    is_exact: bool = False  # whether its gradient has almost no noise: see exact_anchor.py
    hidden_share: float = 1.0  # how much of each step the hidden layers take: see stiffness.py

    @property
    def all(self) -> list[nn.Parameter]:
        return [self.last, *self.hidden]


def build_optimizer(
    bridges: Sequence[BridgeParameters], factory: OptimizerFactory | None, lr: float | None
) -> Optimizer:
    """One optimiser for all the bridges: the user's `factory`, or else Adam. `lr` overrides its own rate."""
    if factory is None:
        return _default_optimizer(bridges, lr or LEARNING_RATE)
    parameters = []
    for bridge in bridges:
        parameters.extend(bridge.all)
    optimizer = _users_optimizer(factory, parameters)
    if lr is not None:
        for group in optimizer.param_groups:
            group["lr"] = lr
    return optimizer


def trial_optimizer(factory: OptimizerFactory | None, lr: float | None = None) -> Optimizer:
    """The optimiser on a stand-in parameter. It shows the optimiser's kind and rate before any bridge exists."""
    stand_in = BridgeParameters(nn.Parameter(torch.zeros(1, 1)), [], is_preconditioned=False)
    return build_optimizer([stand_in], factory, lr)


def is_lbfgs(factory: OptimizerFactory | None) -> bool:
    """Whether the factory builds L-BFGS, which needs all rows in every step."""
    return factory is not None and isinstance(trial_optimizer(factory), LBFGS)


def build_scheduler(optimizer: Optimizer, factory: SchedulerFactory | None, schedule: str, steps: int) -> LRScheduler:
    """The user's `factory`, or else the named `schedule` over so many steps."""
    if factory is not None:
        try:
            return factory(optimizer)
        except (TypeError, ValueError) as error:
            raise PomlError(f"The scheduler cannot be built ({error}). Check its settings.") from error
    if schedule == "constant":
        return LambdaLR(optimizer, lambda step: 1.0)
    return LambdaLR(optimizer, lambda step: _cosine_with_ramp(step, steps))


def advance(scheduler: LRScheduler, steps: int) -> None:
    """One of a training's `steps` of the schedule."""
    try:
        scheduler.step()
    except (ValueError, IndexError) as error:
        raise PomlError(f"The scheduler fails ({error}). It must last for trainer.steps, which is {steps}.") from error


@contextmanager
def scaled_step(optimizer: Optimizer, bridges: Sequence[BridgeParameters]) -> Iterator[None]:
    """Around a step of any optimiser. Each group's rate is multiplied by its `factor`, so that a scheduler may set one
    rate for all. Then each bridge's hidden layers are taken back to their `hidden_share` of the step.
    """
    before = [(part, part.detach().clone(), bridge.hidden_share) for bridge in bridges for part in bridge.hidden]
    rates = [(group, group["lr"]) for group in optimizer.param_groups if "factor" in group]
    for group, rate in rates:
        group["lr"] = rate * group["factor"]
    yield
    for group, rate in rates:
        group["lr"] = rate
    with torch.no_grad():
        for parameter, values, share in before:
            parameter.lerp_(values, 1 - share)


def clip_hidden_gradient(bridge: BridgeParameters) -> None:
    """Guards the hidden layers from a user's optimiser, whose one rate must also suit a preconditioned last layer."""
    if bridge.is_preconditioned and bridge.hidden:
        nn.utils.clip_grad_norm_(bridge.hidden, HIDDEN_CLIP)


def _default_optimizer(bridges: Sequence[BridgeParameters], lr: float) -> Optimizer:
    groups: list[dict[str, Any]] = []
    for bridge in bridges:
        if bridge.is_preconditioned:
            adam = EXACT_ADAM if bridge.is_exact else LAST_LAYER_ADAM
            groups.append({"params": [bridge.last], **adam})
            groups.append({"params": bridge.hidden})
        else:
            groups.append({"params": bridge.all})
    return Adam(groups, lr, fused=True)


def _users_optimizer(factory: OptimizerFactory, parameters: list[nn.Parameter]) -> Optimizer:
    try:
        optimizer = factory(parameters)
    except (TypeError, ValueError) as error:
        raise PomlError(f"The optimizer cannot train a bridge ({error}). Mend it, or choose another.") from error
    require(isinstance(optimizer, Optimizer), f"optimizer gave a {type(optimizer).__name__}, not a torch optimiser.")
    require(
        not isinstance(optimizer, SparseAdam), "A bridge's gradients are dense, which SparseAdam refuses. Use Adam."
    )
    return optimizer


def _cosine_with_ramp(step: int, steps: int) -> float:
    """The share of the learning rate that a step takes: a linear rise, times half a cosine from 1 down to 0."""
    ramp = min(1.0, (step + 1) / max(RAMP * steps, SHORTEST_RAMP))
    return ramp * (1 + math.cos(math.pi * step / steps)) / 2
