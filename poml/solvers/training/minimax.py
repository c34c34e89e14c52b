"""The training loop. Every bridge that poml trains goes through it, whatever its loss, adversary and optimiser."""

import math
from collections.abc import Generator, Sequence

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poml.errors import require
from poml.solvers.monitor import Context, Point, Watch
from poml.solvers.training.batches import Draw
from poml.solvers.training.history import History
from poml.solvers.training.objectives import Objective, draws_of
from poml.solvers.training.trainer import Plan


def minimax(
    objectives: Sequence[Objective], plan: Plan, context: Context, watch: Watch | None = None
) -> Generator[Point, None, History]:
    """Trains every layer of each objective's bridge, on its minimax loss plus its penalty.

    An adversary's maximum has a closed form, so this is plain minimisation. The loop pauses at each point of the
    curves, which lets the folds of a cross-fit train in step.

    Args:
        objectives: One for each bridge, with its loss, adversary, penalty and batches.
        plan: The optimiser, its schedule, and the steps of each epoch.
        context: Where random numbers come from, and where checkpoints go.
        watch: Measures the estimates on held-out episodes. It decides nothing.

    Yields:
        Each point of the curves. After a checkpoint, those before it come first.

    Returns:
        The history, which has the trained bridges.
    """
    optimizer = plan.optimizer([objective.parameters for objective in objectives])
    scheduler = plan.scheduler(optimizer)
    history = History(objectives, optimizer, scheduler, plan, context, watch)
    yield from history.begin()

    for epoch in plan.epochs(after=history.step):
        # An epoch is the few steps that share an anchor. One pass over all rows takes each moment M_all(θ₀), and each
        # step's adversary then adds M_all(θ₀) − M_batch(θ₀) to its minibatch's moment: see `poml.anchoring`. The
        # paper's recipe has no anchor, and draws two independent batches for each step.
        draws = draws_of(objectives, epoch, context)
        for step, *batches in zip(epoch, *draws, strict=True):
            context.workers.stop_if_asked()
            with context.dropout(f"step {step}", objectives[0].device):
                losses = _take_step(optimizer, objectives, batches, plan, step)
            history.add_step(losses)

            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
            if plan.has_point(history.step):
                if isinstance(scheduler, ReduceLROnPlateau):
                    scheduler.step(sum(history.mean_losses()))
                yield history.add_point()
        history.checkpoint()
    return history


def _take_step(
    optimizer: Optimizer, objectives: Sequence[Objective], batches: Sequence[Draw], plan: Plan, step: int
) -> list[float]:
    """One step of all bridges. Returns each objective's value before it."""
    evaluations = []

    def closure() -> Tensor:
        """L-BFGS calls this again for each point that its line search tries."""
        optimizer.zero_grad()
        losses = []
        for objective, (pair, adversary) in zip(objectives, batches, strict=True):
            losses.append(objective.loss(pair, adversary) + objective.penalty())
        total = sum(losses[1:], losses[0])
        if step < plan.frozen_steps:
            total.backward(inputs=[objective.parameters.last for objective in objectives])
        else:
            total.backward()
        for objective in objectives:
            plan.clip(objective.parameters)
        evaluations.append([loss.item() for loss in losses])
        return total

    optimizer.step(closure)  # type: ignore[arg-type]
    for objective, loss in zip(objectives, evaluations[0], strict=True):
        require(
            math.isfinite(loss),
            f"The {objective.side} bridge's loss turned NaN or infinite. Lower trainer.lr, raise solver.mu, or look "
            "for extreme rewards and observations. L-BFGS needs line_search_fn='strong_wolfe'.",
        )
    return evaluations[0]
