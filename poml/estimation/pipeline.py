"""The one path: Episodes -> Transitions -> solver -> two bridges -> scores -> Result."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array, Episodes
from poml.data.transitions import FATES, LEFT_OUT, Transitions, build_transitions, row_fates
from poml.errors import require
from poml.estimation import tuning
from poml.estimation.crossfit import CrossFit, assign_folds, cross_fit, estimator_scores
from poml.estimation.curves import curves_of
from poml.estimation.diagnostics import Evidence
from poml.estimation.inference import Estimate, logged_returns
from poml.estimation.result import LOGGED, Evaluation, Result
from poml.estimation.saved_bridges import Bridges
from poml.estimation.settings import Settings
from poml.estimation.stages import Study
from poml.estimation.step_weights import drifts
from poml.policies.base import Policy, target_matrices
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, Monitor

PREFIXES = {"proximal": "po_", "naive": "", "oracle": "oracle_"}


def estimate(
    log: Episodes,
    policies: Mapping[str, Policy],
    settings: Settings,
    monitor: Monitor | None = None,
    oracle_state: Array | None = None,
) -> Result:
    """`oracle_state` is a simulator's hidden state at each row. Only the oracle reads it."""
    began, monitor = time.perf_counter(), monitor or Monitor()
    settings = replace(settings, horizon=settings.horizon or (1 if log.is_bandit else None))
    log, targets, transitions = prepare(log, policies, settings)
    variants = [
        name for name, on in zip(PREFIXES, (True, settings.baselines, oracle_state is not None), strict=True) if on
    ]
    rounds = settings.repeats + (len(tuning.GRID) - 1 if settings.tune else 0)
    monitor.expect(2 * len(policies) * len(variants) * rounds * settings.folds * (settings.horizon or 1))

    shared: dict[object, dict[Any, Any]] = {}
    evaluations = {}
    for number, (name, data) in enumerate(transitions.items()):
        fits = {}
        for variant in variants:
            title = variant if len(policies) == 1 else f"policy{number}.{variant}"
            roles = _roles(data, variant, oracle_state)
            fits[variant] = Variant(
                roles, targets[name], settings, title, monitor, shared.setdefault((data, variant), {})
            )
        evaluations[name] = _evaluation(fits, data, settings)

    counts = np.bincount(row_fates(log, settings.horizon, settings.burn_in), minlength=len(FATES))
    rows = {fate: int(count) for fate, count in zip(FATES, counts, strict=True) if count}
    lost = [f"{count:,} row(s) left out: {fate}." for fate, count in rows.items() if fate in LEFT_OUT]
    facts = {
        "episodes": len(data.first),
        "transitions": len(data.row),
        "actions": list(log.actions),
        "rows": rows,
        "notes": [*log.notes, *lost],
    }
    plain = {name: value for name, value in vars(settings).items() if name != "proxy"}
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in plain.items()}
    plain["solver"] = "linear" if isinstance(settings.solver, LinearSolver) else "neural"
    labels = log.episode[data.first] if log.names is None else log.names[log.episode[data.first]]
    returns = logged_returns(fits["proximal"].study)
    return Result(evaluations, labels, returns, plain, facts, {"fit": time.perf_counter() - began})


def prepare(
    log: Episodes, policies: Mapping[str, Policy], settings: Settings
) -> tuple[Episodes, dict[str, Array], dict[str, Transitions]]:
    """All that can refuse the input. Policies with the same memory share their transitions."""
    settings.require_bounded()
    require(policies, "There is no target policy. Give at least one.")
    require(LOGGED not in policies, f"The name {LOGGED!r} stands for the logged policy. Give yours another.")
    horizon, burn_in = settings.horizon, settings.burn_in
    used = row_fates(log, horizon, burn_in) == 0
    carries_on = used & ~log.terminated & (True if horizon is None else log.step - burn_in < horizon - 1)
    needed = used | np.roll(carries_on, 1) | (log.step == burn_in)
    log, targets = target_matrices(policies, log, needed, burn_in, horizon)
    build = partial(build_transitions, log, settings.proxy, horizon=horizon, burn_in=burn_in)
    kinds = {name: (policy.memory, policy.reads_burn_in or not policy.memory) for name, policy in policies.items()}
    built = {kind: build(memory=kind[0], reads_burn_in=kind[1]) for kind in set(kinds.values())}
    assign_folds(int((log.step == burn_in).sum()), settings.folds, Context())
    return log, targets, {name: built[kind] for name, kind in kinds.items()}


