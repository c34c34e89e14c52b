"""Builds the learners from a log: the fold of their bridges, what the policy reads, and the limits on it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from poml.data.allowed import allowed_columns, with_allowed
from poml.data.episodes import Episodes, folded
from poml.data.readers.reading import Reading, Unmatched
from poml.data.roles import FEW_ACTIONS
from poml.errors import require, suggestion
from poml.estimation.fitting.fold import Fold, build_fold
from poml.estimation.fitting.fold_encoders import fit_fold_encoders
from poml.estimation.preparation import completed, prepare
from poml.estimation.roles.choice import Choice
from poml.estimation.settings import Settings
from poml.estimation.study import Study
from poml.learning.barred import Bars
from poml.learning.budget import Budget
from poml.learning.decision import Limits, Support
from poml.learning.inputs import LOT, STAFF, Reader
from poml.learning.learner import Learner, LearnerConfig, Population
from poml.learning.policy import LearnedPolicy, lots_in
from poml.learning.scores import Scorer
from poml.learning.tree import Tree
from poml.policies import Constant
from poml.solvers.closed_form import LinearSolver
from poml.solvers.context import Context
from poml.solvers.monitor import Monitor


def learners(
    names: tuple[str, ...],
    training: Episodes,
    whole: Episodes,
    config: LearnerConfig,
    settings: Settings,
    monitor: Monitor,
) -> tuple[dict[str, Learner], Choice]:
    """Builds the proximal learner, and under a second name the naive one, which gets the same effort.

    They learn from the `training` episodes. Of the `whole` log they see only the columns that a policy may read.
    The roles that were chosen on those episodes come back too.
    """
    columns, reads_proxy = _policy_columns(training, config)
    placeholder = Constant(reads_action=config.reads_action, reads_proxy=reads_proxy)  # reads what the policy will
    training, value_offset = _with_centred_rewards(training, settings)
    # The scores need features that the actions share, whatever the solver's own setting.
    solver = replace(settings.solver, share_labels=True)
    one_fold = replace(settings, solver=solver, folds=1, repeats=1, tune=False, by=None)
    [study] = prepare(training, {names[0]: placeholder}, one_fold)
    data = study.data
    log = data.design.log
    context = Context((settings.seed, 2), monitor=monitor)
    reads_observation = bool(set(columns) & set(log.observations))
    if reads_observation and config.reads_action:
        require(
            log.dose is None and len(log.actions) <= FEW_ACTIONS,
            f"Reading both the staff's choice and the observation takes at most {FEW_ACTIONS} labels. Limit `reads`.",
        )
    require(not (config.budget and LOT in columns), f"Under a budget, {LOT!r} names a row's draw. Rename that column.")
    monitor.expect(2 * len(names))

    study, fold, roles = _bridge_fold(study, context)
    scorers = [Scorer(study, fold, plug_in=not reads_observation), Scorer(study, fold.naive(), plug_in=True)]

    # The policy gets the encoders all of whose columns it may read.
    sources = {}
    for name, encoder in study.encoders.items():
        if set(encoder.columns) <= set(columns):
            sources[name] = encoder.columns
    action_columns = list(log.action_columns) or [log.column_of("action")]
    reader = Reader(Reading.of(whole), action_columns, sources, {name: fold.encoders[name] for name in sources})

    def read(episodes: Episodes, input_names: list[str]) -> pd.DataFrame:
        return reader.of_log(episodes, placeholder.view(episodes, 0, None), input_names, Unmatched(episodes.source))

    seen = read(log, reader.names_for(columns, config.reads_action))
    seen = seen[reader.without_empty_features(seen)]
    whole = with_allowed(whole, settings.allowed)
    blank = LearnedPolicy(
        reader=reader,
        rule=Tree(tuple(range(len(log.actions)))),
        support=Support.fit(seen.drop(columns=STAFF, errors="ignore").iloc[data.row], log, data.row),
        prices=[0.0] * len(log.actions),
        lottery=[0.0] * len(log.actions),
        actions=list(log.actions),
        is_dose=log.dose is not None,
        shapes={name: study.encoders[name].shape for name in sources},
        allowed=allowed_columns(log, settings.allowed),
        bars=Bars.of(settings.allowed, whole) if callable(settings.allowed) else Bars(),
        reads_action=config.reads_action,
        reads_proxy=reads_proxy,
    )
    population = _population(whole, read(whole, list(seen.columns)), blank, config)

    by_name = {}
    for name, scorer in zip(names, scorers, strict=False):
        seen_by_choice = [seen]
        if config.reads_action and not scorer.plug_in:  # each choice of the staff then has its own bridges
            seen_by_choice = _under_each_choice(log, seen, read)
        reporting = _reporting(context, name, value_offset)
        by_name[name] = Learner(config, log, blank, seen_by_choice, population, scorer, reporting)
    return by_name, roles


def _bridge_fold(study: Study, context: Context) -> tuple[Study, Fold, Choice]:
    """Completes the study, and builds one fold of all its episodes. Each turn's bridges are closed forms on that."""
    encoders = []
    if study.encoders:
        encoders = [fit_fold_encoders(study.encoders, study.data, study.whole, study.folds[0], context)]
    study, roles = completed(replace(study, policies={}), encoders)
    fold = build_fold(study, study.settings.solver, context).warmed_up(None, context)
    return study, replace(fold, solver=LinearSolver.like(fold.solver)), roles


