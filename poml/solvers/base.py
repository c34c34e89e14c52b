"""What a fold hands to a solver, and what it gets back."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, ClassVar

import torch
from torch import nn

from poml.errors import require
from poml.networks import GRU, MLP, Network, ResidualMLP
from poml.sampling import Batch
from poml.sampling.subsets import normalised
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.callback import Callback, Convergence
from poml.solvers.context import Context
from poml.solvers.features.containers import Features
from poml.solvers.features.fixed import fixed_features
from poml.solvers.settings import BridgeSettings, changed
from poml.solvers.sides import SIDES, Side
from poml.solvers.solver import Solver
from poml.solvers.training.trainer import Trainer


@dataclass(frozen=True, eq=False)
class Task:
    """All that a fit is given beside its training transitions."""

    features: Features  # φ(O) and ψ(Z), which read the matrices of those transitions
    posterior: Callable[[], Posterior]  # of the value bridge's last layer. It is worked out when it is first asked for
    context: Context
    sides: tuple[Side, ...] = SIDES  # the bridges that are wanted. A horizon asks for one at a time
    callback: Callback = field(default_factory=Callback)


@dataclass(frozen=True, eq=False)
class Fit(Sequence[nn.Module]):
    """The fitted bridges. It unpacks as `value, weight`."""

    bridges: dict[Side, nn.Module]
    convergence: Convergence | None = None  # None if nothing was trained

    def __len__(self) -> int:
        return len(self.bridges)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self.bridges.values())[index]


@dataclass(frozen=True, kw_only=True)
class BaseSolver(BridgeSettings, Solver):
    """A solver that builds on poml's features."""

    name: ClassVar[str]  # in configs and results

    @abstractmethod
    def fit(self, train: Batch, task: Task | None = None) -> Fit:
        """Fits the bridges. With no `task` it fits both, and they read the columns of `train` as they are.

        With one, the matrices of `train` are whatever `task.features` read. If the solver `reads_features`, they are
        the tables of `Features.transform`, and not the log's columns.
        """

    def warm_up(self, features: Features, train: Batch, context: Context) -> Features:
        """Adds the learned features, if the solver has any. They learn the value of the target that `train` has."""
        return features

    def with_task(self, train: Batch, task: Task | None) -> tuple[Batch, Task]:
        """The arguments of `fit`. Called outside a fold, the solver makes its own task."""
        if task is not None:
            return train, task
        train = normalised(train)
        context = Context(seed=(int(torch.randint(2**31, ())),))
        features = self.warm_up(fixed_features(train, self, len(train), context), train, context)
        return train, Task(features, cache(partial(Posterior.of, train, features, self)), context)

    @property
    def for_baselines(self) -> "BaseSolver":
        """The solver of the naive estimators and of the oracle."""
        return self

    @property
    def reads_features(self) -> bool:
        """Whether it needs nothing of a row but its features, so that a fold may hand it their table."""
        return False

    @property
    def has_kernel(self) -> bool:
        """Whether the kernel and its bandwidth act on the bridges."""
        return self.features not in ("linear", "one_hot")

    @property
    def trains(self) -> bool:
        """Whether it takes minimax steps."""
        return False

    @property
    def is_built_in(self) -> bool:
        """Whether no module is the user's own, which may not bear running on several threads."""
        return isinstance(self.kernel.name, str)

    def unused(self) -> list[str]:
        """The settings that were changed, but cannot act on this solver."""
        names = () if self.has_prior else ("mu", "ridge", "weight_penalty")
        unused = [f"solver.{name}" for name in changed(self, *names)]
        if not self.has_kernel:
            of_kernel = changed(self.kernel, "name", "bandwidth", "value_bandwidth", "weight_bandwidth", "relative")
            unused += [f"kernel.{name}" for name in of_kernel]
        return unused


def require_parts(network: Network, weight_network: Network | None, trainer: Trainer) -> None:
    require(isinstance(trainer, Trainer), f"trainer is {trainer!r}; give a poml.Trainer.")
    for name, given in (("network", network), ("weight_network", weight_network or network)):
        require(callable(given), f"{name} must be a torch.nn.Module, or a callable from a number of inputs to one.")


def are_built_in(network: Network, weight_network: Network | None) -> bool:
    return {type(network), type(weight_network or network)} <= {MLP, ResidualMLP, GRU}
