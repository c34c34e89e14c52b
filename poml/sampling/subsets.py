"""Parts of a batch. Each keeps the log's matrices as they are, and points at fewer of their rows."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from poml.sampling.batch import Batch

PER_TRANSITION = ("row", "next_row", "action", "reward", "discount", "weight", "gain", "step", "episode")
PER_START = ("start", "start_weight", "start_episode")
ALL, NONE = slice(None), slice(0)  # for `select`


def select(batch: Batch, transitions: Tensor | slice, starts: Tensor | slice) -> Batch:
    """Some transitions and first observations, with their weights unchanged."""
    selected: dict[str, Any] = {}
    for name in PER_TRANSITION:
        selected[name] = _entries(getattr(batch, name), transitions)
    for name in PER_START:
        selected[name] = _entries(getattr(batch, name), starts)
    return replace(batch, **selected)


def in_episodes(batch: Batch, mask: Tensor) -> Batch:
    """The part that lies in a mask [episodes]."""
    return select(batch, mask[batch.episode].nonzero()[:, 0], mask[batch.start_episode].nonzero()[:, 0])


def episode_mask(batch: Batch, episodes: Tensor) -> Tensor:
    """The mask for `in_episodes` that holds the episodes with these numbers."""
    count = int(max(batch.episode.max(), batch.start_episode.max())) + 1
    mask = episodes.new_zeros(count, dtype=torch.bool)
    mask[episodes] = True
    return mask


def subsample_episodes(batch: Batch, most: int) -> Batch:
    """Evenly spaced whole episodes with about `most` transitions, normalised. A small batch stays as it is."""
    if len(batch) <= most:
        return batch
    episodes = batch.episode.unique()
    count = max(min(len(episodes), 2), len(episodes) * most // len(batch))
    evenly_spaced = torch.arange(count, device=episodes.device) * len(episodes) // count
    return normalised(in_episodes(batch, episode_mask(batch, episodes[evenly_spaced])))


def subsample(batch: Batch, most: int) -> Batch:
    """At most so many transitions and first observations, with the same total weight. The choice is always the same."""
    if len(batch) <= most:
        return batch
    rng = np.random.default_rng(0)

    def some_of(count: int) -> Tensor:
        chosen = rng.choice(count, min(count, most), replace=False)
        return torch.as_tensor(np.sort(chosen), device=batch.row.device)

    part = select(batch, some_of(len(batch)), some_of(len(batch.start)))
    return replace(
        part,
        weight=part.weight * batch.weight.sum() / part.weight.sum(),
        start_weight=part.start_weight * len(batch.start) / max(len(part.start), 1),
    )


def draw(batch: Batch, transitions: int, starts: int, generator: torch.Generator | None) -> Batch:
    """A sample with replacement, in proportion to the weights. Its weighted sums are unbiased for the batch's."""
    drawn_transitions = _weighted_draw(batch.weight, transitions, generator)
    drawn_starts = _weighted_draw(batch.start_weight.abs(), starts, generator)  # a horizon's can be negative
    sample = select(batch, drawn_transitions, drawn_starts)
    return replace(
        sample,
        weight=(batch.weight.sum() / transitions).expand(transitions),
        start_weight=sample.start_weight.sign() * batch.start_weight.abs().sum() / starts,
    )


def rescaled(batch: Batch, factor: float) -> Batch:
    """Multiplies all weights by a factor, which leaves both bridges unchanged."""
    return replace(batch, weight=batch.weight * factor, start_weight=batch.start_weight * factor)


def normalised(batch: Batch) -> Batch:
    """Rescales the weights so that the transitions' sum to 1."""
    return rescaled(batch, 1 / float(batch.weight.sum()))


def without_columns(batch: Batch) -> Batch:
    """For work that reads no observation and no proxy, and should not copy them."""
    return replace(batch, observation=batch.observation[:, :0], proxy=batch.proxy[:, :0], covariates=0)


def used_rows(batch: Batch) -> Tensor:
    """[rows]: a mask of the rows that the batch points at."""
    is_used = torch.zeros(len(batch.observation), dtype=torch.bool, device=batch.row.device)
    for rows in (batch.row, batch.next_row, batch.start):
        is_used[rows] = True
    return is_used


def renumbered_rows(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`rows.unique(return_inverse=True)`, for rows below `count`. If they are many, marking is quicker than sorting."""
    if 16 * len(rows) < count:
        return rows.unique(return_inverse=True)
    is_present = rows.new_zeros(count, dtype=torch.bool).index_fill_(0, rows, True)
    return is_present.nonzero()[:, 0], is_present.cumsum(0).index_select(0, rows) - 1


def _entries(values: Tensor, places: Tensor | slice) -> Tensor:
    """values[places]. `index_select` takes a third of the time of indexing."""
    if isinstance(places, slice) or places.dtype == torch.bool:
        return values[places]
    return values.index_select(0, places)


def _weighted_draw(weight: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """[count] places, by inverting the weights' distribution function."""
    if weight.min() == weight.max():
        return torch.randint(len(weight), (count,), generator=generator).to(weight.device)
    cumulative = weight.cumsum(0)
    uniform = torch.rand(count, generator=generator, dtype=cumulative.dtype).to(cumulative.device)
    return torch.searchsorted(cumulative, uniform * cumulative[-1]).clamp(max=len(cumulative) - 1)