class Variant:
    """One policy under one choice of roles, cross-fitted `repeats` times."""

    def __init__(
        self, data: Transitions, pi: Array, settings: Settings, name: str, monitor: Monitor, shared: dict[Any, Any]
    ) -> None:
        study_with = partial(Study.of, data, pi, settings.gamma, device=torch.device(settings.device))
        decay = 1.0 if settings.horizon else settings.step_decay
        if decay == "auto":
            decay = settings.gamma if drifts(study_with(1.0)) else 1.0
        self.decay = float(decay)
        self.study, solver = study_with(self.decay), settings.solver
        self.fits: list[CrossFit] = []
        self.tried: list[dict[str, Any]] | None = None
        for repeat in range(settings.repeats):
            title = name if repeat == 0 else f"{name}.repeat{repeat}"
            context = Context((settings.seed, repeat), title, monitor=monitor, shared=shared.setdefault(self.decay, {}))
            if settings.tune and repeat == 0:
                solver, fit, self.tried = tuning.tune(self.study, solver, settings.folds, context)
            else:
                fit = cross_fit(self.study, solver, settings.folds, context)
            self.fits.append(fit)
        each = [estimator_scores(self.study, fit.values, fit.weights, solver.centred) for fit in self.fits]
        self.scores = {key: torch.stack([scores[key] for scores in each]).mean(0) for key in each[0]}


def _roles(data: Transitions, variant: str, oracle_state: Array | None) -> Transitions:
    if variant == "proximal":
        return data
    if variant == "naive" or oracle_state is None:
        return data.seeing(data.observation)
    # What a policy remembers is part of the state that its value depends on.
    return data.seeing(
        np.hstack([oracle_state, data.observation] if data.layout.memory else [oracle_state], dtype=float)
    )


def _evaluation(variants: dict[str, Variant], data: Transitions, settings: Settings) -> Evaluation:
    estimates, scores, lines = {}, {}, dict[str, list[float]]()
    curves = {
        name: curves_of(each.study, each.fits[0], each.scores, settings.solver.centred)
        for name, each in variants.items()
    }
    for name, each in variants.items():
        prefix, found = PREFIXES[name], {key: score.cpu().numpy() for key, score in each.scores.items()}
        scores[prefix + "dr"] = found["dr"]
        estimates[prefix + "dr"] = Estimate.of(found["dr"], settings.level)
        estimates |= {prefix + key: Estimate(float(found[key].mean())) for key in ("mql", "mwl")}
        lines |= {prefix + key: values for key, values in curves[name].values.items()}
    own, trace = variants["proximal"], curves["proximal"]
    evidence = Evidence.gather(own.study, own.fits[0], estimates, trace, data.layout.actions)
    stops = {side: [[fit.stopped_at for fit in steps] for steps in folds] for side, folds in own.fits[0].fits.items()}
    choices = {"step_decay": own.decay, "tuning": own.tried, "stopped_at": stops}
    weights = own.fits[0].weights.cpu().numpy()
    counts, edges = np.histogram(
        weights.clip(*np.quantile(weights, [0.001, 0.999])).astype(np.float32).astype(float), 60
    )
    return Evaluation(
        estimates=estimates,
        warnings=evidence.cautions(),
        diagnostics=evidence.summary() | choices | {"negative_weights": float((weights < 0).mean())},
        curves={"axis": trace.axis, "steps": trace.steps, "estimates": lines},
        weights={"edges": edges.tolist(), "counts": counts.tolist()},
        scores=scores,
        bridges=Bridges.of(own.fits, data.layout),
    )
