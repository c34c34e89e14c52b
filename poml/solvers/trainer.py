"""The training loop of one bridge, with its checkpoints."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from poml.bridges.networks import Bridge
from poml.bridges.problem import Batch, Problem
from poml.errors import PomlError, require_choice, require_count, require_positive
from poml.solvers.monitor import Context

CURVES = ("loss_{side}/train", "loss_{side}/held_out", "gradient_norm/{side}")
HELD_OUT_BATCH = 2048


@dataclass(frozen=True)
class Trainer:
    steps: int = 120
    batch_size: int = 256  # of each of the two independent batches
    start_batch_size: int = 64
    lr: float = 5e-3
    warm_up: int = 800  # steps of plain TD before them; see `warm_up`
    warm_up_lr: float = 2e-2
    schedule: str = "cosine"
    eval_every: int = 15  # steps between curve points, each with a checkpoint
    average_last: int = 0  # the bridge is the mean over this many curve points; 0 picks a stopping step

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "start_batch_size", "eval_every"):
            require_count(f"trainer.{name}", getattr(self, name))
        require_count("trainer.average_last", self.average_last, 0)
        require_count("trainer.warm_up", self.warm_up, 0)
        require_positive("trainer.lr", self.lr)
        require_positive("trainer.warm_up_lr", self.warm_up_lr)
        require_choice("trainer.schedule", self.schedule, ("cosine", "constant"))

    @property
    def marks(self) -> list[int]:
        return [*range(self.eval_every, self.steps, self.eval_every), self.steps]

    @property
    def kept(self) -> list[int]:
        """The steps at which a snapshot is taken: the last few, or the end of each quarter."""
        marks = self.marks
        if self.average_last:
            return marks[-self.average_last :]
        return sorted({marks[math.ceil(len(marks) * quarter / 4) - 1] for quarter in range(1, 5)})

    def rate(self, step: int) -> float:
        return self.lr * (1 if self.schedule == "constant" else 0.55 + 0.45 * math.cos(math.pi * step / self.steps))


class Loss(Protocol):
    def __call__(self, bridge: nn.Module, pair: Batch) -> Tensor:
        """`pair` comes from `pairs`."""


def pairs(data: Problem, count: int, size: int, starts: int, generator: torch.Generator) -> Iterator[Batch]:
    """Pairs of independent batches whose rows take turns, so that one pass through a network serves both."""
    # Drawn at once, and weighted so that each half of a slice is a whole batch.
    size, starts = 2 * size, 2 * starts
    sample = data.draw(size * count, starts * count, generator).scaled(2 * count)
    return (sample.batch(slice(i * size, (i + 1) * size), slice(i * starts, (i + 1) * starts)) for i in range(count))


class Adam:
    """Fused Adam with its state as plain tensors. torch.optim's class takes seconds to import the compiler."""

    def __init__(self, module: nn.Module) -> None:
        self.parameters: list[Tensor] = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self.means = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.squares = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.counts = [parameter.new_zeros((), dtype=torch.float32) for parameter in self.parameters]

    def state(self) -> dict[str, Tensor]:
        return {f"adam.{index}": tensor for index, tensor in enumerate(self.means + self.squares + self.counts)}

    def step(self, loss: Tensor, rate: float) -> list[Tensor]:
        """Returns the gradients."""
        found = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradients = [gradient.contiguous() for gradient in found]
        with torch.no_grad():
            adam(
                self.parameters, gradients, self.means, self.squares, [], self.counts, fused=True, amsgrad=False,
                beta1=0.9, beta2=0.999, lr=rate, weight_decay=0.0, eps=1e-8, maximize=False,
            )  # fmt: skip
        return gradients


def train(
    bridge: Bridge, loss: Loss, data: Problem, held_out: Problem, trainer: Trainer, context: Context, side: str
) -> list[Bridge]:
    """The bridge at each of `trainer.kept`. Goes on from a checkpoint if the monitor has one."""
    key, marks, monitor = f"{context.name}.step{context.stage}.{side}", trainer.marks, context.monitor
    optimiser = Adam(bridge)
    snapshots = {step: copy.deepcopy(bridge).eval() for step in trainer.kept}
    history = torch.zeros(len(marks), len(CURVES), dtype=torch.float64)
    done = torch.zeros((), dtype=torch.long)
    modules = nn.ModuleList([bridge, *snapshots.values()])
    state = {**modules.state_dict(), **optimiser.state(), "history": history, "done": done}
    for name, saved in (monitor.load(key) or {}).items():
        state[name].copy_(saved)
    probe_size = min(HELD_OUT_BATCH, 4 * trainer.batch_size)
    [probe] = pairs(held_out, 1, probe_size, probe_size // 4, context.generator("probe"))

    for index, (begin, end) in enumerate(zip([0, *marks], marks, strict=False)):
        if end > done:
            context.workers.stop_if_asked()
            generator = context.generator(f"{side} batches {begin}")
            with context.dropout(f"{side} dropout {begin}", data.reward.device):
                mean_loss, norm = _descend(bridge.train(), loss, data, optimiser, trainer, range(begin, end), generator)
            if not math.isfinite(mean_loss + norm):
                raise PomlError(
                    f"The {side} bridge's loss turned NaN or infinite by step {end}. Lower trainer.lr, raise "
                    "solver.mu, or look for extreme rewards and observations."
                )
            with torch.no_grad():
                history[index] = history.new_tensor([mean_loss, float(loss(bridge.eval(), probe)), norm])
            if end in snapshots:
                snapshots[end].load_state_dict(bridge.state_dict())
            done.fill_(end)
            monitor.save(key, end, state)
        # One axis for all steps of a horizon, in the order that they are trained.
        earlier = context.stages - 1 - context.stage if side == "value" else context.stage
        for curve, value in zip(CURVES, history[index].tolist(), strict=True):
            monitor.record(f"{curve.format(side=side)}/{context.name}", earlier * trainer.steps + end, value)
        monitor.advance((end - begin) / trainer.steps)
    return list(snapshots.values())


def _descend(
    bridge: Bridge, loss: Loss, data: Problem, optimiser: Adam, trainer: Trainer, steps: range, rng: torch.Generator
) -> tuple[float, float]:
    """The mean loss over some steps, and the last gradient's norm."""
    total = data.reward.new_zeros(())
    for step, pair in zip(
        steps, pairs(data, len(steps), trainer.batch_size, trainer.start_batch_size, rng), strict=True
    ):
        value = loss(bridge, pair)
        gradients = optimiser.step(value, trainer.rate(step))
        total += value.detach()
    return float(total) / len(steps), float(nn.utils.get_total_norm(gradients))
