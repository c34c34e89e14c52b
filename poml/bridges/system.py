"""Both moments as one linear system, for bridges and adversaries that are linear in features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.bridges.features import Basis
from poml.bridges.moments import without_policy_factor
from poml.bridges.networks import H_SCALE, form_factors, form_parts
from poml.bridges.problem import CHUNK, Batch, Problem


@dataclass(frozen=True, eq=False)
class System:
    """With Φ the features of (O, A) and ψ those of (Z, A), b_V = level·π + θᵀΦ and b_W = ωᵀψ solve

    cross θ = reward    and    crossᵀ ω = start.
    """

    cross: Tensor  # [actions, ψ, actions · Φ]: E[ψ (Φ − γc π Φ̄(O⁺))ᵀ]
    reward: Tensor  # [actions, ψ]: E[ψ π (R − (1 − γc) level)]
    start: Tensor  # [actions, Φ]: (1−γ) E[Φ̄(O₀)]
    proxy_gram: Tensor  # [actions, ψ, ψ]
    size: float
    spread: float


@torch.no_grad()
def accumulate(
    problem: Problem, observation: Basis, proxy: Basis, form: str, level: float = 0.0, plain: bool = False
) -> System:
    """Sums in float64, a chunk at a time. `plain` leaves the factor π(A|O) out of the residual."""
    actions, parts, width, tests = problem.actions, form_parts(form), observation.width, proxy.width
    zeros = problem.reward.new_zeros
    cross, reward = zeros(actions, tests, actions, parts, width), zeros(actions, tests)
    proxy_gram = zeros(actions, tests, tests)
    for action in range(actions):
        for steps in (problem.action == action).nonzero()[:, 0].split(CHUNK):
            if not len(steps):
                continue
            batch = problem.batch(steps, slice(0))
            batch = without_policy_factor(batch) if plain else batch
            psi, phi = proxy(batch.proxy), observation(batch.observation)
            psi, phi = (features.to(torch.promote_types(psi.dtype, phi.dtype)) for features in (psi, phi))
            root = batch.weight.sqrt()[:, None]
            psi = psi.mul_(root.to(psi.dtype))
            now = _expand(form_factors(batch.pi, form)[:, action] * root, phi)
            proxy_gram[action] += psi.T @ psi
            cross[action, :, action] += (psi.T @ now).view(tests, parts, width)
            centred = root[:, 0] * batch.chosen * (batch.reward - (1 - batch.discount) * level)
            reward[action] += centred.to(psi.dtype) @ psi
            if batch.discount.any():
                cross[action] -= _following(batch, psi, observation(batch.next_observation).to(psi.dtype), form)
    start = zeros(actions * parts, width)
    for rows, weight in zip(problem.start.split(CHUNK), problem.start_weight.split(CHUNK), strict=True):
        factors = form_factors(problem.pi[rows], form).flatten(1) * weight[:, None]
        start += factors.T @ observation(problem.observation[rows]).to(start.dtype)
    return System(cross.flatten(2), reward, start.view(actions, -1), proxy_gram, problem.size, problem.spread)


@torch.no_grad()
def second_moment(problem: Problem, basis: Basis, side: str, form: str) -> Tensor:
    """[actions, m, m]: Σ of a side's adversary, for a problem small enough to gather at once."""
    batch = problem.batch()
    factors = form_factors(batch.pi, "h" if side == "value" else form) * batch.weight.sqrt()[:, None, None]
    features = basis(batch.proxy if side == "value" else batch.observation)
    taken = (batch.action == action for action in range(problem.actions))
    blocks = (_expand(factors[rows, action], features[rows]) for action, rows in enumerate(taken))
    return torch.stack([block.T @ block for block in blocks]).double()


def _following(batch: Batch, psi: Tensor, phi: Tensor, form: str) -> Tensor:
    """Σ ψ γc π Φ̄(O⁺)ᵀ as [ψ, actions, parts, m]."""
    lead = (batch.weight.sqrt() * batch.discount * batch.chosen)[:, None]
    # The factor of h is the same for every next action, so its block is multiplied once.
    factors = {"pi_g": [batch.next_pi * lead], "h": [lead], "pi_g+h": [batch.next_pi * lead, H_SCALE * lead]}[form]
    blocks = [(psi.T @ _expand(factor, phi)).view(psi.shape[1], -1, phi.shape[1]) for factor in factors]
    return torch.stack([block.expand(-1, batch.pi.shape[1], -1) for block in blocks], 2)


def _expand(factors: Tensor, features: Tensor) -> Tensor:
    return (factors.to(features.dtype)[:, :, None] * features[:, None, :]).flatten(1)
