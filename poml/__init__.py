"""Off-policy evaluation when the logged actions were chosen on information that the log does not hold."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from poml import adversaries, anchoring, encoders, envs, estimators, kernels, losses, networks, policies, sampling
    from poml.data.episodes import Episodes
    from poml.data.readers.arrays import from_arrays, read_minari
    from poml.data.readers.table import read_table
    from poml.data.roles import Proxy
    from poml.errors import PomlError
    from poml.estimation.results.result import Result
    from poml.estimation.results.saved_bridges import load_bridges
    from poml.kernels import Kernel
    from poml.learning.honest import Learning
    from poml.learning.policy import LearnedPolicy, load_policy
    from poml.networks import GRU, MLP, ResidualMLP
    from poml.runs.api import evaluate, learn
    from poml.solvers.closed_form import DeepFeatureSolver, LinearSolver, TwoStageSolver
    from poml.solvers.neural import NeuralSolver
    from poml.solvers.paper import PaperSolver
    from poml.solvers.solver import Solver
    from poml.solvers.training.trainer import Trainer

__version__ = "0.2.0"
__all__ = [
    "GRU",
    "MLP",
    "DeepFeatureSolver",
    "Episodes",
    "Kernel",
    "LearnedPolicy",
    "Learning",
    "LinearSolver",
    "NeuralSolver",
    "PaperSolver",
    "PomlError",
    "Proxy",
    "ResidualMLP",
    "Result",
    "Solver",
    "Trainer",
    "TwoStageSolver",
    "adversaries",
    "anchoring",
    "encoders",
    "envs",
    "estimators",
    "evaluate",
    "from_arrays",
    "kernels",
    "learn",
    "load_bridges",
    "load_policy",
    "losses",
    "networks",
    "policies",
    "read_minari",
    "read_table",
    "sampling",
]

# Imported on first use, so that `poml --help` does not wait for torch.
_HOMES = {
    "DeepFeatureSolver": "solvers.closed_form",
    "Episodes": "data.episodes",
    "Kernel": "kernels",
    "LinearSolver": "solvers.closed_form",
    "TwoStageSolver": "solvers.closed_form",
    "GRU": "networks",
    "MLP": "networks",
    "ResidualMLP": "networks",
    "NeuralSolver": "solvers.neural",
    "PaperSolver": "solvers.paper",
    "PomlError": "errors",
    "Proxy": "data.roles",
    "Result": "estimation.results.result",
    "Solver": "solvers.solver",
    "Trainer": "solvers.training.trainer",
    "evaluate": "runs.api",
    "learn": "runs.api",
    "Learning": "learning.honest",
    "LearnedPolicy": "learning.policy",
    "load_policy": "learning.policy",
    "from_arrays": "data.readers.arrays",
    "load_bridges": "estimation.results.saved_bridges",
    "read_minari": "data.readers.arrays",
    "read_table": "data.readers.table",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"poml.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"poml.{name}")
    raise AttributeError(f"module 'poml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
