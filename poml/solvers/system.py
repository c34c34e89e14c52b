"""Both moments as one linear system, for bridges and adversaries that are linear in features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from poml.features import Basis
from poml.forms import H_SCALE, expand, form_factors, form_parts
from poml.reuse import CHUNK
from poml.sampling import Batch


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
    problem: Batch, observation: Basis, proxy: Basis, form: str, level: float = 0.0, plain: bool = False
) -> System:
    """Sums in float64, a chunk at a time. `plain` leaves the factor π(A|O) out of the residual."""
    actions, parts, width, tests = problem.actions, form_parts(form), observation.width, proxy.width
    zeros, moves = problem.reward.new_zeros, bool(problem.discount.any())
    now, following = (
        zeros(actions, tests, parts * width),
        zeros(actions, tests, (1 if form == "h" else actions) * width),
    )
    proxy_gram, reward = zeros(actions, tests, tests), zeros(actions, tests, 1)
    for begin in range(0, len(problem), CHUNK):
        batch = problem.select(begin + problem.action[begin : begin + CHUNK].argsort(stable=True), slice(0)).compact()
        psi, phi = proxy(batch.z), observation(batch.observation)
        psi, phi = (features.to(torch.promote_types(psi.dtype, phi.dtype)) for features in (psi, phi))
        root, chosen = batch.weight.sqrt()[:, None], torch.ones_like(batch.chosen) if plain else batch.chosen
        psi, mass = psi.mul_(root.to(psi.dtype)), root * chosen[:, None]
        counts = batch.action.bincount(minlength=actions).tolist()
        add = partial(_add_by_action, psi.split(counts), counts)
        add(proxy_gram, psi)
        add(reward, (mass * (batch.reward - (1 - batch.discount) * level)[:, None]).to(psi.dtype))
        add(now, expand(torch.stack(form_factors(chosen, form), 1) * root, phi.index_select(0, batch.row)))
        if moves:
            lead = mass * batch.discount[:, None]
            ahead = lead if form == "h" else lead * batch.pi[batch.next_row]
            add(following, expand(ahead, phi.index_select(0, batch.next_row)))
    cross = -_in_form(following.view(actions, tests, -1, width), actions, form)
    for action in range(actions):
        cross[action, :, action] += now[action].view(tests, parts, width)
    start = zeros(actions * parts, width)
    for rows, weight in zip(problem.start.split(CHUNK), problem.start_weight.split(CHUNK), strict=True):
        factors = torch.stack(form_factors(problem.pi[rows], form), 2).flatten(1) * weight[:, None]
        start += factors.T @ observation(problem.observation[rows]).to(start.dtype)
    return System(cross.flatten(2), reward[:, :, 0], start.view(actions, -1), proxy_gram, problem.size, problem.spread)


def _add_by_action(psi: Sequence[Tensor], counts: list[int], sums: Tensor, columns: Tensor) -> None:
    for total, left, right in zip(sums, psi, columns.split_with_sizes(counts), strict=True):
        if len(left):
            total += left.T @ right


def _in_form(following: Tensor, actions: int, form: str) -> Tensor:
    """[actions, ψ, next actions, parts, m]. As π sums to 1, the block of h is the sum of the blocks of π·g."""
    blocks = [following, H_SCALE * following.sum(2, keepdim=True)] if form == "pi_g+h" else [following]
    return torch.stack([block.expand(-1, -1, actions, -1) for block in blocks], 3)
