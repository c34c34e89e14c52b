"""The paper's neural recipe, as settings of the one training loop."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from poml.errors import require
from poml.networks import MLP, Network
from poml.solvers.neural import AdversaryFactory, NeuralSolver
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import ResolvedTrainer, resolved

STEPS = 10_000
POINTS = 100  # of the curves
AVERAGED = 10  # each bridge is its mean over so many last points
BATCH_SIZE = 500  # transitions
START_BATCH_SIZE = 200  # first observations
BANDWIDTHS = {VALUE: 0.2, WEIGHT: 0.5}  # of each bridge's adversary, as multiples of `kernel.bandwidth`


@dataclass(frozen=True, kw_only=True)
class PaperSolver(NeuralSolver):
    """Plain networks against the exact RKHS adversary, with no prior, no fixed features and no warm-up.

    The defaults are the paper's: two ReLU layers of 256, b_V = π·g, positive weights, and 10,000 steps of Adam on two
    independent batches of 500. Each bridge is the mean of its last 10 points, which are 100 steps apart. The two
    adversaries' bandwidths are 0.2 and 0.5 times `kernel.bandwidth`, unless the kernel sets each by itself.
    """

    name = "paper"

    network: Network = field(default_factory=lambda: MLP(256, 2, "relu"))
    adversary: str | AdversaryFactory = "exact"
    form: str = "pi_g"
    intercept: bool = False
    positive_weights: bool = True

    @cached_property
    def resolved_trainer(self) -> ResolvedTrainer:
        """The trainer's settings, with the paper's in place of those that are left open."""
        trainer = self.trainer
        require(not resolved(trainer).full_batch, "The paper's recipe trains on minibatches, which L-BFGS cannot.")
        if trainer.schedule is None and trainer.scheduler is None:
            trainer = replace(trainer, schedule="constant")
        steps = trainer.steps or STEPS
        trainer = replace(
            trainer,
            steps=steps,
            eval_every=trainer.eval_every or max(1, steps // POINTS),
            average_last=AVERAGED if trainer.average_last is None else trainer.average_last,
            start_batch_size=trainer.start_batch_size or START_BATCH_SIZE,
            batch_size=trainer.batch_size or BATCH_SIZE,
        )
        return resolved(trainer)

    @property
    def is_fixed_recipe(self) -> bool:
        return True

    def bandwidth(self, side: Side, points: Tensor) -> float:
        """The bandwidth of a bridge's exact adversary, at the paper's multiple for that side."""
        kernel = replace(self.kernel, bandwidth=BANDWIDTHS[side] * self.kernel.bandwidth)
        return kernel.width(side, points)
