"""The three estimators. Each gives one score for each episode of a batch, and the estimate is their mean,
also under sampling weights.

Each takes bridges, or their outputs if those are at hand: b_V at each row, and b_W(Z,A) of each transition.
"""

from functools import partial

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.losses import residual
from poml.plain_bridges import values_of, weights_of
from poml.sampling import Batch
from poml.sampling.batch import pick
from poml.sampling.summaries import best_constant

__all__ = ["po_dr", "po_mql", "po_mwl"]


def po_mql(value: nn.Module | Tensor, batch: Batch) -> Tensor:
    """v(O₀).

    Args:
        value: The value bridge, or its outputs [rows, actions].
        batch: The episodes to score.

    Returns:
        [episodes]: the scores, whose mean is the estimate.
    """
    return population_scores(_first_values(value, batch), batch.start_weight)


def po_mwl(weight: nn.Module | Tensor, batch: Batch, baseline: Tensor | None = None) -> Tensor:
    """Σₜ b_W π R, weighted so that its mean is E[b_W π R] / (1−γ), with a control variate.

    That makes it PO-DR with a fixed value bridge, `baseline`. By default this is the best constant, so that shifting
    the rewards adds no noise. Zeros [rows, actions] give the plain formula.

    Args:
        weight: The weight bridge, or b_W [n] of each transition.
        batch: The episodes to score.
        baseline: [rows, actions].

    Returns:
        [episodes]: the scores, whose mean is the estimate.
    """
    return po_dr(best_constant(batch) * batch.pi if baseline is None else baseline, weight, batch)


def po_dr(value: nn.Module | Tensor, weight: nn.Module | Tensor, batch: Batch) -> Tensor:
    """v(O₀) + Σₜ b_W δ, weighted so that its mean is E[v(O₀)] + E[b_W δ] / (1−γ).

    The scores' spread gives only a part of its standard error. `poml.evaluate` adds the error of the bridges.

    Args:
        value: The value bridge, or its outputs [rows, actions].
        weight: The weight bridge, or b_W [n] of each transition.
        batch: The episodes to score.

    Returns:
        [episodes]: the scores, whose mean is the estimate.
    """
    values = value if isinstance(value, Tensor) else in_chunks(partial(values_of, value), batch.observation, batch.pi)
    if isinstance(weight, Tensor):
        weights = weight
    else:
        weights = pick(in_chunks(partial(weights_of, weight, actions=batch.actions), batch.z), batch.action)
    corrections = per_episode(batch, batch.gain * weights * residual(batch, values))
    return population_scores(_first_values(values, batch) + corrections, batch.start_weight)


def population_scores(scores: Tensor, mass: Tensor) -> Tensor:
    """Scores whose plain mean and spread are those of the mean under sampling weights."""
    if mass.min() == mass.max():
        return scores
    mean = mass @ scores / mass.sum()
    return mean + mass / mass.mean() * (scores - mean)


def _first_values(value: nn.Module | Tensor, batch: Batch) -> Tensor:
    rows = batch.start
    if isinstance(value, Tensor):
        return batch.over_actions(value[rows], rows)
    return batch.over_actions(in_chunks(partial(values_of, value), batch.observation[rows], batch.pi[rows]), rows)


def per_episode(batch: Batch, terms: Tensor) -> Tensor:
    """The sum of each episode's transitions, in the order of the first observations."""
    episodes = int(torch.cat([batch.episode, batch.start_episode]).max()) + 1
    return terms.new_zeros(episodes).index_add(0, batch.episode, terms)[batch.start_episode]
