"""Which columns a fit leaned on, by permutation importance, so that a user can judge their roles."""

import math
from collections import defaultdict

import torch
from torch import Tensor, nn

from poml.data.roles import Layout
from poml.estimation.estimand import Estimand
from poml.sampling.subsets import draw
from poml.solvers.sides import VALUE, WEIGHT, Side

MOST_ROWS, FEWEST_ROWS = 256, 8  # transitions that are sampled at each step
MOST_STEPS = 3  # of a horizon that are sampled
MOST_CELLS = 4_000_000  # in the shuffled copies that are worked out at once; a wide log gets fewer rows


@torch.no_grad()
def reliance(estimand: Estimand, bridges: dict[Side, list[nn.Module]], layout: Layout) -> dict[str, dict[str, float]]:
    """Each column's share of how much a bridge changes when that column is shuffled, largest first.

    The entry "observation" is for the value bridge, and "proxy" for the weight bridge.
    """
    observation_names, proxy_names = layout.names()
    width = max(estimand.whole.proxy.shape[1], 1)
    rows = max(FEWEST_ROWS, min(MOST_ROWS, MOST_CELLS // width**2))

    value_changes = []
    weight_changes = []
    for t in range(0, estimand.steps, math.ceil(estimand.steps / MOST_STEPS)):
        sample = draw(estimand.problem(t), rows, 1, torch.Generator().manual_seed(0))
        observation = sample.observation[sample.row]
        value_changes.append(_changes(bridges[VALUE][t], observation_names, observation, sample.pi[sample.row]))
        weight_changes.append(_changes(bridges[WEIGHT][t], proxy_names, sample.z))
    return {"observation": _shares(value_changes), "proxy": _shares(weight_changes)}


def _changes(bridge: nn.Module, names: list[str], matrix: Tensor, *other_inputs: Tensor) -> dict[str, float]:
    """For each of the log's columns, the mean squared change of a bridge when the column is shuffled.

    Args:
        names: For each column of `matrix`, the log's column that it is from. Those of one name are shuffled together.
        matrix: [rows, columns], the bridge's first input. The rows are a random sample, so a shift shuffles them.
        other_inputs: The bridge's further inputs, which stay as they are.
    """
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    source = torch.tensor([numbers[name] for name in names], device=matrix.device)
    before = bridge(matrix, *other_inputs)
    copies_at_once = max(1, MOST_CELLS // max(matrix.numel(), 1))

    changes = []
    for chunk in torch.arange(len(numbers), device=matrix.device).split(copies_at_once):
        is_shuffled = source == chunk[:, None]  # [copies, columns]
        copies = torch.where(is_shuffled[:, None], matrix.roll(1, 0), matrix)  # [copies, rows, columns]
        repeated_inputs = [tensor.repeat(len(chunk), 1) for tensor in other_inputs]
        after = bridge(copies.flatten(0, 1), *repeated_inputs).unflatten(0, (len(chunk), -1))
        changes += (after - before).square().mean((1, 2)).tolist()
    return {name: change for name, change in zip(numbers, changes, strict=True) if name}


def _shares(changes_by_step: list[dict[str, float]]) -> dict[str, float]:
    """Each column's share of the changes at all steps, largest first."""
    totals: dict[str, float] = defaultdict(float)
    for changes in changes_by_step:
        for name, change in changes.items():
            totals[name] += change
    total = sum(totals.values()) or 1.0
    largest_first = sorted(totals, key=lambda name: -totals[name])
    return {name: round(totals[name] / total, 3) for name in largest_first}
