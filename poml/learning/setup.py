"""What a learner needs: the bridges' encoding, what the policy reads, and the limits on it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from poml.data.allowed import allowed_columns, with_allowed
from poml.data.episodes import Episodes, folded
from poml.data.readers.reading import Reading, Unmatched
from poml.data.roles import FEW_ACTIONS
from poml.errors import require, suggestion
from poml.estimation.fold import Fold
from poml.estimation.pipeline import prepare, study_of
from poml.estimation.settings import Settings
from poml.estimation.splits import splits_of
from poml.learning.barred import Bars
from poml.learning.budget import Budget
from poml.learning.decision import Limits
from poml.learning.inputs import LOT, STAFF, Reader
from poml.learning.learner import Learner, Population, Wishes
from poml.learning.policy import LearnedPolicy, lots_in
from poml.learning.scores import Scorer
from poml.learning.support import Support
from poml.learning.tree import Tree
from poml.policies import Constant
from poml.sampling import batch_of
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, Monitor


def learners(
    names: tuple[str, ...], taught: Episodes, whole: Episodes, wishes: Wishes, settings: Settings, monitor: Monitor
) -> dict[str, Learner]:
    """The proximal learner, and under a second name the naive one, with the same effort.

    They learn from the `taught` episodes. Of the `whole` log they see only the columns that a policy may read.
    """
    columns, reads_proxy = _columns(taught, wishes)
    like = Constant(reads_action=wishes.reads_action, reads_proxy=reads_proxy)
    taught, level = _centred(taught, settings)
    prepared = prepare(taught, {names[0]: like}, replace(settings, folds=1, repeats=1, tune=False, by=None))
    [data] = prepared.transitions
    log, context = data.design.log, Context((settings.seed, 2), monitor=monitor)
    reads_observation = bool(set(columns) & set(log.observations))
    require(
        not (reads_observation and wishes.reads_action) or (log.dose is None and len(log.actions) <= FEW_ACTIONS),
        f"Reading both the staff's choice and the observation takes at most {FEW_ACTIONS} labels. Limit `reads`.",
    )
    require(not (wishes.budget and LOT in columns), f"Under a budget, {LOT!r} names a row's draw. Rename that column.")
    monitor.expect(2 * len(names))

    # The bridges: one fold, in closed form on the solver's encoding.
    bare = batch_of(data, settings.gamma, 1.0, torch.device(settings.device))
    [split] = splits_of(data, bare, prepared.folds[0], prepared.encoders, context)
    study = study_of(data, split, replace(settings, folds=1, solver=replace(settings.solver, share_labels=True)))
    recipe = settings.solver.recipe(len(data.row))
    encoding = settings.solver.encode(study.whole.among(split.training), recipe, context).keeping(study.whole)
    recipe, encoded = replace(recipe, plan=None), study.whole
    fold = Fold(
        split.training, split.training, encoding, LinearSolver(), recipe, study.whole.start_episode, study.groups
    )
    scorers = [
        Scorer(study, encoded, fold, plug_in=not reads_observation),
        Scorer(study, encoded.seeing(encoded.observation), replace(fold, encoding=encoding.naive()), plug_in=True),
    ]

    # What the policy reads.
    sources = {name: each.columns for name, each in prepared.encoders.items() if set(each.columns) <= set(columns)}
    action_columns = list(log.action_columns) or [log.column_of("action")]
    reader = Reader(Reading.of(whole), action_columns, sources, {name: split.encoders[name] for name in sources})

    def seen_in(own: Episodes, wanted: list[str]) -> pd.DataFrame:
        return reader.of_log(own, like.view(own, 0, None), wanted, Unmatched(own.source))

    seen = seen_in(log, reader.names_for(columns, wishes.reads_action))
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
        shapes={name: prepared.encoders[name].shape for name in sources},
        allowed=allowed_columns(log, settings.allowed),
        bars=Bars.of(settings.allowed, whole) if callable(settings.allowed) else Bars(),
        reads_action=wishes.reads_action,
        reads_proxy=reads_proxy,
    )

    # The rows that the budgets count.
    rows = np.flatnonzero(whole.chosen >= 0)
    everyone = seen_in(whole, list(seen.columns))
    everyone = (
        everyone.assign(**{LOT: lots_in(whole, reader) if wishes.budget else 0.0}) if LOT not in everyone else everyone
    )
    everyone = everyone.iloc[rows].reset_index(drop=True)
    allowed = np.ones((len(rows), len(log.actions)), bool) if whole.allowed is None else whole.allowed[rows]
    limits = Limits(allowed, blank.support(everyone, len(log.actions)))
    population = Population(everyone, limits, Budget.of(wishes.budget, whole, rows))

    found = {}
    for name, scorer in zip(names, scorers, strict=False):
        by_choice = [seen]
        if wishes.reads_action and not scorer.plug_in:  # each choice of the staff then has its own bridges
            choices = (replace(log, staff=np.full(len(log), at)) for at in range(len(log.actions)))
            by_choice = [
                seen.assign(**{STAFF: seen_in(each, [STAFF])[STAFF].astype(seen[STAFF].dtype)}) for each in choices
            ]
        found[name] = Learner(wishes, log, blank, by_choice, population, scorer, _reporting(context, name, level))
    return found


def _centred(log: Episodes, settings: Settings) -> tuple[Episodes, float]:
    """With a mean reward of 0, and what that takes from a value. Where no episode ends early, it changes no rank."""
    horizon, gamma = settings.horizon, settings.gamma
    last = np.inf if horizon is None else settings.burn_in + horizon - 1
    if (log.terminated & (log.step < last)).any():
        return log, 0.0
    mean = float(np.nanmean(log.reward))
    length = 1 / (1 - gamma) if horizon is None and gamma < 1 else sum(gamma**step for step in range(horizon or 0))
    return replace(log, reward=log.reward - mean), mean * length


def _columns(log: Episodes, wishes: Wishes) -> tuple[list[str], bool]:
    """Those that the policy reads, and whether a proxy is among them."""
    if wishes.reads is None:
        return [
            *map(str, log.proxies if wishes.reads_proxy else log.observations),
            *map(str, log.covariates),
        ], wishes.reads_proxy
    known, columns = [str(name) for frame in (log.observations, log.proxies, log.covariates) for name in frame], []
    for name in [wishes.reads] if isinstance(wishes.reads, str) else wishes.reads:
        own = [each for each in known if folded(each) == folded(name)]
        own = own or [each for each in known if folded(each).rpartition("_")[0] == folded(name)]
        require(own, f"`reads` names {name!r}, which is no observation, covariate or proxy.{suggestion(name, known)}")
        columns += own
    reads_proxy = bool(set(columns) & set(log.proxies))
    require(
        not (reads_proxy and set(columns) & set(log.observations)),
        "A policy that reads both the observation and the proxy is not identified. Leave one out of `reads`.",
    )
    require(columns or wishes.reads_action, "`reads` is empty. Name a column, or set reads_action=True.")
    return list(dict.fromkeys(columns)), reads_proxy


def _reporting(context: Context, name: str, level: float) -> Context:
    def report(turn: int, found: dict[str, float]) -> None:
        context.monitor.record("learning", turn, {f"learning/{name}": found["value"] + level})

    return replace(context, report=report)
