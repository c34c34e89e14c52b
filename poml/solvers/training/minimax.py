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
from poml.solvers.training.objectives import Objective, anchor_and_draw
from poml.solvers.training.optimizers import build_optimizer, build_scheduler, clip_hidden_gradient
from poml.solvers.training.trainer import ResolvedTrainer


def minimax(
    objectives: Sequence[Objective], trainer: ResolvedTrainer, context: Context, watch: Watch | None = None
) -> Generator[Point, None, History]:
    """Trains every layer of each objective's bridge, on its minimax loss plus its penalty.

    An adversary's maximum has a closed form, so this is plain minimisation. The loop pauses at each point of the
    curves, which lets the folds of a cross-fit train in step.

    Args:
        objectives: One for each bridge, with its loss, adversary, penalty and batches.
        trainer: The optimiser, its schedule, and the number of steps.
        context: Where random numbers come from, and where checkpoints go.
        watch: Measures the estimates on held-out episodes. It decides nothing.

    Yields:
        Each point of the curves. After a checkpoint, those before it come first.

    Returns:
        The history, which has the trained bridges.
    """
    optimizer = build_optimizer([objective.parameters for objective in objectives], trainer.optimizer, trainer.lr)
    scheduler = build_scheduler(optimizer, trainer.scheduler, trainer.schedule, trainer.steps)
    history = History(objectives, optimizer, scheduler, trainer, context, watch)
    yield from history.begin()

    for epoch in _epochs(trainer, first_step=history.step):
        # An epoch is the few steps that share an anchor. One pass over all rows takes each moment m_all(η_anchor).
        # A step's adversary then adds m_all(η_anchor) − m_batch(η_anchor) to its minibatch's moment: see
        # `poml.anchoring`. The paper's recipe has no anchor, and draws two independent batches for each step.
        streams = anchor_and_draw(objectives, epoch, context)
        for step in epoch:
            context.workers.stop_if_asked()
            draws = [next(stream) for stream in streams]
            last_layers_only = step < trainer.frozen_steps
            with context.dropout(f"step {step}", objectives[0].device):
                if trainer.optimizer is None:
                    optimizer.zero_grad()
                    losses = _backward(objectives, draws, last_layers_only)
                    optimizer.step()
                else:
                    losses = _step_with_closure(optimizer, objectives, draws, last_layers_only, trainer)
            del draws  # or every fold would hold its minibatches while it waits for the others
            history.add_step(_finite_numbers(losses, objectives))

            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
            if history.is_point_due():
                if isinstance(scheduler, ReduceLROnPlateau):
                    scheduler.step(sum(history.mean_losses()))
                yield history.add_point()
        history.checkpoint()
    return history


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


def _epochs(trainer: ResolvedTrainer, first_step: int) -> list[range]:
    """The steps of each epoch, from `first_step` on."""
    epochs = []
    for begin in range(first_step, trainer.steps, trainer.steps_per_epoch):
        end = min(begin + trainer.steps_per_epoch, trainer.steps)
        epochs.append(range(begin, end))
    return epochs


def _finite_numbers(losses: Sequence[Tensor], objectives: Sequence[Objective]) -> list[float]:
    """The losses as plain numbers. One that is NaN or infinite stops the run."""
    numbers = [loss.item() for loss in losses]
    for objective, number in zip(objectives, numbers, strict=True):
        require(
            math.isfinite(number),
            f"The {objective.side} bridge's loss turned NaN or infinite. Lower trainer.lr, raise solver.mu, or look "
            "for extreme rewards and observations. L-BFGS needs line_search_fn='strong_wolfe'.",
        )
    return numbers
