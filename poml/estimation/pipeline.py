"""The one path: Episodes -> Design -> Transitions -> each fold's encoding and bridges -> scores -> Result."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from poml.data.allowed import with_allowed
from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.row_status import LEFT_OUT, STATUSES, rows_needing_a_target
from poml.data.transitions import Transitions
from poml.errors import require
from poml.estimation.checks.earlier_actions import earlier_actions_of
from poml.estimation.checks.evidence import LogFaults
from poml.estimation.checks.held_out import held_out_score
from poml.estimation.checks.overlap import Overlap, Support
from poml.estimation.fitting.column_encoders import FEATURES, ColumnEncoder, encoders_for
from poml.estimation.fitting.crossfit import CrossFit, Key, cross_fit
from poml.estimation.fitting.curves import Curves
from poml.estimation.fitting.splits import Split, splits_of
from poml.estimation.inference.logged import logged_returns
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.memory import affordable_workers, require_memory
from poml.estimation.question import as_asked, rows_with_overlap
from poml.estimation.results.evaluation import Evaluation, dose_curve
from poml.estimation.results.result import LOGGED, Result
from poml.estimation.settings import Settings
from poml.estimation.step_weights import drifts
from poml.estimation.study import NAIVE, ORACLE, PROXIMAL, Study
from poml.estimation.tuning import candidates, tuning_table
from poml.policies import Constant
from poml.policies.base import Policy, target_matrices
from poml.policies.reads import Choices
from poml.sampling.building import UNBOUNDED, as_tensor, batch_of
from poml.solvers.monitor import Context, Monitor

FEW_CLUSTERS = 20
TRIMMINGS = 3
WARM_UP = "warm_up"
CURVE = LOGGED  # names the fit behind a dose–response curve, as no policy can have this name


@dataclass(frozen=True, eq=False)
class Prepared:
    """What is known once nothing can refuse the input any more."""

    design: Design
    targets: dict[str, Choices]
    transitions: dict[Transitions, list[str]]  # policies that read the same share theirs
    folds: list[Array]  # of each repeat
    subgroups: Subgroups
    encoders: dict[str, ColumnEncoder]


def prepare(log: Episodes, policies: Mapping[str, Policy], settings: Settings) -> Prepared:
    require(settings.horizon or settings.gamma < 1 or log.terminated.any(), UNBOUNDED)
    require(policies, "There is no target policy. Give at least one.")
    require(LOGGED not in policies, f"The name {LOGGED!r} stands for the logged policy. Give yours another.")
    horizon, burn_in, log = settings.horizon, settings.burn_in, with_allowed(log, settings.allowed)
    require_memory(log, len(policies), settings)
    needed = rows_needing_a_target(log, horizon, burn_in)
    log, matrices = target_matrices(policies, log, needed, burn_in, horizon)
    targets = {
        name: Choices.of(name, policy, matrices[name], log, needed, burn_in, horizon)
        for name, policy in policies.items()
    }
    design, kinds = Design.of(log, horizon, burn_in), defaultdict(list)
    for name, policy in policies.items():
        needs_next_action = policy.reads_action and horizon != 1
        kinds[needs_next_action, policy.memory, policy.reads_burn_in or not policy.memory].append(name)
    earlier_actions, transitions = earlier_actions_of(design, settings), {}
    for (needs_next_action, memory, reads_burn_in), names in kinds.items():
        own = design.with_next_actions() if needs_next_action else design
        transitions[Transitions.of(own, settings.proxy, memory, reads_burn_in, earlier_actions=earlier_actions)] = names
    encoders = encoders_for(log, settings.encoders, settings.encoder_steps, torch.device(settings.device))
    shapes = {name: each.shape for name, each in encoders.items()}
    sources = {name: each.columns for name, each in encoders.items()}
    transitions = {
        replace(data, layout=data.layout.with_encoders(sources, shapes, FEATURES)): names
        for data, names in transitions.items()
    }
    for data in transitions:
        require_memory(log, len(policies), settings, data.layout)
    folds = [design.folds(settings.folds, settings.seed + 7919 * repeat) for repeat in range(settings.repeats)]
    return Prepared(design, targets, transitions, folds, Subgroups.of(design, settings.subgroups), encoders)


@torch.inference_mode(False)
@torch.enable_grad()
def estimate(
    log: Episodes,
    policies: Mapping[str, Policy],
    settings: Settings,
    monitor: Monitor | None = None,
    oracle_state: Array | None = None,
) -> Result:
    """`oracle_state` is a simulator's hidden state at each row. Only the oracle reads it."""
    began, monitor = time.perf_counter(), monitor or Monitor()
    log, settings = as_asked(log, settings)
    population = None
    if settings.trim:
        rows, population = _trimmed(log, policies, settings)
        log, oracle_state = log.take(rows), None if oracle_state is None else oracle_state[rows]
    prepared = prepare(log, policies, settings)
    design, first = prepared.design, next(iter(prepared.transitions))
    roles = (PROXIMAL, *[NAIVE] * settings.baselines, *[ORACLE] * (oracle_state is not None))
    rounds = settings.repeats * (len(candidates(settings.solver)) if settings.tune else 1)
    monitor.expect(2 * len(policies) * len(roles) * rounds * settings.folds * (settings.horizon or 1))
    workers = affordable_workers(design.log, len(policies), settings, first.layout)
    context = Context(name="", monitor=monitor, workers=workers, report=partial(monitor.record, WARM_UP))
    context = context.reporting_as(WARM_UP)
    titles = {name: f"policy{number}." * (len(policies) > 1) for number, name in enumerate(policies)} | {
        CURVE: "curve."
    }

    bare = batch_of(first, settings.gamma, 1.0, torch.device(settings.device))
    splits = [
        splits_of(first, bare, folds, prepared.encoders, _of_repeat(context, settings, repeat))
        for repeat, folds in enumerate(prepared.folds)
    ]
    del bare

    notes: list[str] = []
    evaluations, curve, has_curve = {}, None, log.dose is not None and settings.horizon == 1
    for data, names in prepared.transitions.items():
        overlap = Overlap(data)
        supports = {
            name: overlap.support(overlap.wanted(policies[name], prepared.targets[name].pi), prepared.subgroups)
            for name in names
        }
        study = study_of(data, splits[0][0], settings).toward(
            {name: prepared.targets.pop(name) for name in names}, titles
        )
        if has_curve and data is first and not any(target.constant for target in study.targets.values()):
            extra = study.toward({CURVE: Choices(Constant().probabilities(design.log).to_numpy(), False)}, titles)
            study = replace(study, targets=study.targets | extra.targets)
        study = replace(
            study, roles=roles, state=oracle_state, groups=as_tensor(prepared.subgroups.masks(), study.device)
        )
        study = replace(study, estimators=settings.own_estimators)
        faults = LogFaults.of(study, prepared.folds[0], settings)
        fitted = _fitted(study, splits, settings, context if data is first else context.silent())
        for name, (fits, chosen) in fitted.items():
            support = supports.get(name, Support())
            evaluations[name] = Evaluation.of(
                study, name, fits, settings.level, faults, support, context.workers, **chosen
            )
            notes += [note for fold in fits[PROXIMAL][0].folds for note in fold.notes]
            if has_curve and curve is None and study.targets[name].constant:
                curve = dose_curve(study, fits, evaluations[name], settings.level) | {"overlap": overlap.by_dose()}

    episodes = design.log.episode[design.first]
    return Result(
        policies={name: evaluations[name] for name in policies},
        episodes=episodes if log.names is None else log.names[episodes],
        logged_returns=logged_returns(
            first if first.design is design else Transitions.of(design, layout=first.layout), settings.gamma
        ),
        settings=settings.to_dict(),
        data=_facts(first, settings, notes) | ({"population": population} if population else {}),
        seconds={"fit": time.perf_counter() - began},
        cluster=design.cluster,
        curve=curve,
        subgroups=prepared.subgroups,
    )


