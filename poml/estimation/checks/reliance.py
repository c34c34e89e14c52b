"""Which columns a fit leaned on, so that a user can judge their roles."""

from collections import defaultdict

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.estimation.estimand import Estimand
from poml.sampling.subsets import draw
from poml.solvers.sides import VALUE, WEIGHT, Side

ROWS, STEPS = 256, 3  # behind the shares: transitions, and steps of a horizon
CELLS = 4_000_000  # of the shuffled copies that are worked out at once; a wide log gets fewer rows


@torch.no_grad()
def reliance(estimand: Estimand, bridges: dict[Side, list[nn.Module]], layout: Layout) -> dict[str, dict[str, float]]:
    """Each column's share of how much a bridge changes when that column is shuffled, largest first."""
    changes: dict[str, dict[str, float]] = {role: defaultdict(float) for role in ("observation", "proxy")}
    rows = max(8, min(ROWS, CELLS // max(estimand.whole.proxy.shape[1], 1) ** 2))
    for t in range(0, estimand.steps, -(-estimand.steps // STEPS)):
        sample = draw(estimand.problem(t), rows, 1, torch.Generator().manual_seed(0))
        inputs = ((VALUE, [sample.observation[sample.row], sample.pi[sample.row]]), (WEIGHT, [sample.z]))
        for found, (side, own), names in zip(changes.values(), inputs, layout.names(), strict=True):
            for name, change in _changes(bridges[side][t], names, *own).items():
                found[name] += change
    return {role: _shares(found) for role, found in changes.items()}


def _changes(bridge: nn.Module, names: list[str], matrix: Tensor, *pi: Tensor) -> dict[str, float]:
    numbers = {name: at for at, name in enumerate(dict.fromkeys(names))}
    owner, before = torch.tensor([numbers[name] for name in names], device=matrix.device), bridge(matrix, *pi)
    changes = []
    for own in torch.arange(len(numbers), device=matrix.device).split(max(1, CELLS // max(matrix.numel(), 1))):
        copies = torch.where((owner == own[:, None])[:, None], matrix.roll(1, 0), matrix).flatten(0, 1)
        after = bridge(copies, *(each.repeat(len(own), 1) for each in pi)).unflatten(0, (len(own), -1))
        changes += (after - before).square().mean((1, 2)).tolist()
    return {name: change for name, change in zip(numbers, changes, strict=True) if name}


def _shares(changes: dict[str, float]) -> dict[str, float]:
    total = sum(changes.values()) or 1.0
    return {name: round(changes[name] / total, 3) for name in sorted(changes, key=lambda name: -changes[name])}