def _population(whole: Episodes, seen: pd.DataFrame, blank: LearnedPolicy, config: LearnerConfig) -> Population:
    """Gathers the rows that the budgets count: all those of the `whole` log in which an action was chosen."""
    if LOT not in seen:
        lots = lots_in(whole, blank.reader) if config.budget else 0.0
        seen = seen.assign(**{LOT: lots})
    rows = np.flatnonzero(whole.chosen >= 0)
    seen = seen.iloc[rows].reset_index(drop=True)
    actions = len(blank.actions)
    allowed = np.ones((len(rows), actions), bool) if whole.allowed is None else whole.allowed[rows]
    limits = Limits(allowed, blank.support(seen, actions))
    return Population(seen, limits, Budget.of(config.budget, whole, rows))


def _under_each_choice(
    log: Episodes, seen: pd.DataFrame, read: Callable[[Episodes, list[str]], pd.DataFrame]
) -> list[pd.DataFrame]:
    """Returns `seen` once for each action, as it would be if the staff had chosen that action in every row."""
    tables = []
    for action in range(len(log.actions)):
        counterfactual = replace(log, staff=np.full(len(log), action))
        choice = read(counterfactual, [STAFF])[STAFF].astype(seen[STAFF].dtype)
        tables.append(seen.assign(**{STAFF: choice}))
    return tables


def _with_centred_rewards(log: Episodes, settings: Settings) -> tuple[Episodes, float]:
    """Subtracts the mean reward r̄, and also returns what that takes from every policy's value: r̄ Σₜ γᵗ.

    If episodes can end early, a shift of the rewards would reorder the policies, so the log stays as it is.
    """
    horizon = settings.horizon
    gamma = settings.gamma
    last_step = np.inf if horizon is None else settings.burn_in + horizon - 1
    if (log.terminated & (log.step < last_step)).any():
        return log, 0.0
    if horizon is None and gamma < 1:
        discounted_steps = 1 / (1 - gamma)
    else:
        discounted_steps = sum(gamma**step for step in range(horizon or 0))
    mean = float(np.nanmean(log.reward))
    return replace(log, reward=log.reward - mean), mean * discounted_steps


def _policy_columns(log: Episodes, config: LearnerConfig) -> tuple[list[str], bool]:
    """Returns the columns that the policy reads, and whether a proxy is among them."""
    if config.reads is None:
        readings = log.proxies if config.reads_proxy else log.observations
        return [str(name) for name in [*readings, *log.covariates]], config.reads_proxy

    known = [str(name) for name in [*log.observations, *log.proxies, *log.covariates]]
    names = [config.reads] if isinstance(config.reads, str) else config.reads
    columns = []
    for name in names:
        matches = [column for column in known if folded(column) == folded(name)]
        if not matches:  # a stem, as "obs" is of "obs_0" and "obs_1"
            matches = [column for column in known if folded(column).rpartition("_")[0] == folded(name)]
        require(
            matches, f"`reads` names {name!r}, which is no observation, covariate or proxy.{suggestion(name, known)}"
        )
        columns += matches
    reads_proxy = bool(set(columns) & set(log.proxies))
    require(
        not (reads_proxy and set(columns) & set(log.observations)),
        "A policy that reads both the observation and the proxy is not identified. Leave one out of `reads`.",
    )
    require(columns or config.reads_action, "`reads` is empty. Name a column, or set reads_action=True.")
    return list(dict.fromkeys(columns)), reads_proxy


def _reporting(context: Context, name: str, value_offset: float) -> Context:
    """Returns a context that records each turn's value, on the scale of the rewards before they were centred."""

    def report(turn: int, metrics: dict[str, float]) -> None:
        context.monitor.record("learning", turn, {f"learning/{name}": metrics["value"] + value_offset})

    return replace(context, report=report)