def _trimmed(log: Episodes, policies: Mapping[str, Policy], settings: Settings) -> tuple[Array, dict[str, Any] | None]:
    """The rows in which the log holds what every policy does, and whom the result then speaks of."""
    require(
        settings.horizon == 1,
        "trim=true is for a bandit. Over time, a policy may lead an episode into the rows that would be left out. "
        "Leave out whole episodes by a covariate that never changes, or let the policy follow the staff there.",
    )
    rows, left_out = np.arange(len(log)), list[str]()
    for _ in range(TRIMMINGS):  # what is left may show a further region
        prepared = prepare(log.take(rows), policies, settings)
        overlap = Overlap(next(iter(prepared.transitions)), most_rows=len(rows))
        wanted = (overlap.wanted(policy, prepared.targets[name].pi) for name, policy in policies.items())
        regions = [region for each in wanted for region in overlap.outside(each)]
        if not regions:
            break
        rows = rows[rows_with_overlap(overlap, regions)]
        left_out += [region.where for region in regions]
    kept = len(np.unique(log.episode[rows]))
    return rows, {"episodes": kept, "of": log.count, "without": list(dict.fromkeys(left_out))} if left_out else None


def study_of(data: Transitions, split: Split, settings: Settings) -> Study:
    recipe = settings.solver.recipe(len(data.row))
    # A user's own code is promised float64, and indicators or a pseudo-inverse need it.
    may_round = settings.solver.is_built_in and not settings.estimators and recipe.factors and recipe.has_prior
    device = torch.device(settings.device)
    study = Study.of(data, settings.gamma, recipe.share_labels, device, split.features, may_round)
    if split.encoders:
        study = replace(study, untaught=split.held_out | split.training if settings.folds > 1 else split.training)
    if settings.horizon:
        return study
    auto = settings.step_decay == "auto"
    return study.decayed(float(settings.gamma if auto and drifts(study) else 1 if auto else settings.step_decay))


