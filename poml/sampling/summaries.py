"""Sums and means over a batch, which set the scales of the bridges, the prior and the adversaries."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from poml.bases.basis import Basis
from poml.bases.chunks import CHUNK
from poml.bases.forms import expand, form_factors

if TYPE_CHECKING:
    from poml.sampling.batch import Batch

DOUBLINGS = 5  # so a logged return sums 2⁵ = 32 rewards
DECAY_ROWS, FEWEST_DECAY_ROWS = 8192, 200  # behind `slowest_decay`


def times_base(batch: Batch, values: Tensor, rows: Tensor | None = None) -> Tensor:
    """base(a) · values(a) [n, actions], for values [n, actions] or [n, 1] at all rows or at `rows`."""
    base = batch.base
    if base is None:
        return values
    if rows is not None and base.ndim == 2:
        base = base[rows]
    return values * base.to(values.dtype)


def sums_by(group: Tensor, values: Tensor, groups: int = 0) -> Tensor:
    """Sums values [n] in each of at least so many groups. On CUDA, `bincount` has no deterministic way to do that."""
    size = max(groups, int(group.max()) + 1) if len(group) else groups
    return values.new_zeros(size).index_add_(0, group, values)


def effective_size(weight: Tensor) -> float:
    """Kish's effective sample size (Σw)² / Σw²: the number of equal weights that would be as informative."""
    return float(weight.sum() ** 2 / weight.square().sum().clamp(min=1e-300))


def best_constant(batch: Batch) -> float:
    """E[R] / E[1 − γc]: the constant value whose Bellman residual has mean 0."""
    return float(batch.weight @ batch.reward / (batch.weight @ (1 - batch.discount)))


def reward_spread(batch: Batch) -> float:
    """σ_R: the root mean square of the Bellman residual of `best_constant`. It is kept above 0, as it is a unit."""
    constant = best_constant(batch)
    residual = batch.reward - (1 - batch.discount) * constant
    spread = float((batch.weight @ residual.square() / batch.weight.sum()).sqrt())
    if spread > 1e-12 * abs(constant):
        return spread
    return 1e-6 * abs(constant) if constant else 1.0


def effective_horizon(batch: Batch) -> float:
    """1 / (1 − E[γc]): about how many rewards a return sums."""
    return 1 / (1 - float(batch.weight @ batch.discount / batch.weight.sum()))


def return_spread(batch: Batch) -> float:
    """σ_R / √(1 − E[γc]): about the spread of a discounted sum of independent rewards."""
    return reward_spread(batch) * math.sqrt(effective_horizon(batch))


def slowest_decay(batch: Batch) -> float:
    """The largest share ρ of a column of the observation, or of the reward, that lasts another step.

    Noise lowers all autocovariances c₁, c₂, … alike, so ρ = (c₂ + c₃ + c₄) / (c₁ + c₂ + c₃). A column whose sum chance
    explains is left out. Episodes that are too short to tell give 1.
    """
    rows = len(batch.observation)
    rewards = batch.reward.new_full((rows,), torch.nan).index_put((batch.row,), batch.reward)
    following = torch.arange(rows, device=batch.row.device).index_put((batch.row,), batch.next_row)
    path = [batch.row[:: len(batch) // DECAY_ROWS + 1]]
    for _ in range(4):
        path.append(following[path[-1]])
    goes_on = path[-1] != path[-2]
    if goes_on.sum() < FEWEST_DECAY_ROWS:
        return 1.0
    columns = torch.stack([torch.column_stack([batch.observation[at[goes_on]], rewards[at[goes_on]]]) for at in path])
    columns = (columns - columns.nanmean(1, keepdim=True)).nan_to_num()
    products = columns[0] * columns[1:]  # [4, n, columns]
    earlier, later = products[:-1].sum(0), products[1:].sum(0)
    lasts = earlier.sum(0).abs() > 4 * earlier.norm(dim=0)
    return max((later.sum(0) / earlier.sum(0))[lasts].abs().tolist(), default=0.0)


def logged_returns(train: Batch) -> Tensor:
    """[rows]: the logged discounted return from each row on, over up to 32 steps, less the best constant value ℓ.

    It is summed by pointer doubling. If G is the return over k steps, D their discount and j the row that they lead
    to, then G + D · G[j] is the return over 2k steps. One step has G = R − (1 − γc) ℓ and D = γc.
    """
    rows = len(train.observation)
    centred_reward = train.reward - (1 - train.discount) * best_constant(train)
    returns = train.reward.new_zeros(rows).index_put((train.row,), centred_reward)
    discount = returns.new_zeros(rows).index_put((train.row,), train.discount)
    later_row = train.row.new_zeros(rows).index_put((train.row,), train.next_row)
    for _ in range(DOUBLINGS):
        returns = returns + discount * returns[later_row]
        discount = discount * discount[later_row]
        later_row = later_row[later_row]
    return returns


@torch.no_grad()
def second_moment(batch: Batch, basis: Basis, form: str | None = None) -> Tensor:
    """E[f fᵀ] of the features f, within each block of coefficients.

    Args:
        form: With a form such as "pi_g", f is that form's features of the observation. With None, f is the plain
            features of the proxy.

    Returns:
        [blocks, m, m]. Each action has its own block, unless the actions share their features in one.
    """
    inputs = batch.proxy if form is None else batch.observation
    factors = torch.stack(form_factors(batch.chosen, form or "h"), 1) * batch.weight.sqrt()[:, None]
    blocks, width = basis.blocks(batch.actions)
    size = factors.shape[1] * width
    gram = batch.weight.new_zeros(blocks, size, size)
    for block in range(blocks):
        if basis.terms is None:
            members = (batch.action == block).nonzero()[:, 0]
        else:
            members = torch.arange(len(batch), device=batch.row.device)
        for transitions in members.split(CHUNK):
            features = basis(inputs.index_select(0, batch.row[transitions]))
            if basis.terms is not None:
                features = basis.terms.rows(batch.action[transitions], features)
            weighted = expand(factors[transitions], features)
            gram[block] += weighted.T @ weighted
    return gram
