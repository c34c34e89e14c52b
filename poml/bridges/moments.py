"""The two moments, in the one shape that every adversary tests."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bridges.networks import form_factors
from poml.bridges.problem import CHUNK, Batch, pick


@dataclass(frozen=True, eq=False)
class Moment:
    """The functional f ↦ Σ coefficients[i, a, p] · f_p(points[i], a)."""

    points: Tensor  # [n, d]
    coefficients: Tensor  # [n, actions, parts]


def residual(batch: Batch, now: Tensor, following: Tensor) -> Tensor:
    """δ = π (R + γc Σₐ b_V(O⁺,a)) − b_V(O,A), from b_V at O and at O⁺, each [n, actions]."""
    return batch.chosen * (batch.reward + batch.discount * following.sum(1)) - pick(now, batch.action)


def without_policy_factor(batch: Batch) -> Batch:
    """With b_V = π·g, this turns δ into the ordinary Bellman residual R + γc v(O⁺) − g(O,A)."""
    return replace(batch, pi=torch.ones_like(batch.pi))


def bridge_residual(bridge: nn.Module, batch: Batch) -> Tensor:
    if not batch.discount.any():
        now = bridge(batch.observation, batch.pi)
        return residual(batch, now, torch.zeros_like(now))
    both = bridge(torch.cat([batch.observation, batch.next_observation]), torch.cat([batch.pi, batch.next_pi]))
    return residual(batch, *both.chunk(2))


def value_moment(batch: Batch, delta: Tensor) -> Moment:
    """E[δ f(Z,A)]."""
    return Moment(batch.proxy, (_taken(batch) * (batch.weight * delta)[:, None])[:, :, None])


def weight_moment(batch: Batch, weights: Tensor, form: str) -> Moment:
    """E[b_W (γc π f̄(O⁺) − f(O,A))] + (1−γ) E[f̄(O₀)], for `weights` = b_W(Z,A). Points: O, O⁺, O₀."""
    mass = batch.weight * weights
    coefficients = [
        form_factors(batch.pi, form) * (_taken(batch) * -mass[:, None])[:, :, None],
        form_factors(batch.next_pi, form) * (mass * batch.discount * batch.chosen)[:, None, None],
        form_factors(batch.start_pi, form) * batch.start_weight[:, None, None],
    ]
    return Moment(torch.cat([batch.observation, batch.next_observation, batch.start]), torch.cat(coefficients))


def normaliser(batch: Batch, weights: Tensor, batches: int = 1) -> Tensor:
    """E[b_W π (1 − γc)] / (1−γ) for each of the batches whose rows take turns. At f = π the moment says it is 1."""
    mass = weights * (batch.weight * batch.chosen * (1 - batch.discount))
    return mass.view(-1, batches).sum(0) / batch.start_weight.view(-1, batches).sum(0)


@torch.no_grad()
def at_rows(bridge: nn.Module, rows: Tensor, *matrices: Tensor) -> Tensor:
    """A bridge on some rows of its inputs, a chunk at a time."""
    return torch.cat([bridge(*(matrix.index_select(0, part) for matrix in matrices)) for part in rows.split(CHUNK)])


def _taken(batch: Batch) -> Tensor:
    return batch.action[:, None] == torch.arange(batch.pi.shape[1], device=batch.action.device)
