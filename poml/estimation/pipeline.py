"""The one path: Episodes -> Study -> each fold's features and bridges -> held-out scores -> Result."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from poml.bases.training_modes import plain_torch
from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.row_status import LEFT_OUT, STATUSES
from poml.data.transitions import Transitions
from poml.estimation.bootstrap import with_bootstrap
from poml.estimation.checks.contest import standings
from poml.estimation.checks.evidence import LogFaults
from poml.estimation.checks.held_out import violation
from poml.estimation.checks.overlap import Coverage, Overlap
from poml.estimation.fitting.crossfit import cross_fit
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.fold_encoders import FoldEncoders, fit_fold_encoders
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.fitting.two_stage import two_stage_fits
from poml.estimation.inference.logged import logged_returns
from poml.estimation.memory import affordable_workers
from poml.estimation.preparation import completed, needs_next_action, prepare
from poml.estimation.question import as_asked
from poml.estimation.results.dose_response import dose_response
from poml.estimation.results.evaluation import Evaluation
from poml.estimation.results.result import LOGGED, Result
from poml.estimation.roles.allowance import slack_for_rivals
from poml.estimation.roles.choice import Choice
from poml.estimation.settings import Settings
from poml.estimation.study import PROXIMAL, TWO_STAGE, Study
from poml.estimation.trimming import trimmed
from poml.estimation.tuning import candidates, varied_settings
from poml.policies import Constant
from poml.policies.base import Policy
from poml.policies.reads import Choices
from poml.solvers.base import BaseSolver
from poml.solvers.context import Context
from poml.solvers.monitor import Monitor
from poml.solvers.sides import SIDES

FEW_CLUSTERS = 20
WARM_UP = "warm_up"
DOSE_CURVE = LOGGED  # names the fit behind a dose–response curve, as no policy can have this name

Fits = dict[str, dict[str, list[CrossFit]]]  # by the policy's name, by the roles, and by the repeat


@plain_torch()
def estimate(
    log: Episodes,
    policies: Mapping[str, Policy],
    settings: Settings,
    monitor: Monitor | None = None,
    oracle_state: Array | None = None,
    roles: Choice | None = None,
    rival: BaseSolver | None = None,
) -> Result:
    """Evaluates each policy.

    Args:
        oracle_state: A simulator's hidden state at each row, which only the oracle reads.
        roles: A choice of them that was made on other episodes. By default it is made on these.
        rival: The solver that a search began from. It is fitted too, to say whether this one is clearly better.
    """
    began = time.perf_counter()
    log, settings = as_asked(log, settings)
    population = None
    if settings.trim:
        rows, population = trimmed(log, policies, settings)
        log = log.take(rows)
        oracle_state = None if oracle_state is None else oracle_state[rows]

    # There is one study, unless the policies differ in how much of the past they read.
    studies = prepare(log, policies, settings, oracle_state)
    first_data, subgroups = studies[0].data, studies[0].subgroups
    assert subgroups is not None
    context = _context_for(studies[0], len(policies), monitor or Monitor())
    fold_encoders = _fit_encoders(studies[0], context)
    has_dose_curve = log.dose is not None and settings.horizon == 1

    evaluations: dict[str, Evaluation] = {}
    notes: list[str] = []
    dose_curve = None
    while studies:
        study = studies.pop(0)  # so that its matrices are freed before the next study's are made
        is_first = study.data is first_data
        choices = study.policies
        study, choice = completed(study, fold_encoders, roles)
        overlap = Overlap(study.data)
        coverages = {name: overlap.coverage(policies[name], each.pi, subgroups) for name, each in choices.items()}
        del choices
        if has_dose_curve and is_first:
            study = _with_a_constant_target(study)
        faults = LogFaults.of(study, choice)
        for_rivals = slack_for_rivals(study, choice, context.workers)
        notes += choice.notes

        study_context = context if is_first else context.silent()
        if settings.tune:
            fits, curves, tuning = _tuned(study, study_context)
        else:
            (fits, curves), tuning = _fit_policies(study, study_context), {}
        against = _against(rival, study, fits, context.workers) if rival else {}
        if settings.baselines:
            plain_fits, why_not = two_stage_fits(study, context)
            notes += why_not
            for name, fit in plain_fits.items():
                fits[name][TWO_STAGE] = [fit]

        for name, target in study.targets.items():
            coverage = coverages.get(name, Coverage())
            choosing = {"tuning": tuning.get(name), "against_default": against.get(name)}
            evaluations[name] = Evaluation.of(
                study, name, fits[name], curves[name], choosing, faults, coverage, for_rivals[name]
            )
            trainings = [training for repeats in fits[name].values() for fit in repeats for training in fit.trainings]
            notes += [training.note for training in trainings if training.note]
            if has_dose_curve and dose_curve is None and target.constant:
                dose_curve = dose_response(study, fits[name], evaluations[name], overlap)

    facts = _facts_of(first_data, settings, notes)
    if population:
        facts["population"] = population
    design = first_data.design
    episodes = design.log.episode[design.first]
    result = Result(
        policies={name: evaluations[name] for name in policies},
        episodes=episodes if log.names is None else log.names[episodes],
        logged_returns=_logged_returns(first_data, next(iter(policies.values())), settings),
        settings=settings.to_dict(),
        data=facts,
        cluster=design.cluster,
        curve=dose_curve,
        subgroups=subgroups,
    )
    if settings.bootstrap:
        monitor = context.monitor
        monitor.expect(settings.bootstrap * _bridges_in(settings, len(policies)))

        def refit(resample: Episodes, of_resample: Settings) -> Result:
            # The copies of an episode would pass for evidence against the roles.
            again = estimate(resample, policies, of_resample, roles=replace(choice, rivals={}))
            monitor.advance(_bridges_in(settings, len(policies)))
            return again

        result = with_bootstrap(result, log, settings, refit)
    return replace(result, seconds={"fit": time.perf_counter() - began})


def _fit_policies(study: Study, context: Context) -> tuple[Fits, dict[str, TrainingCurves]]:
    """Cross-fits each policy under each choice of roles, once for each repeat. Gives each policy's curves too."""
    curves = _new_curves(study, context)
    fits: Fits = {name: defaultdict(list) for name in study.targets}
    for repeat in range(study.settings.repeats):
        repeat_context = _context_of_repeat(context, study.settings, repeat)
        for (name, roles), fit in cross_fit(study, repeat, repeat_context, curves).items():
            fits[name][roles].append(fit)
    return fits, curves


