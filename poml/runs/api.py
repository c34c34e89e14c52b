"""The Python entry point. It needs no Hydra, and writes no file unless it is asked to."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch

from poml.data.allowed import Allowed
from poml.data.episodes import Episodes
from poml.data.readers.table import read_table
from poml.data.roles import Proxy
from poml.errors import require, require_choice
from poml.estimation.fitting.column_encoders import Encoders
from poml.estimation.fitting.own_estimators import Estimator
from poml.estimation.pipeline import estimate
from poml.estimation.results.result import Result
from poml.estimation.settings import Settings
from poml.learning.honest import LEARNED, NAIVE, Learning, learn_and_value
from poml.learning.learner import LearnerConfig
from poml.learning.policy import load_policy
from poml.networks import Network
from poml.policies.base import Policy
from poml.policies.formulas import Constant
from poml.policies.functions import Function
from poml.policies.tables import Probabilities
from poml.runs.progress import Bar, progress_bar
from poml.runs.truths import NO_TRUTH_TO_STATE, Truths, stated_truths, with_truths
from poml.solvers.closed_form import DeepFeatureSolver, LinearSolver, TwoStageSolver
from poml.solvers.neural import NeuralSolver
from poml.solvers.own import runnable
from poml.solvers.paper import PaperSolver
from poml.solvers.solver import Solver

SOLVERS = {kind.name: kind for kind in (NeuralSolver, LinearSolver, DeepFeatureSolver, TwoStageSolver, PaperSolver)}
Target = Policy | Callable[[Any], Any] | str | Path


def evaluate(
    data: Episodes | pd.DataFrame | str | Path | Any,
    policy: Target | Mapping[str, Target] | None = None,
    *,
    gamma: float = 0.95,
    horizon: int | None = None,
    burn_in: int = 0,
    solver: Solver | Literal["neural", "linear", "deep_features", "two_stage", "paper"] = "neural",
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
    allowed: Allowed | None = None,
    by: str | Sequence[str] | None = None,
    encoders: Encoders | None = None,
    encoder_steps: int = 0,
    estimators: Mapping[str, Estimator] | None = None,
    earlier_actions: int | Literal["auto", "all"] = "auto",
    trim: bool = False,
    trusted: str | Sequence[str] | None = None,
    bootstrap: int = 0,
    truth: float | Mapping[str, float] | None = None,
    tensorboard: str | Path | None = None,
    progress: bool = False,
    **table_options: Any,
) -> Result:
    """Estimates the expected return of one target policy, or of several, from a confounded log.

    Args:
        data: A table, a path, or `Episodes`.
        policy: One of `poml.policies`, a callable, a learned policy's file, or a mapping from names to those.
            With none, the log's `prob_<action>` columns are the target, or for doses `Constant()`.
        gamma: The discount factor.
        horizon: The number of steps in the return. None is an infinite horizon.
        burn_in: How many first rows of each episode serve only as history.
        solver: `neural`, `linear`, `deep_features`, `two_stage` or `paper`; or a `Solver`, such as your own.
        proxy: Which past steps and fields form the proxy.
        folds: The number of cross-fitting folds; 1 turns cross-fitting off.
        repeats: The number of random splits into folds. Their scores are averaged.
        level: The confidence level of the intervals.
        null_value: A value to test each estimate against.
        step_decay: A transition at step t has the weight `step_decay ** t`. `auto` is 1, or `gamma` if the residuals
            drift with the step.
        baselines: Whether to fit the naive estimators too, DR on the history, and two-stage least squares.
        tune: Whether to choose the ridge, the bandwidth and the width by the held-out score.
        seed: The seed of the folds and of all training.
        device: A torch device that supports float64.
        workers: How many folds are fitted at a time. The result does not depend on it.
        leftover: A strength of leftover confounding, from 0 to 1, under which to give bounds on the value.
        allowed: Which actions a row can get: a prefix of columns, a list of them, a column for each action, or a
            function of what a policy sees that gives [rows, actions].
        by: Covariates, or a bandit's action. The values are also printed for each of their subgroups.
        encoders: A module or a factory for a column, a role, `image` or `text`. See `poml.encoders`.
        encoder_steps: How many steps the encoders train on the minimax loss, after their regression.
        estimators: Your own estimators, by name. Each maps (value bridge, weight bridge, held-out batch) to scores
            [episodes].
        earlier_actions: How many of the last actions may act on later rewards without showing in any observation.
            They become covariates. `auto` leaves that to a test of the log.
        trim: Whether to leave out a bandit's rows in which some policy lacks overlap.
        trusted: Columns that are meant to have their role, though they look like copies of the outcome or the proxy.
        bootstrap: How many resamples of the episodes are fitted anew. The intervals widen to their spread.
        truth: The true value if you know it, or each policy's by name. It is shown beside the estimates.
        tensorboard: A folder to write the training curves to, as the fit runs.
        progress: Whether to show a progress bar.
        **table_options: Arguments of `read_table`, if `data` is a table or a path.

    Returns:
        Each policy's estimates, interval, warnings and bridges, and the differences between the policies.
    """
    settings = _settings(locals())
    log = log_of(data, table_options)
    default = Probabilities() if log.dose is None else Constant()
    named = policy if isinstance(policy, Mapping) else {"target": default if policy is None else policy}
    policies = {str(name): _as_policy(name, each) for name, each in named.items()}
    truths = stated_truths(truth, list(policies))
    with watching(truths, tensorboard, progress) as monitor:
        result = with_truths(estimate(log, policies, settings, monitor), truths)
        monitor.finish(result)
    return result


def learn(
    data: Episodes | pd.DataFrame | str | Path | Any,
    kind: Literal["tree", "linear", "network"] | Network = "tree",
    *,
    reads: Sequence[str] | None = None,
    reads_action: bool = False,
    reads_proxy: bool = False,
    cost: Mapping[Any, float] | float | None = None,
    budget: Mapping[Any, float] | None = None,
    depth: int = 3,
    held_out: float = 0.25,
    turns: int = 5,
    **options: Any,
) -> Learning:
    """Learns a policy on some episodes, and estimates its value on the others.

    Args:
        data: A table, a path, or `Episodes`.
        kind: `tree`, `linear` or `network`; or your own module, or a function from the number of inputs to one. The
            module maps standardised inputs [rows, d] to features [rows, m], from which a linear layer scores the
            actions.
        reads: The columns that the policy may read. By default, the observations and the covariates.
        reads_action: Whether the policy also reads the staff's choice, and so learns when to override it.
        reads_proxy: Whether the policy reads a bandit's proxy in place of the observation.
        cost: The cost of each action, in units of the reward. For a dose, the cost of one unit.
        budget: The largest share of the log's rows that may get each action.
        depth: The depth of a tree.
        held_out: The share of the episodes, or of the clusters, that is held out to evaluate the policy.
        turns: The number of rounds of policy iteration. A bandit always takes one.
        **options: Arguments of `evaluate` and of `read_table`.

    Returns:
        The policy, and its evaluation on the held-out episodes.
    """
    given = locals()
    learner_config = LearnerConfig(**{field.name: given[field.name] for field in fields(LearnerConfig)})
    require("policy" not in options, "`learn` takes no policy. Compare it afterwards, with `evaluate`.")
    require(options.get("truth") is None, NO_TRUTH_TO_STATE)
    bound = inspect.signature(evaluate).bind(data, **options)
    bound.apply_defaults()
    settings, log = _settings(bound.arguments), log_of(data, bound.arguments["table_options"])
    with watching(
        dict.fromkeys([LEARNED, NAIVE]), bound.arguments["tensorboard"], bound.arguments["progress"]
    ) as monitor:
        found = learn_and_value(log, learner_config, settings, monitor)
        monitor.finish(found.result)
    return found


def _settings(given: Mapping[str, Any]) -> Settings:
    solver = given["solver"]
    if not isinstance(solver, Solver):
        require(isinstance(solver, str), f"solver is {solver!r}. Give a name, or an instance of a poml.Solver.")
        require_choice("solver", solver, tuple(SOLVERS))
        solver = SOLVERS[solver]()
    own: dict[str, Any] = {field.name: given[field.name] for field in fields(Settings)}
    own.update(solver=runnable(solver), device=str(given["device"]))
    return Settings(**own)


def log_of(data: Any, table_options: dict[str, Any]) -> Episodes:
    if not isinstance(data, Episodes):
        return read_table(data, **table_options)
    require(not table_options, f"The log is already read, so {list(table_options)} cannot apply. Remove them.")
    return data


@contextmanager
def watching(truths: Truths, tensorboard: str | Path | None, progress: bool) -> Iterator[Bar]:
    """A progress bar and a TensorBoard writer, as far as they are asked for."""
    with progress_bar(not progress, progress) as bar:
        if tensorboard is None:
            yield Bar(bar)
            return
        from poml.runs.board import Board  # slow to import

        board = Board(Path(tensorboard).expanduser(), bar, truths)
        with closing(board):
            yield board


def _as_policy(name: str, target: Target) -> Policy:
    if isinstance(target, Policy):
        return target
    if isinstance(target, str | Path):
        return load_policy(target)
    is_module = isinstance(target, torch.nn.Module) and not hasattr(target, "action_space")
    if hasattr(target, "predict") and not is_module:  # a model of an RL library
        return Function(target.predict)
    require(
        callable(target), f"Policy {name!r} is a {type(target).__name__}. Give a callable, or one of poml.policies."
    )
    return Function(target)
