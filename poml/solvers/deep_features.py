"""Both bridges in closed form, on features that networks learned by regression."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from poml.errors import require
from poml.networks import MLP, Network
from poml.sampling import Batch
from poml.solvers.base import BaseSolver, Fitting, Task
from poml.solvers.features.containers import Encoding
from poml.solvers.features.learned import with_networks
from poml.solvers.linear import in_closed_form
from poml.solvers.monitor import Context, Watch
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.trainer import Trainer


@dataclass(frozen=True, kw_only=True)
class WithNetworks(BaseSolver):
    """A solver whose features include a network's on each side, from a warm-up."""

    network: Network = field(default_factory=MLP)
    weight_network: Network | None = None
    trainer: Trainer = field(default_factory=Trainer)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, network in (("network", self.network), ("weight_network", self.weight_network or self.network)):
            require(
                callable(network), f"{name} must be a torch.nn.Module, or a callable from a number of inputs to one."
            )

    @property
    def networks(self) -> dict[Side, Network | None]:
        return {VALUE: self.network, WEIGHT: self.weight_network}

    @property
    def is_built_in(self) -> bool:
        networks = (self.network, self.weight_network or self.network)
        return super().is_built_in and all(type(network) is MLP for network in networks)

    def warm_up(self, encoding: Encoding, train: Batch, context: Context) -> Encoding:
        return with_networks(encoding, train, self.networks, self.trainer, context)


@dataclass(frozen=True, kw_only=True)
class DeepFeatureSolver(WithNetworks):
    """Warms a network up on each side, freezes it, and solves both last layers in closed form.

    It is the quick choice where nobody watches the training, and the loss is poml's own. `network` reads the
    observation's scaled columns. It also reads the proxy's, unless `weight_network` is given. Of `trainer`, only
    `warm_up` and `warm_up_lr` apply.
    """

    name = "deep_features"

    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        return in_closed_form(tasks, encoding, recipe, context)