def _tuned(study: Study, context: Context) -> tuple[Fits, dict[str, TrainingCurves], dict[str, Any]]:
    """`_fit_policies` with each candidate solver. It keeps the first, unless another is clearly better.

    Returns:
        The fits, the curves, and for each policy the table of what was tried.
    """
    solvers = candidates(study.settings.solver)
    tried = []
    for attempt, solver in enumerate(solvers):
        attempt_context = replace(context if attempt == 0 else context.silent(), name=f".try{attempt}")
        tried.append(_fit_policies(replace(study, settings=replace(study.settings, solver=solver)), attempt_context))

    best: Fits = defaultdict(dict)
    best_curves, tables = {}, {}
    for name, roles in product(study.targets, study.roles):
        first_repeats = [fits[name][roles][0] for fits, _ in tried]
        found = standings(study, first_repeats)
        chosen = int(np.argmin([standing.margin for standing in found]))
        fits, curves = tried[chosen]
        best[name][roles] = fits[name][roles]
        if roles == PROXIMAL:
            best_curves[name] = curves[name]
            tables[name] = [
                varied_settings(solver)
                | asdict(standing)
                | {"po_dr": float(fit.scores["dr"].mean()), "chosen": at == chosen}
                for at, (solver, standing, fit) in enumerate(zip(solvers, found, first_repeats, strict=True))
            ]
    return best, best_curves, tables


def _against(rival: BaseSolver, study: Study, fits: Fits, workers: int) -> dict[str, dict[str, float]]:
    """How each policy's fit stands against that of another solver, and that one's own held-out score."""
    of_rival = replace(study.for_solver(rival), past_encoder=study.past_encoder)
    context = Context(seed=(study.settings.seed, 0), workers=workers)
    found = {}
    for (name, _), fit in cross_fit(of_rival, 0, context, curves={}).items():
        _, standing = standings(study, [fit, fits[name][PROXIMAL][0]])
        found[name] = asdict(standing) | {
            "default_score": sum(violation(study, fit, side).score.value for side in SIDES)
        }
    return found


