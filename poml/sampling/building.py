"""Completes the weighted transitions of `Batch.of`: first with the log's columns, and then with a target policy."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from poml.bases.measure import Measure, relative
from poml.data.episodes import Array
from poml.data.past import Past
from poml.data.roles import Layout
from poml.sampling.subsets import used_rows

if TYPE_CHECKING:
    from poml.sampling.batch import Batch

UNBOUNDED = (
    "With gamma=1 and no horizon the return has no bound, as no episode terminates. Set horizon, or a gamma below 1."
)


def as_tensor(array: Array, device: torch.device) -> Tensor:
    return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)


def with_columns(batch: Batch, observation: Array, proxy: Array, layout: Layout) -> Batch:
    """Adds the two matrices that `layout` made of the log."""
    device = batch.row.device
    covariates = observation.shape[1] - len(layout.encoded(layout.observations))
    batch = replace(batch, observation=as_tensor(observation, device), proxy=as_tensor(proxy, device))
    observation_past, proxy_past = layout.pasts()
    return replace(batch, covariates=covariates, observation_past=observation_past, proxy_past=proxy_past)


def as_observed(batch: Batch, state: Tensor) -> Batch:
    """Puts one matrix in the place of both the observation and the proxy, as if nothing were hidden."""
    past = batch.observation_past if state is batch.observation else Past()
    return replace(batch, observation=state, proxy=state, observed=True, observation_past=past, proxy_past=past)


def with_target(batch: Batch, probabilities: Tensor, measure: Measure) -> Batch:
    """Adds a target policy's probabilities [rows, actions], as a base measure and a density with respect to it."""
    base = measure(batch.observation)
    density = relative(probabilities, base).masked_fill_(~used_rows(batch)[:, None], 1)
    if density.min() > 1 - 1e-9 and density.max() < 1 + 1e-9:
        return with_constant_target(batch, base)
    return replace(batch, pi=density, base=base, constant=False)


def with_constant_target(batch: Batch, probabilities: Tensor) -> Batch:
    """Adds a target policy that reads no observation. Its probabilities are [actions] or [rows, actions]."""
    ones = probabilities.new_ones(()).expand(len(batch.observation), probabilities.shape[-1])  # takes no memory
    return replace(batch, pi=ones, base=probabilities, constant=True)
