"""The two minimax losses. π is π(A|O), v(o) = Σₐ b_V(o,a), f̄(o) = Σₐ f(o,a), and c is 0 where an episode ends.

Any module serves as a bridge. One that cannot take float64 or NaN gets float32, and 0 for what is unknown.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from poml.adversaries import Moment
from poml.plain_bridges import values_of, weights_of
from poml.sampling import Batch, Pair
from poml.sampling.batch import pick
from poml.sampling.summaries import times_base

__all__ = ["po_mql_loss", "po_mwl_loss", "residual", "value_moment", "weight_moment"]

Adversary = Callable[[Moment, Moment], Tensor]
Loss = Callable[[nn.Module, Pair, Adversary], Tensor]


def po_mql_loss(value: nn.Module, pair: Pair, adversary: Adversary) -> Tensor:
    """max over f of E[δ f(Z,A)]², in squared units of the reward.

    Args:
        value: Maps observations [n, d] and π [n, actions] to b_V [n, actions]. A module that takes the
            observations alone gives g, and b_V = π·g.
        pair: Two batches, whose moments are multiplied.
        adversary: Maps two moments to a scalar, as those of `poml.adversaries` do.

    Returns:
        A scalar.
    """

    def moment(batch: Batch) -> Moment:
        if batch.observed:
            return value_moment(
                batch, _bellman_residual(batch, values_of(value, batch.observation, torch.ones_like(batch.pi)))
            )
        return value_moment(batch, residual(batch, values_of(value, batch.observation, batch.pi)))

    return adversary(*_of_both(moment, pair))


def po_mwl_loss(weight: nn.Module, pair: Pair, adversary: Adversary) -> Tensor:
    """max over f of (E[b_W (γc π f̄(O⁺) − f(O,A))] + (1−γ) E[f̄(O₀)])².

    A bridge with positive weights is normalised in each batch, as in the paper.

    Args:
        weight: Maps proxies [n, d] to b_W [n, actions].
        pair: Two batches, whose moments are multiplied.
        adversary: Maps two moments to a scalar, as those of `poml.adversaries` do.

    Returns:
        A scalar.
    """

    def moment(batch: Batch) -> Moment:
        weights = pick(weights_of(weight, batch.z, batch.actions), batch.action)
        return weight_moment(batch, weights / normaliser(batch, weights) if _positive(weight) else weights)

    return adversary(*_of_both(moment, pair))


def residual(batch: Batch, values: Tensor) -> Tensor:
    """δ = π (R + γc v(O⁺)) − b_V(O,A) of each transition, from `values` [rows, actions], which is b_V at each row.

    It gives [n], for the n transitions of `batch`.
    """
    following = batch.over_actions(values).index_select(0, batch.next_row)
    return batch.chosen * (batch.reward + batch.discount * following) - _at_logged_action(batch, values)


def value_moment(batch: Batch, delta: Tensor) -> Moment:
    """f ↦ E[δ f(Z,A)].

    `delta` [n] is δ of each transition of `batch`.
    """
    blank = delta.new_zeros(len(batch), batch.actions, dtype=batch.weight.dtype)
    return Moment(batch.z, blank.scatter(1, batch.action[:, None], (batch.weight * delta)[:, None]))


def weight_moment(batch: Batch, weights: Tensor) -> Moment:
    """f ↦ E[b_W (γc π f̄(O⁺) − f(O,A))] + (1−γ) E[f̄(O₀)], from `weights`, which is b_W(Z,A) of each transition.

    It is [n], for the n transitions of `batch`.
    """
    mass = batch.weight * weights
    arriving = mass.new_zeros(len(batch.pi)).index_add(0, batch.start, batch.start_weight)
    arriving = arriving.index_add(0, batch.next_row, mass * batch.discount * batch.chosen)
    leaving = mass.new_zeros(batch.pi.numel()).index_add(0, _cells(batch), mass).view(batch.pi.shape)
    return Moment(batch.observation, times_base(batch, arriving[:, None]) - leaving, batch.pi)


def normaliser(batch: Batch, weights: Tensor) -> Tensor:
    """E[b_W π (1 − γc)] / (1−γ). At f = π the weight moment says that it is 1."""
    return (batch.weight * weights) @ (batch.chosen * (1 - batch.discount)) / batch.start_weight.sum()


def _bellman_residual(batch: Batch, q: Tensor) -> Tensor:
    """R + γc v(O⁺) − q(O,A). With nothing hidden, the factor π would only waste data."""
    following = batch.over_actions(batch.pi * q).index_select(0, batch.next_row)
    return batch.reward + batch.discount * following - _at_logged_action(batch, q)


def _of_both(moment: Callable[[Batch], Moment], pair: Pair) -> tuple[Moment, Moment]:
    first = moment(pair.first)
    return first, first if pair.second is pair.first else moment(pair.second)


def _positive(weight: nn.Module) -> bool:
    return bool(getattr(weight, "positive", False))


def _cells(batch: Batch) -> Tensor:
    return batch.row * batch.actions + batch.action


def _at_logged_action(batch: Batch, per_row: Tensor) -> Tensor:
    return per_row.flatten().index_select(0, _cells(batch))
