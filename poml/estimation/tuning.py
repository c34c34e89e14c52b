"""Choosing the ridge and the bandwidth by the held-out score under the common adversary."""

from dataclasses import replace
from typing import Any

from poml.kernels import Kernel
from poml.solvers.base import BaseSolver

RIDGE_FACTORS = (1.0, 0.1, 10.0)
BANDWIDTH_FACTORS = (1.0, 0.5, 2.0)


def candidates(solver: BaseSolver) -> list[BaseSolver]:
    """The solver itself, and then its neighbours on a grid. A setting that cannot act on it is not varied."""
    solvers = []
    for ridge_factor in RIDGE_FACTORS if solver.has_prior and solver.ridge else [1.0]:
        for bandwidth_factor in BANDWIDTH_FACTORS if solver.has_kernel else [1.0]:
            kernel = _widened(solver.kernel, bandwidth_factor)
            solvers.append(replace(solver, ridge=solver.ridge * ridge_factor, kernel=kernel))
    return solvers


def _widened(kernel: Kernel, factor: float) -> Kernel:
    """Multiplies each bandwidth that is set."""
    for name in ("bandwidth", "value_bandwidth", "weight_bandwidth"):
        bandwidth = getattr(kernel, name)
        if bandwidth is not None:
            kernel = replace(kernel, **{name: bandwidth * factor})
    return kernel


def tuning_table(solvers: list[BaseSolver], scores: list[float]) -> list[dict[str, Any]]:
    best = scores.index(min(scores))
    return [
        {"ridge": solver.ridge, "bandwidth": solver.kernel.bandwidth, "score": score, "chosen": at == best}
        for at, (solver, score) in enumerate(zip(solvers, scores, strict=True))
    ]
