"""Off-policy evaluation when the logged actions were chosen on information that the log does not hold."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from poml import envs, policies
    from poml.bridges.kernels import Kernel
    from poml.bridges.networks import MLP
    from poml.data.arrays import from_arrays, read_minari
    from poml.data.episodes import Episodes
    from poml.data.roles import Proxy
    from poml.data.table import read_table
    from poml.errors import PomlError
    from poml.estimation.api import evaluate
    from poml.estimation.result import Result
    from poml.estimation.saved_bridges import load_bridges
    from poml.solvers.linear import LinearSolver
    from poml.solvers.neural import NeuralSolver
    from poml.solvers.trainer import Trainer

__version__ = "0.1.0"
__all__ = [
    "MLP",
    "Episodes",
    "Kernel",
    "LinearSolver",
    "NeuralSolver",
    "PomlError",
    "Proxy",
    "Result",
    "Trainer",
    "envs",
    "evaluate",
    "from_arrays",
    "load_bridges",
    "policies",
    "read_minari",
    "read_table",
]

# Imported on first use, so that `poml --help` does not wait for torch.
_HOMES = {
    "Episodes": "data.episodes",
    "Kernel": "bridges.kernels",
    "LinearSolver": "solvers.linear",
    "MLP": "bridges.networks",
    "NeuralSolver": "solvers.neural",
    "PomlError": "errors",
    "Proxy": "data.roles",
    "Result": "estimation.result",
    "Trainer": "solvers.trainer",
    "evaluate": "estimation.api",
    "from_arrays": "data.arrays",
    "load_bridges": "estimation.saved_bridges",
    "read_minari": "data.arrays",
    "read_table": "data.table",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"poml.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"poml.{name}")
    raise AttributeError(f"module 'poml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
