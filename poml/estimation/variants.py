"""One policy under the proximal, the naive and the oracle's roles, and what is reported of them."""

from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch

from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation import tuning
from poml.estimation.crossfit import CrossFit, cross_fit
from poml.estimation.diagnostics import Evidence
from poml.estimation.estimand import Estimand
from poml.estimation.inference import Estimate
from poml.estimation.reliance import reliance
from poml.estimation.result import Evaluation
from poml.estimation.saved_bridges import Bridges
from poml.estimation.settings import Settings
from poml.estimation.step_weights import drifts
from poml.estimation.uncertainty import bridge_variance, confounding_scale
from poml.solvers.base import FEW_COLUMNS
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context
from poml.solvers.probes import curved_share
from poml.solvers.sides import WEIGHT
from poml.solvers.workers import Workers

PREFIXES = {"proximal": "po_", "naive": "", "oracle": "oracle_"}


class Variant:
    """One policy under one choice of roles, cross-fitted `repeats` times."""

    def __init__(self, data: Transitions, pi: Array, settings: Settings, place: Context, track: bool = True) -> None:
        with_decay = partial(Estimand.of, data, pi, settings.gamma, device=torch.device(settings.device))
        decay, solver = 1.0 if settings.horizon else settings.step_decay, settings.solver
        self.decay = 1.0 if decay == "auto" else float(decay)
        self.estimand = with_decay(self.decay)
        self.drifts = decay == "auto" and settings.gamma < 1 and drifts(self.estimand)
        if self.drifts:
            self.decay, self.estimand = float(settings.gamma), with_decay(settings.gamma)
        shared = place.shared.setdefault(self.decay, {})
        self.fits: list[CrossFit] = []
        self.tried: list[dict[str, Any]] | None = None
        for repeat in range(settings.repeats):
            title = place.name if repeat == 0 else f"{place.name}.repeat{repeat}"
            context = replace(place, seed=(settings.seed, repeat), name=title, shared=shared)
            track = track and repeat == 0 and not data.observed
            if settings.tune and repeat == 0:
                solver, fit, self.tried = tuning.tune(self.estimand, solver, settings.folds, context, track)
            else:
                fit = cross_fit(self.estimand, solver, settings.folds, context, track=track)
            self.fits.append(fit)
        self.solver = solver
        each = [self.estimand.scores(fit.outputs, solver.centred) for fit in self.fits]
        self.scores = {key: torch.stack([scores[key] for scores in each]).mean(0) for key in each[0]}
        self.bridge_se = fmean(bridge_variance(self.estimand, fit) for fit in self.fits) ** 0.5


def roles_of(data: Transitions, variant: str, oracle_state: Array | None) -> Transitions:
    if variant == "proximal":
        return data
    if variant == "naive" or oracle_state is None:
        return data.seeing(data.observation)
    # What a policy remembers is part of the state that its value depends on.
    return data.seeing(
        np.hstack([oracle_state, data.observation] if data.layout.memory else [oracle_state], dtype=float)
    )


def evaluation_of(
    variants: dict[str, Variant],
    data: Transitions,
    farther: Array | None,
    leaks: list[str],
    settings: Settings,
    workers: Workers,
) -> Evaluation:
    """`farther` is the proxy with one more observation skipped, where there is one."""
    estimates, scores = {}, {}
    for name, each in variants.items():
        prefix, found = PREFIXES[name], {key: score.cpu().numpy() for key, score in each.scores.items()}
        scores[prefix + "dr"] = found["dr"]
        estimates[prefix + "dr"] = Estimate.of(found["dr"], settings.level, each.bridge_se, data.cluster).within(
            *each.estimand.possible_range
        )
        estimates |= {prefix + key: Estimate(float(found[key].mean())) for key in ("mql", "mwl")}
    own = variants["proximal"]
    trace = own.fits[0].curves
    assert trace is not None
    lines = {f"po_{key}": values for key, values in trace.values.items()}
    linear = isinstance(settings.solver, LinearSolver) and data.observation.shape[1] - data.covariates > FEW_COLUMNS
    evidence = Evidence.gather(
        own.estimand,
        own.fits[0],
        estimates,
        trace,
        data.layout,
        own.drifts,
        workers,
        None if farther is None else torch.as_tensor(farther, device=settings.device),
        curved=curved_share(own.estimand.whole) if linear else 0.0,
        leaks=leaks,
    )
    stops = {
        side.name: [[fit.stopped_at for fit in steps] for steps in folds] for side, folds in own.fits[0].fits.items()
    }
    choices: dict[str, Any] = {"step_decay": own.decay, "tuning": own.tried, "stopped_at": stops}
    choices["pooled_steps"] = [len(pool) for pool in own.fits[0].pools]
    choices["confounding_scale"] = confounding_scale(own.estimand, own.fits[0])
    choices["reliance"] = reliance(own.estimand, own.fits[0], data.layout)
    weights = own.fits[0].outputs[WEIGHT].cpu().numpy()
    counts, edges = np.histogram(
        weights.clip(*np.quantile(weights, [0.001, 0.999])).astype(np.float32).astype(float), 60
    )
    return Evaluation(
        estimates=estimates,
        warnings=evidence.warnings(),
        diagnostics=evidence.summary() | choices | {"negative_weights": float((weights < 0).mean())},
        curves={"axis": trace.axis, "steps": trace.steps, "stages": trace.stages, "estimates": lines},
        weights={"edges": edges.tolist(), "counts": counts.tolist()},
        scores=scores,
        bridges=Bridges.of(own.fits, data.layout, own.estimand.whole.base),
    )
