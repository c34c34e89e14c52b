"""The one path: Episodes -> Transitions -> solver -> two bridges -> scores -> Result."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array, Episodes
from poml.data.transitions import FATES, LEFT_OUT, Transitions, build_transitions, row_fates, rows_needing_a_target
from poml.errors import require
from poml.estimation import tuning
from poml.estimation.crossfit import assign_folds, require_clusters
from poml.estimation.dose_response import dose_response
from poml.estimation.inference import logged_returns
from poml.estimation.leaks import outcome_columns
from poml.estimation.memory import affordable_workers, require_memory
from poml.estimation.result import LOGGED, Result
from poml.estimation.settings import Settings
from poml.estimation.variants import PREFIXES, Variant, evaluation_of, roles_of
from poml.policies import Constant
from poml.policies.base import Policy, target_matrices
from poml.sampling import UNBOUNDED
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, Monitor

FEW_CLUSTERS = 20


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
    settings = settings.suited_to(log)
    log, targets, transitions = prepare(log, policies, settings)
    variants = ["proximal"] + ["naive"] * settings.baselines + ["oracle"] * (oracle_state is not None)
    rounds = settings.repeats + (len(tuning.GRID) - 1 if settings.tune else 0)
    monitor.expect(2 * len(policies) * len(variants) * rounds * settings.folds * (settings.horizon or 1))

    shared: dict[object, dict[Any, Any]] = {}
    evaluations, leaks = {}, outcome_columns(log)
    workers = affordable_workers(log, len(policies), settings, next(iter(transitions.values())).layout)

    def fitted(title: str, data: Transitions, pi: Array, track: bool = True) -> dict[str, Variant]:
        fits = {}
        for variant in variants:
            own = shared.setdefault((data, variant), {})
            context = Context(name=title + variant, monitor=monitor, shared=own, workers=workers)
            fits[variant] = Variant(roles_of(data, variant, oracle_state), pi, settings, context, track)
        return fits

    curve, has_curve = None, log.dose is not None and settings.horizon == 1
    for number, (name, data) in enumerate(transitions.items()):
        fits = fitted("" if len(policies) == 1 else f"policy{number}.", data, targets.pop(name))
        evaluations[name] = evaluation_of(fits, data, _farther_proxy(log, data), leaks, settings, workers)
        if has_curve and curve is None and fits["proximal"].estimand.whole.constant:
            curve = _curve(log, fits, settings)
    if has_curve and curve is None:  # no target is constant, so the curve needs a fit of its own
        curve = _curve(log, fitted("curve.", data, Constant().probabilities(log).to_numpy(), track=False), settings)

    labels = log.episode[data.first] if log.names is None else log.names[log.episode[data.first]]
    returns, facts = logged_returns(fits["proximal"].estimand, data), _facts(log, data, settings)
    seconds = {"fit": time.perf_counter() - began}
    return Result(evaluations, labels, returns, _plain(settings), facts, seconds, data.cluster, curve)


def prepare(
    log: Episodes, policies: Mapping[str, Policy], settings: Settings
) -> tuple[Episodes, dict[str, Array], dict[str, Transitions]]:
    """All that can refuse the input. Policies with the same memory share their transitions."""
    require(settings.horizon or settings.gamma < 1 or log.terminated.any(), UNBOUNDED)
    require(policies, "There is no target policy. Give at least one.")
    require(LOGGED not in policies, f"The name {LOGGED!r} stands for the logged policy. Give yours another.")
    horizon, burn_in = settings.horizon, settings.burn_in
    require_memory(log, len(policies), settings)
    log, targets = target_matrices(policies, log, rows_needing_a_target(log, horizon, burn_in), burn_in, horizon)
    build = partial(
        build_transitions,
        log,
        settings.proxy,
        horizon=horizon,
        burn_in=burn_in,
        share_labels=settings.solver.shares_labels,
        check=partial(require_memory, log, len(policies), settings),
    )
    kinds = {name: (policy.memory, policy.reads_burn_in or not policy.memory) for name, policy in policies.items()}
    built = {kind: build(memory=kind[0], reads_burn_in=kind[1]) for kind in set(kinds.values())}
    assign_folds(int((log.step == burn_in).sum()), settings.folds, Context())
    require_clusters(next(iter(built.values())).cluster, settings.folds)
    return log, targets, {name: built[kind] for name, kind in kinds.items()}


def _curve(log: Episodes, fits: dict[str, Variant], settings: Settings) -> dict[str, Any]:
    """The dose–response curve of each variant, on the logged doses of the grid."""
    counts = np.bincount(log.action[log.action >= 0])
    curve = {"doses": log.grid[: len(counts)].tolist(), "rows": counts.tolist(), "truth": None}
    for name, each in fits.items():
        found = dose_response(each.estimand, each.fits[0], each.solver, settings.level)
        curve[PREFIXES[name] + "dr"] = found[: len(counts)]
    return curve


def _farther_proxy(log: Episodes, data: Transitions) -> Array | None:
    """The proxy with one more observation skipped, if it holds past observations and most steps have that much past."""
    layout, skip = data.layout, data.layout.skip + 1
    if (
        "observation" not in layout.fields
        or layout.lags < skip
        or layout.memory
        or np.median(log.step[data.row]) <= skip
    ):
        return None
    return replace(layout, skip=skip, lags=max(layout.lags, skip + 1)).matrices(log, data.embedded)[1]


def _facts(log: Episodes, data: Transitions, settings: Settings) -> dict[str, Any]:
    counts = np.bincount(row_fates(log, settings.horizon, settings.burn_in), minlength=len(FATES))
    rows = {fate: int(count) for fate, count in zip(FATES, counts, strict=True) if count}
    lost = [f"{count:,} row(s) left out: {fate}." for fate, count in rows.items() if fate in LEFT_OUT]
    if np.ndim(data.follow_up) and np.max(data.follow_up) > 1:
        lost.append(
            f"Rows that were followed stand for those that were not, with weights up to {np.max(data.follow_up):.3g}. "
            "This assumes that leaving depends only on the step and on what the row holds."
        )
    if log.dose is not None and settings.horizon != 1:
        lost.append(
            "Doses over time are weakly identified where the dose itself tells much of the hidden state. The estimate "
            "then stays near the naive one, and its interval can miss with no warning."
        )
    if data.cluster is not None and data.cluster.max() < FEW_CLUSTERS:
        lost.append(f"With only {data.cluster.max() + 1} clusters, the standard errors are rough.")
    return {
        "episodes": len(data.first),
        "transitions": len(data.row),
        "actions": list(log.actions),
        "rows": rows,
        "notes": [*log.notes, *lost, *settings.given_up()],
    }


def _plain(settings: Settings) -> dict[str, Any]:
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in vars(settings).items()}
    del plain["workers"]  # no number depends on it
    proxy = vars(settings.proxy) | {"fields": list(settings.proxy.fields)}
    return plain | {"solver": "linear" if isinstance(settings.solver, LinearSolver) else "neural", "proxy": proxy}