def _of_repeat(context: Context, settings: Settings, repeat: int) -> Context:
    """Only the first split into folds draws its warm-ups."""
    own = replace(context, seed=(settings.seed, repeat))
    return own.silent() if repeat else own


def _fitted(
    study: Study, splits: list[list[Split]], settings: Settings, context: Context
) -> dict[str, tuple[dict[str, list[CrossFit]], dict[str, Any]]]:
    """Each policy's cross-fits by roles and repeat, with its curves and what tuning tried."""
    solvers = candidates(settings.solver) if settings.tune else [settings.solver]
    best: dict[Key, tuple[list[CrossFit], Curves]] = {}
    scores: dict[Key, list[float]] = defaultdict(list)
    seen, past = study.layout.names()
    names = {"observation": seen, "proxy": past, "action": study.layout.actions}
    for index, solver in enumerate(solvers):
        suffix = f".try{index}" * settings.tune
        monitors = {name: Monitor() if name == CURVE else context.monitor for name in study.targets}
        curves = {
            name: Curves(target.title + PROXIMAL + suffix, monitors[name], names)
            for name, target in study.targets.items()
        }
        repeats = []
        for repeat, folds in enumerate(splits):
            own = replace(_of_repeat(context, settings, repeat), name=suffix + f".repeat{repeat}" * bool(repeat))
            repeats.append(cross_fit(study, solver, folds, own.silent() if index else own, curves))
            for name in curves:
                curves[name].end_repeat(repeats[-1][name, PROXIMAL].by_folds())
        for key, fit in repeats[0].items():
            scores[key].append(held_out_score(study, study.estimand(*key), fit) if settings.tune else 0.0)
            if all(scores[key][-1] < score for score in scores[key][:-1]):
                best[key] = [each[key] for each in repeats], curves[key[0]]
    return {
        name: (
            {roles: best[name, roles][0] for roles in study.roles},
            {
                "curves": best[name, PROXIMAL][1],
                "tuning": tuning_table(solvers, scores[name, PROXIMAL]) if settings.tune else None,
            },
        )
        for name in study.targets
    }


def _facts(data: Transitions, settings: Settings, of_training: list[str]) -> dict[str, Any]:
    design = data.design
    counts = np.bincount(design.status, minlength=len(STATUSES))
    rows = {status: int(count) for status, count in zip(STATUSES, counts, strict=True) if count}
    notes = [f"{count:,} row(s) left out: {status}." for status, count in rows.items() if status in LEFT_OUT]
    if (largest := (design.censoring.outcome * design.censoring.onward)[data.row].max()) > 1 + 1e-9:
        notes.append(
            f"Rows that were followed stand for those that were not, with weights up to {largest:.3g}. This assumes "
            "that leaving depends only on the step, on what the row holds and on the row before."
        )
    if design.cluster is not None and design.cluster.max() < FEW_CLUSTERS:
        notes.append(f"With only {design.cluster.max() + 1} clusters, the standard errors are rough.")
    if settings.earlier_actions == "auto" and data.layout.earlier_actions:
        notes.append(
            "Earlier actions may act on later rewards here without showing in any reading, so the bridges read them. "
            "If you know that they do not, earlier_actions=0 gives a narrower interval."
        )
    return {
        "episodes": len(design.first),
        "transitions": len(data.row),
        "actions": list(design.log.actions),
        "rows": rows,
        "notes": [*design.log.notes, *notes, *settings.notes(), *dict.fromkeys(of_training)],
    }
