"""Which columns a fit leaned on, so that a user can judge their roles."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.estimation.crossfit import CrossFit
from poml.estimation.estimand import Estimand
from poml.solvers.sides import VALUE, WEIGHT

ROWS, STEPS = 256, 3  # behind the shares: transitions, and steps of a horizon


@torch.no_grad()
def reliance(estimand: Estimand, fit: CrossFit, layout: Layout) -> dict[str, dict[str, float]]:
    """Each column's share of how much a bridge changes when that column is shuffled, largest first."""
    changes: dict[str, dict[str, float]] = {role: defaultdict(float) for role in ("observation", "proxy")}
    for t in range(0, estimand.steps, -(-estimand.steps // STEPS)):
        sample = estimand.problem(t).draw(ROWS, 1, torch.Generator().manual_seed(0))
        value, weight = (fit.fits[side][0][t].bridge for side in (VALUE, WEIGHT))
        bridges: list[Callable[[Tensor], Tensor]] = [partial(_at_policy, value, sample.pi[sample.row]), weight]
        inputs = (sample.observation[sample.row], sample.z)
        for found, bridge, matrix, names in zip(changes.values(), bridges, inputs, layout.names(), strict=True):
            for name, change in _changes(bridge, matrix, names).items():
                found[name] += change
    return {role: _shares(found) for role, found in changes.items()}


def _at_policy(value: nn.Module, pi: Tensor, observation: Tensor) -> Tensor:
    return value(observation, pi)


def _changes(bridge: Callable[[Tensor], Tensor], matrix: Tensor, names: list[str]) -> dict[str, float]:
    before, found = bridge(matrix), {}
    for name in filter(None, dict.fromkeys(names)):
        own = torch.tensor([each == name for each in names], device=matrix.device)
        found[name] = float((bridge(torch.where(own, matrix.roll(1, 0), matrix)) - before).square().mean())
    return found


def _shares(changes: dict[str, float]) -> dict[str, float]:
    total = sum(changes.values()) or 1.0
    return {name: round(changes[name] / total, 3) for name in sorted(changes, key=lambda name: -changes[name])}
