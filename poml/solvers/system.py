"""Both moments as one linear system, for bridges and adversaries that are linear in features."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from poml.bases.chunks import CHUNK
from poml.bases.features import Basis
from poml.bases.forms import H_SCALE, expand, form_factors, form_parts, whitener
from poml.sampling import Batch


@dataclass(frozen=True, eq=False)
class System:
    """With Φ the features of (O, A) and ψ those of (Z, A), b_V = level·π + θᵀΦ and b_W = ωᵀψ solve

    cross θ = reward    and    crossᵀ ω = start.
    """

    cross: Tensor  # [blocks, ψ, blocks · Φ]: E[ψ (Φ − γc π Φ̄(O⁺))ᵀ]
    reward: Tensor  # [blocks, ψ]: E[ψ π (R − (1 − γc) level)]
    start: Tensor  # [blocks, Φ]: (1−γ) E[Φ̄(O₀)]
    proxy_gram: Tensor  # [blocks, ψ, ψ]
    size: float
    spread: float
    solved: dict[object, tuple[float, Tensor]] = field(default_factory=dict)  # see `Solver.first_solve`
    _whitened: dict[tuple[float, float], tuple[Tensor, Tensor, Tensor]] = field(default_factory=dict)

    def whitened(self, lam: float, mu: float) -> tuple[Tensor, Tensor, Tensor]:
        """`cross` and `reward` in the metric (λΣ + μ/n)⁻¹, and the first times itself."""
        if (lam, mu) not in self._whitened:
            white = whitener(self.proxy_gram, lam, mu / self.size)
            matrix = (white @ self.cross).flatten(0, 1)
            self._whitened[lam, mu] = (matrix, (white @ self.reward[:, :, None]).flatten(), matrix.T @ matrix)
        return self._whitened[lam, mu]


@torch.no_grad()
def accumulate(
    problem: Batch, observation: Basis, proxy: Basis, form: str, level: float = 0.0, plain: bool = False
) -> System:
    """Sums in float64, a chunk at a time. `plain` leaves the factor π(A|O) out of the residual."""
    sums = _in_one_block if problem.action_features else _by_action
    cross, reward, proxy_gram = sums(problem, observation, proxy, form, level, plain)
    start = problem.reward.new_zeros(problem.actions * form_parts(form), observation.width)
    for rows, weight in zip(problem.start.split(CHUNK), problem.start_weight.split(CHUNK), strict=True):
        factors = [problem.in_measure(factor) for factor in form_factors(problem.pi[rows], form)]
        start += (torch.stack(factors, 2).flatten(1) * weight[:, None]).T @ observation(
            problem.observation[rows]
        ).double()
    if terms := observation.terms:
        start = terms.gather(start.view(problem.actions, -1, observation.width))
    return System(cross, reward, start.view(len(cross), -1), proxy_gram, problem.size, problem.spread)


def _in_one_block(
    problem: Batch, observation: Basis, proxy: Basis, form: str, level: float, plain: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Where actions share features."""
    seen, tests, moves = observation.terms, proxy.terms, bool(problem.discount.any())
    assert seen
    assert tests
    sums = problem.reward.new_zeros(tests.size, tests.size + 1 + form_parts(form) * seen.size)
    for begin in range(0, len(problem), CHUNK // 2):
        batch = problem.select(slice(begin, begin + CHUNK // 2), slice(0)).compact()
        psi, phi = _features(batch, observation, proxy)
        root, chosen = batch.weight.sqrt()[:, None], torch.ones_like(batch.chosen) if plain else batch.chosen
        psi, mass = tests.rows(batch.action, psi * root.to(psi)), root * chosen[:, None]
        columns = [psi, (mass * (batch.reward - (1 - batch.discount) * level)[:, None]).to(psi)]
        now = seen.rows(batch.action, phi[batch.row])
        following = phi[batch.next_row] * (mass * batch.discount[:, None]).to(phi)
        for own, ahead in zip(form_factors(chosen, form), form_factors(batch.pi[batch.next_row], form), strict=True):
            columns.append(now * (root * own[:, None]).to(now))
            if moves:
                columns[-1] -= seen.rows(batch.in_measure(ahead), following)
        sums += psi.T @ torch.cat(columns, 1)
    proxy_gram, reward, cross = sums[None].tensor_split([tests.size, tests.size + 1], 2)
    return cross.contiguous(), reward[:, :, 0], proxy_gram.contiguous()


def _by_action(
    problem: Batch, observation: Basis, proxy: Basis, form: str, level: float, plain: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Where each action has a block. Most of a row's features are then 0, and are skipped."""
    actions, parts, width, tests = problem.actions, form_parts(form), observation.width, proxy.width
    zeros, moves = problem.reward.new_zeros, bool(problem.discount.any())
    now, following = (
        zeros(actions, tests, parts * width),
        zeros(actions, tests, (1 if form == "h" else actions) * width),
    )
    proxy_gram, reward = zeros(actions, tests, tests), zeros(actions, tests, 1)
    for begin in range(0, len(problem), CHUNK):
        batch = problem.select(begin + problem.action[begin : begin + CHUNK].argsort(stable=True), slice(0)).compact()
        psi, phi = _features(batch, observation, proxy)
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
    return cross.flatten(2), reward[:, :, 0], proxy_gram


def _features(batch: Batch, observation: Basis, proxy: Basis) -> tuple[Tensor, Tensor]:
    """ψ of each transition and Φ of each row, in one precision."""
    psi, phi = proxy(batch.z), observation(batch.observation)
    kind = torch.promote_types(psi.dtype, phi.dtype)
    return psi.to(kind), phi.to(kind)


def _add_by_action(psi: Sequence[Tensor], counts: list[int], sums: Tensor, columns: Tensor) -> None:
    for total, left, right in zip(sums, psi, columns.split_with_sizes(counts), strict=True):
        if len(left):
            total += left.T @ right


def _in_form(following: Tensor, actions: int, form: str) -> Tensor:
    """[actions, ψ, next actions, parts, m]. As π sums to 1, the block of h is the sum of the blocks of π·g."""
    blocks = [following, H_SCALE * following.sum(2, keepdim=True)] if form == "pi_g+h" else [following]
    return torch.stack([block.expand(-1, -1, actions, -1) for block in blocks], 3)
