"""Both moments as one linear system, for bridges and adversaries that are linear in features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from poml.bridges.features import Basis
from poml.bridges.moments import without_policy_factor
from poml.bridges.networks import H_SCALE, form_factors, form_parts
from poml.bridges.problem import CHUNK, Problem, chunks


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
    zeros, moves = problem.reward.new_zeros, bool(problem.discount.any())
    now, following = (
        zeros(actions, tests, parts * width),
        zeros(actions, tests, (1 if form == "h" else actions) * width),
    )
    proxy_gram, reward = zeros(actions, tests, tests), zeros(actions, tests, 1)
    for part in chunks(len(problem)):
        steps = part.start + problem.action[part].argsort(stable=True)
        batch = problem.batch(steps, slice(0))
        batch = without_policy_factor(batch) if plain else batch
        # One step's next observation is the next step's observation, so its features are computed once.
        rows, places = torch.stack([problem.row[steps], problem.next_row[steps]][: 1 + moves]).unique(
            return_inverse=True
        )
        psi, phi = proxy(batch.proxy), observation(problem.observation.index_select(0, rows))
        psi, phi = (features.to(torch.promote_types(psi.dtype, phi.dtype)) for features in (psi, phi))
        root = batch.weight.sqrt()[:, None]
        psi, mass = psi.mul_(root.to(psi.dtype)), root * batch.chosen[:, None]
        counts = batch.action.bincount(minlength=actions).tolist()
        add = partial(_add_by_action, psi.split(counts), counts)
        add(proxy_gram, psi)
        add(reward, (mass * (batch.reward - (1 - batch.discount) * level)[:, None]).to(psi.dtype))
        add(now, _expand(form_factors(batch.chosen[:, None], form)[:, 0] * root, phi.index_select(0, places[0])))
        if moves:
            lead = mass * batch.discount[:, None]
            add(following, _expand(lead if form == "h" else lead * batch.next_pi, phi.index_select(0, places[1])))
    cross = -_in_form(following.view(actions, tests, -1, width), actions, form)
    for action in range(actions):
        cross[action, :, action] += now[action].view(tests, parts, width)
    start = zeros(actions * parts, width)
    for rows, weight in zip(problem.start.split(CHUNK), problem.start_weight.split(CHUNK), strict=True):
        factors = form_factors(problem.pi[rows], form).flatten(1) * weight[:, None]
        start += factors.T @ observation(problem.observation[rows]).to(start.dtype)
    return System(cross.flatten(2), reward[:, :, 0], start.view(actions, -1), proxy_gram, problem.size, problem.spread)


@torch.no_grad()
def second_moment(problem: Problem, basis: Basis, side: str, form: str) -> Tensor:
    """[actions, m, m]: Σ of a side's adversary, for a problem small enough to gather at once."""
    batch = problem.batch()
    factors = form_factors(batch.pi, "h" if side == "value" else form) * batch.weight.sqrt()[:, None, None]
    features = basis(batch.proxy if side == "value" else batch.observation)
    taken = (batch.action == action for action in range(problem.actions))
    blocks = (_expand(factors[rows, action], features[rows]) for action, rows in enumerate(taken))
    return torch.stack([block.T @ block for block in blocks]).double()


def _add_by_action(psi: Sequence[Tensor], counts: list[int], sums: Tensor, columns: Tensor) -> None:
    for total, left, right in zip(sums, psi, columns.split_with_sizes(counts), strict=True):
        if len(left):
            total += left.T @ right


def _in_form(following: Tensor, actions: int, form: str) -> Tensor:
    """[actions, ψ, next actions, parts, m]. As π sums to 1, the block of h is the sum of the blocks of π·g."""
    blocks = [following, H_SCALE * following.sum(2, keepdim=True)] if form == "pi_g+h" else [following]
    return torch.stack([block.expand(-1, -1, actions, -1) for block in blocks], 3)


def _expand(factors: Tensor, features: Tensor) -> Tensor:
    return (factors.to(features.dtype)[:, :, None] * features[:, None, :]).flatten(1)
