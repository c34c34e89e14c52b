"""Builds a batch in three steps: the weighted transitions, then the log's columns, then a target policy."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poml.bases.action_terms import ActionFeatures
from poml.bases.measure import Measure, relative
from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.past import Past
from poml.data.roles import Layout, Proxy
from poml.data.row_status import rows_needing_a_target
from poml.data.transitions import Transitions
from poml.errors import require
from poml.policies.base import Policy, target_matrices
from poml.sampling.batch import Batch
from poml.sampling.subsets import used_rows

UNBOUNDED = (
    "With gamma=1 and no horizon the return has no bound, as no episode terminates. Set horizon, or a gamma below 1."
)


def as_tensor(array: Array, device: torch.device) -> Tensor:
    return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)


def batch_of(data: Transitions, gamma: float, step_decay: float, device: torch.device) -> Batch:
    """Every transition with its weight from the design, and as yet no columns and no target.

    Without a horizon, a transition also weighs `step_decay` to the power of its step.
    """
    design, log = data.design, data.design.log
    episode = design.episode_of(data.row)
    censoring_weight = design.censoring_weights(data.row)
    weight = design.mass[episode] * censoring_weight
    start_weight = design.mass
    if design.horizon is None:
        weight = weight * np.maximum(step_decay**data.step, 1e-12)
        weight = weight / weight.sum()
        # Any scale of the first observations gives the same estimate; this one keeps the weight bridge near 1.
        ending_rate = 1 - gamma if gamma < 1 else float(weight @ ~data.continues)
        require(ending_rate, UNBOUNDED)
        start_weight = start_weight * ending_rate
        gain = weight / design.mass[episode] / ending_rate
    else:
        gain = float(gamma) ** data.step * censoring_weight

    no_columns = as_tensor(np.empty((len(log), 0)), device)
    return Batch(
        observation=no_columns,
        proxy=no_columns,
        pi=no_columns,
        row=as_tensor(data.row, device),
        next_row=as_tensor(data.row + data.continues, device),
        action=as_tensor(log.action[data.row].astype(np.int64), device),
        reward=as_tensor(log.reward[data.row], device),
        discount=as_tensor(float(gamma) * data.continues, device),
        weight=as_tensor(weight, device),
        gain=as_tensor(gain, device),
        step=as_tensor(data.step, device),
        episode=as_tensor(episode, device),
        start=as_tensor(design.first, device),
        start_weight=as_tensor(start_weight, device),
        start_episode=torch.arange(len(design.first), device=device),
        logged=as_tensor(log.chosen, device),
    )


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


def batch_from_log(
    log: Episodes, policy: Policy, gamma: float, proxy: Proxy, burn_in: int, device: torch.device
) -> Batch:
    """All three steps, for `Batch.from_log`."""
    require(
        not (policy.reads_action or policy.reads_proxy),
        "A Batch holds a policy on the observation. Give one that reads the staff or the proxy to evaluate.",
    )
    require(0 <= gamma <= 1, f"gamma is {gamma!r}; give a number from 0 to 1.")
    horizon = 1 if log.is_bandit else None
    needed = rows_needing_a_target(log, horizon, burn_in)
    log, targets = target_matrices({"target": policy}, log, needed, burn_in, horizon)
    data = Transitions.of(Design.of(log, horizon, burn_in), proxy, policy.memory, policy.reads_burn_in)

    batch = batch_of(data, gamma, 1.0, device)
    batch = with_columns(batch, *data.layout.matrices(log), data.layout)
    probabilities = as_tensor(targets["target"], device)
    if log.dose is None:
        return replace(batch, pi=probabilities)
    measure = Measure.of(probabilities, batch.observation, [], used_rows(batch))
    batch = with_target(batch, probabilities, measure)
    return replace(batch, action_features=ActionFeatures.of(data.layout).to(device))
