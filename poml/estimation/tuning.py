"""Choosing the ridge and the bandwidth by the held-out score under the common adversary."""

from dataclasses import replace
from typing import Any

from poml.solvers.base import BaseSolver

GRID = [(ridge, bandwidth) for ridge in (1.0, 0.1, 10.0) for bandwidth in (1.0, 0.5, 2.0)]


def candidates(solver: BaseSolver) -> list[BaseSolver]:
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


def tuning_table(solvers: list[BaseSolver], scores: list[float]) -> list[dict[str, Any]]:
    best = scores.index(min(scores))
    return [
        {"ridge": solver.ridge, "bandwidth": solver.kernel.bandwidth, "score": score, "chosen": at == best}
        for at, (solver, score) in enumerate(zip(solvers, scores, strict=True))
    ]
