"""The training loop. Every bridge that poml trains goes through it, whatever its loss, adversary and optimiser."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poml.errors import require
from poml.solvers.callback import Callback, Convergence
from poml.solvers.context import Context
from poml.solvers.sides import Side
from poml.solvers.training.batches import Draw
from poml.solvers.training.history import History
from poml.solvers.training.legs import Legs
from poml.solvers.training.objectives import Objective, anchor_and_draw
from poml.solvers.training.optimizers import advance, clip_hidden_gradient, scaled_step
from poml.solvers.training.trainer import Trainer

REMEDY = (
    "Lower trainer.lr, raise solver.mu, or look for extreme rewards and observations. L-BFGS needs "
    "line_search_fn='strong_wolfe'."
)


@torch.enable_grad()
def minimax(
    objectives: Sequence[Objective], trainer: Trainer, context: Context, callback: Callback
) -> tuple[dict[Side, nn.Module], Convergence]:
    """Trains every layer of each objective's bridge, on its minimax loss plus its penalty.

    An adversary's maximum has a closed form, so this is plain minimisation.

    Args:
        objectives: One for each bridge, with its loss, adversary, penalty and batches. They have the same data.
        trainer: The optimiser, its schedule, and the number of steps in a leg: see legs.py.
        context: Where random numbers come from, and where checkpoints go.
        callback: Measures held-out estimates, for the curves and for `Convergence.course`. It changes no step.

    Returns:
        Frozen copies of the trained bridges, and how the training went.
    """
    legs = Legs(objectives, trainer)
    history = History(objectives, legs, context, callback)
    history.begin()
    while True:
        blew_up = _leg(objectives, legs, history, context)
        if not legs.go_on(history.step, diverged=blew_up or history.diverged):
            require(not blew_up, f"A loss turned NaN or blew up at every rate that was tried. {REMEDY}")
            return history.bridges(), history.convergence()
        history.begin_leg()


def _leg(objectives: Sequence[Objective], legs: Legs, history: History, context: Context) -> bool:
    """One run through the schedule. If another leg may follow, it stops when a loss blows up, and returns True."""
    trainer, optimizer, scheduler = legs.trainer, legs.optimizer, legs.scheduler
    shortened = [] if trainer.full_batch else [objective.parameters for objective in objectives]  # L-BFGS searches
    for begin in range(history.step, legs.end, trainer.steps_per_epoch):
        # An epoch is the few steps that share an anchor. A step's adversary adds m_all − m_batch at that anchor to its
        # minibatch's moment: see exact_anchor.py, and `poml.anchoring` for any other loss. The paper's recipe has no
        # anchor, and draws two independent batches for each step.
        epoch = range(begin, min(begin + trainer.steps_per_epoch, legs.end))
        streams = anchor_and_draw(objectives, epoch, context)
        for step in epoch:
            context.stop_if_asked()
            draws = [next(stream) for stream in streams]
            tried: list[list[float]] = []  # the losses before the step, and at each point of any line search
            with context.dropout(f"step {step}", objectives[0].device), scaled_step(optimizer, shortened):
                optimizer.step(partial(_backward, objectives, draws, trainer, step, tried))  # type: ignore[arg-type]
            losses = tried[0]
            if legs.may_go_on and history.blew_up(losses):
                return True
            for objective, loss in zip(objectives, losses, strict=True):
                require(math.isfinite(loss), f"The {objective.side} bridge's loss turned NaN or infinite. {REMEDY}")
            history.add_step(losses)

            if not isinstance(scheduler, ReduceLROnPlateau):
                advance(scheduler, trainer.leg)
            elif history.is_point_due():
                scheduler.step(sum(history.mean_losses()))
            history.watch()
        history.checkpoint()
    return False


@torch.enable_grad()
def _backward(
    objectives: Sequence[Objective], draws: Sequence[Draw], trainer: Trainer, step: int, tried: list[list[float]]
) -> Tensor:
    """The optimiser's closure. It backpropagates each bridge's loss plus its penalty, and adds those to `tried`."""
    losses = []
    for objective, draw in zip(objectives, draws, strict=True):
        for parameter in objective.parameters.all:
            parameter.grad = None
        losses.append(objective.loss(draw.pair, draw.adversary) + objective.penalty())
    total = sum(losses[1:], start=losses[0])
    is_frozen = step < (trainer.frozen_steps or 0)
    total.backward(inputs=[objective.parameters.last for objective in objectives] if is_frozen else None)
    if trainer.optimizer is not None and not trainer.full_batch:  # L-BFGS needs no such guard
        for objective in objectives:
            clip_hidden_gradient(objective.parameters)
    tried.append([loss.item() for loss in losses])
    return total.detach()
