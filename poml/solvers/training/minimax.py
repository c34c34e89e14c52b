"""The training loop. Every bridge that poml trains goes through it, whatever its loss, adversary and optimiser."""

import math
from collections.abc import Generator, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poml.errors import require
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.training.batches import Draw
from poml.solvers.training.history import History
from poml.solvers.training.legs import Legs
from poml.solvers.training.objectives import Objective, anchor_and_draw
from poml.solvers.training.optimizers import clip_hidden_gradient, shortened_hidden_steps
from poml.solvers.training.trainer import ResolvedTrainer

REMEDY = (
    "Lower trainer.lr, raise solver.mu, or look for extreme rewards and observations. L-BFGS needs "
    "line_search_fn='strong_wolfe'."
)


def minimax(
    objectives: Sequence[Objective], trainer: ResolvedTrainer, context: Context, watch: Watch | None = None
) -> Generator[Point, None, History]:
    """Trains every layer of each objective's bridge, on its minimax loss plus its penalty.

    An adversary's maximum has a closed form, so this is plain minimisation. The loop pauses at each point of the
    curves, which lets the folds of a cross-fit train in step.

    Args:
        objectives: One for each bridge, with its loss, adversary, penalty and batches.
        trainer: The optimiser, its schedule, and the number of steps in a leg: see legs.py.
        context: Where random numbers come from, and where checkpoints go.
        watch: Measures the estimates on held-out episodes. It decides nothing.

    Yields:
        Each point of the curves. After a checkpoint, those before it come first.

    Returns:
        The history, which has the trained bridges.
    """
    legs = Legs(objectives, trainer)
    history = History(objectives, legs, context, watch)
    yield from history.begin()
    while True:
        blew_up = yield from _leg(objectives, legs, history, context)
        diverged = blew_up or any(history.diverged(objective) for objective in objectives)
        if not legs.go_on(history.step, diverged):
            require(not blew_up, f"A loss turned NaN or blew up at every rate that was tried. {REMEDY}")
            return history
        history.begin_leg()


def _leg(
    objectives: Sequence[Objective], legs: Legs, history: History, context: Context
) -> Generator[Point, None, bool]:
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
            context.workers.stop_if_asked()
            draws = [next(stream) for stream in streams]
            last_layers_only = step < trainer.frozen_steps
            with context.dropout(f"step {step}", objectives[0].device), shortened_hidden_steps(shortened):
                if trainer.optimizer is None:
                    optimizer.zero_grad()
                    losses = _backward(objectives, draws, last_layers_only)
                    optimizer.step()
                else:
                    losses = _step_with_closure(optimizer, objectives, draws, last_layers_only, trainer)
            del draws  # or every fold would hold its minibatches while it waits for the others
            numbers = [loss.item() for loss in losses]
            if legs.may_go_on and history.blew_up(numbers):
                return True
            _require_finite(numbers, objectives)
            history.add_step(numbers)

            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
            if history.is_point_due():
                if isinstance(scheduler, ReduceLROnPlateau):
                    scheduler.step(sum(history.mean_losses()))
                yield history.add_point()
        history.checkpoint()
    return False


def _backward(objectives: Sequence[Objective], draws: Sequence[Draw], last_layers_only: bool) -> list[Tensor]:
    """Takes each bridge's minimax loss plus its penalty, and backpropagates their sum. Returns those losses."""
    with torch.enable_grad():
        losses = []
        for objective, draw in zip(objectives, draws, strict=True):
            losses.append(objective.loss(draw.pair, draw.adversary) + objective.penalty())
        total = sum(losses[1:], start=losses[0])
    if last_layers_only:
        total.backward(inputs=[objective.parameters.last for objective in objectives])
    else:
        total.backward()
    return [loss.detach() for loss in losses]


def _step_with_closure(
    optimizer: Optimizer,
    objectives: Sequence[Objective],
    draws: Sequence[Draw],
    last_layers_only: bool,
    trainer: ResolvedTrainer,
) -> list[Tensor]:
    """One step of a user's optimiser. Returns each bridge's loss before it.

    L-BFGS calls the closure again for each point that its line search tries.
    """
    evaluations = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        losses = _backward(objectives, draws, last_layers_only)
        if not trainer.full_batch:  # L-BFGS needs no such guard, as it searches along each step
            for objective in objectives:
                clip_hidden_gradient(objective.parameters)
        evaluations.append(losses)
        return sum(losses[1:], start=losses[0])

    optimizer.step(closure)  # type: ignore[arg-type]
    return evaluations[0]


def _require_finite(losses: Sequence[float], objectives: Sequence[Objective]) -> None:
    for objective, loss in zip(objectives, losses, strict=True):
        require(math.isfinite(loss), f"The {objective.side} bridge's loss turned NaN or infinite. {REMEDY}")
