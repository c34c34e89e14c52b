"""The candidates among which `tune=true` chooses. checks/contest.py scores them."""

import math
from dataclasses import replace
from typing import Any

from poml.kernels import Kernel
from poml.networks import MLP
from poml.solvers.base import BaseSolver

RIDGE_FACTORS = (1.0, 0.1, 10.0)
BANDWIDTH_FACTORS = (1.0, 0.5, 2.0)
WIDTH_FACTORS = (0.25, 4.0)


def candidates(solver: BaseSolver) -> list[BaseSolver]:
    """The solver itself, and then its neighbours on a grid. A setting that cannot act on it is not varied."""
    solvers = []
    for ridge_factor in RIDGE_FACTORS if solver.has_prior and solver.ridge else [1.0]:
        for bandwidth_factor in BANDWIDTH_FACTORS if solver.has_kernel else [1.0]:
            kernel = _widened(solver.kernel, bandwidth_factor)
            solvers.append(replace(solver, ridge=solver.ridge * ridge_factor, kernel=kernel))
    if width := _width_of(solver):
        for other in sorted({math.ceil(width * factor) for factor in WIDTH_FACTORS} - {width}):
            with_networks: Any = solver
            solvers.append(replace(with_networks, network=replace(with_networks.network, width=other)))
    return solvers


def _width_of(solver: BaseSolver) -> int | None:
    """None unless it has one of poml's networks."""
    network = getattr(solver, "network", None)
    return network.width if isinstance(network, MLP) else None


def _widened(kernel: Kernel, factor: float) -> Kernel:
    """Multiplies each bandwidth that is set."""
    for name in ("bandwidth", "value_bandwidth", "weight_bandwidth"):
        bandwidth = getattr(kernel, name)
        if bandwidth is not None:
            kernel = replace(kernel, **{name: bandwidth * factor})
    return kernel


def varied_settings(solver: BaseSolver) -> dict[str, Any]:
    """What tells a candidate from the others."""
    return {"ridge": solver.ridge, "bandwidth": solver.kernel.bandwidth, "width": _width_of(solver)}