def _context_for(study: Study, policies: int, monitor: Monitor) -> Context:
    """Chooses the number of workers, and tells the monitor how many bridges will be fitted."""
    settings = study.settings
    attempts = len(candidates(settings.solver)) if settings.tune else 1
    monitor.expect(_bridges_in(settings, policies) * len(study.roles) * attempts)
    workers = affordable_workers(study.data.design.log, policies, settings, study.data.layout)
    context = Context(name="", monitor=monitor, workers=workers, report=partial(monitor.record, WARM_UP))
    return context.reporting_as(WARM_UP)


def _bridges_in(settings: Settings, policies: int) -> int:
    """How many bridges so many policies take, under one choice of roles."""
    return 2 * policies * settings.repeats * settings.folds * (settings.horizon or 1)


def _context_of_repeat(context: Context, settings: Settings, repeat: int) -> Context:
    """Each split into folds has its own random numbers. Only the first draws its warm-ups in TensorBoard."""
    context = replace(context, seed=(settings.seed, repeat))
    return context if repeat == 0 else replace(context.silent(), name=f"{context.name}.repeat{repeat}")


def _fit_encoders(study: Study, context: Context) -> list[list[FoldEncoders]]:
    """Fits the encoders of images and text in each fold of each repeat. They serve all studies."""
    if not study.encoders and study.past_encoder is None:
        return []
    by_repeat = []
    for repeat, fold_of_episode in enumerate(study.folds):
        repeat_context = _context_of_repeat(context, study.settings, repeat)
        by_repeat.append(fit_fold_encoders(study.encoders, study.data, study.whole, fold_of_episode, repeat_context))
    return by_repeat


def _new_curves(study: Study, context: Context) -> dict[str, TrainingCurves]:
    observation_names, proxy_names = study.layout.names()
    columns = {"observation": observation_names, "proxy": proxy_names, "action": study.layout.actions}
    curves = {}
    for name in study.targets:
        monitor = Monitor() if name == DOSE_CURVE else context.monitor
        curves[name] = TrainingCurves(study.titles[name] + PROXIMAL + context.name, monitor, columns)
    return curves


def _with_a_constant_target(study: Study) -> Study:
    """A dose–response curve comes from the fit of a target that reads no observation. This adds one if none does."""
    if any(target.constant for target in study.targets.values()):
        return study
    uniform = Constant().probabilities(study.data.design.log).to_numpy()
    study = replace(study, titles=study.titles | {DOSE_CURVE: "curve."})
    return study.with_targets({DOSE_CURVE: Choices(uniform, blind=False)})


def _logged_returns(data: Transitions, policy: Policy, settings: Settings) -> Array:
    """The logged policy's scores. They count the transitions too that `policy` could not use."""
    if needs_next_action(policy, settings.horizon):
        data = Transitions.of(Design.of(data.design.log, settings.horizon, settings.burn_in), layout=data.layout)
    return logged_returns(data, settings.gamma)


def _facts_of(data: Transitions, settings: Settings, of_the_fits: list[str]) -> dict[str, Any]:
    """`Result.data`: the log's size, and the notes on how it was used."""
    design = data.design
    counts = np.bincount(design.status, minlength=len(STATUSES))
    rows = {status: int(count) for status, count in zip(STATUSES, counts, strict=True) if count}
    notes = [f"{count:,} row(s) left out: {status}." for status, count in rows.items() if status in LEFT_OUT]
    largest_weight = (design.censoring.outcome * design.censoring.onward)[data.row].max()
    if largest_weight > 1 + 1e-9:
        notes.append(
            f"Rows that were followed stand for those that were not, with weights up to {largest_weight:.3g}. This "
            "assumes that leaving depends only on the step, on what the row holds and on the row before."
        )
    if design.in_pieces:
        notes.append(
            f"There are too few episodes to compare, so the interval compares {design.units.max() + 1} blocks of time. "
            "The value is that of starting at a step of this log that is picked at random, not at its first. The "
            "process must forget its past well within one block."
        )
    if design.cluster is not None and design.cluster.max() < FEW_CLUSTERS:
        notes.append(f"With only {design.cluster.max() + 1} clusters, the standard errors are rough.")
    return {
        "episodes": design.log.count if design.in_pieces else len(design.first),
        "transitions": len(data.row),
        "actions": list(design.log.actions),
        "rows": rows,
        "notes": [*design.log.notes, *notes, *settings.notes(), *dict.fromkeys(of_the_fits)],
    }
