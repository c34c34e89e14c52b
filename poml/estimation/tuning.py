"""Choosing the ridge and the bandwidth by the held-out score under the common adversary."""

from dataclasses import replace
from typing import Any

from poml.estimation.crossfit import CrossFit, cross_fit
from poml.estimation.estimand import Estimand
from poml.estimation.held_out import common_adversaries, violation
from poml.solvers.base import Solver
from poml.solvers.monitor import Context
from poml.solvers.sides import SIDES

GRID = [(ridge, bandwidth) for ridge in (1.0, 0.1, 10.0) for bandwidth in (1.0, 0.5, 2.0)]


def candidates(solver: Solver) -> list[Solver]:
    """The solver itself, then its neighbours."""
    kernel = solver.kernel
    widths = {name: getattr(kernel, name) for name in ("bandwidth", "value_bandwidth", "weight_bandwidth")}
    return [
        replace(
            solver,
            ridge=solver.ridge * ridge,
            kernel=replace(kernel, **{name: own and own * factor for name, own in widths.items()}),
        )
        for ridge, factor in GRID
    ]


def tune(
    estimand: Estimand, solver: Solver, folds: int, context: Context, track: bool
) -> tuple[Solver, CrossFit, list[dict[str, Any]]]:
    """The best candidate, its fit, and every candidate's score."""
    best: tuple[float, Solver, CrossFit] | None = None
    adversaries = common_adversaries(estimand)
    table: list[dict[str, Any]] = []
    for index, candidate in enumerate(candidates(solver)):
        fit = cross_fit(estimand, candidate, folds, replace(context, name=f"{context.name}.try{index}"), track=track)
        score = sum(violation(estimand, adversaries, fit, side).score for side in SIDES)
        table.append({"ridge": candidate.ridge, "bandwidth": candidate.kernel.bandwidth, "score": score})
        if best is None or score < best[0]:
            best = (score, candidate, fit)
    assert best is not None
    return best[1], best[2], [row | {"chosen": row["score"] == best[0]} for row in table]
