"""The Python entry point. It needs no Hydra and writes no file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch

from poml.data.episodes import Episodes
from poml.data.readers.table import read_table
from poml.data.roles import Proxy
from poml.errors import require, require_choice
from poml.estimation.pipeline import estimate
from poml.estimation.result import Result
from poml.estimation.settings import Settings
from poml.policies.base import Policy
from poml.policies.functions import Constant, Function
from poml.policies.tables import Probabilities
from poml.solvers.base import Solver
from poml.solvers.linear import LinearSolver
from poml.solvers.neural import NeuralSolver

SOLVERS = {"neural": NeuralSolver, "linear": LinearSolver}
Target = Policy | Callable[[Any], Any]


def evaluate(
    data: Episodes | pd.DataFrame | str | Path | Any,
    policy: Target | Mapping[str, Target] | None = None,
    *,
    gamma: float = 0.95,
    horizon: int | None = None,
    burn_in: int = 0,
    solver: Solver | Literal["neural", "linear"] = "neural",
    proxy: Proxy = Proxy(),
    folds: int = 3,
    repeats: int = 1,
    level: float = 0.95,
    null_value: float | None = None,
    step_decay: float | Literal["auto"] = "auto",
    baselines: bool = True,
    tune: bool = False,
    seed: int = 0,
    device: str = "cpu",
    workers: int | None = None,
    leftover: float | None = None,
    **table_options: Any,
) -> Result:
    """Estimates what a policy, or each of several by name, would earn.

    With no policy, the log's `prob_<action>` columns are the target, or for doses `Constant()`. `table_options`
    go to `read_table`.
    """
    if not isinstance(solver, Solver):
        require_choice("solver", solver, tuple(SOLVERS))
        solver = SOLVERS[solver]()
    settings = Settings(
        gamma=gamma,
        horizon=horizon,
        burn_in=burn_in,
        solver=solver,
        proxy=proxy,
        folds=folds,
        repeats=repeats,
        level=level,
        null_value=null_value,
        step_decay=step_decay,
        baselines=baselines,
        tune=tune,
        seed=seed,
        device=str(device),
        workers=workers,
        leftover=leftover,
    )
    if isinstance(data, Episodes):
        require(not table_options, f"The log is already read, so {list(table_options)} cannot apply. Remove them.")
    else:
        data = read_table(data, **table_options)
    default = Probabilities() if data.dose is None else Constant()
    named = policy if isinstance(policy, Mapping) else {"target": default if policy is None else policy}
    return estimate(data, {str(name): _as_policy(name, each) for name, each in named.items()}, settings)


def _as_policy(name: str, target: Target) -> Policy:
    if isinstance(target, Policy):
        return target
    is_module = isinstance(target, torch.nn.Module) and not hasattr(target, "action_space")
    if hasattr(target, "predict") and not is_module:  # a model of an RL library
        return Function(target.predict)
    require(
        callable(target), f"Policy {name!r} is a {type(target).__name__}. Give a callable, or one of poml.policies."
    )
    return Function(target)
