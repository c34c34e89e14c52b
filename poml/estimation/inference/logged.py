"""The logged policy's own return, under the design's weights.

Episodes may drop out or be cut off, so their rewards cannot just be summed. Each episode's return is a baseline value,
plus the discounted sum of its Bellman residuals under that baseline, weighted by the inverse probability of censoring.
A step that the log lacks then earns what the baseline expects.
"""

import numpy as np
import torch

from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimators import population_scores

FEWEST_FOLLOWED = 0.05  # without a horizon, a step that a smaller share reached unbroken counts as not logged


def logged_returns(data: Transitions, gamma: float) -> Array:
    """[episodes]: a score for each episode, whose plain mean is the logged policy's value."""
    returns = torch.as_tensor(episode_returns(data, gamma))
    return population_scores(returns, torch.as_tensor(data.design.mass)).numpy()


def episode_returns(data: Transitions, gamma: float) -> Array:
    """[episodes]: each episode's return, weighted for drop-out, and before any sampling weights."""
    if data.design.horizon is None:
        return _returns_without_horizon(data, gamma)
    return _returns_with_horizon(data, gamma, data.design.horizon)


def _returns_with_horizon(data: Transitions, gamma: float, horizon: int) -> Array:
    """The baseline is the mean return from each step on, found by backward induction."""
    design = data.design
    step = data.step
    episode = design.episode_of(data.row)
    reward = design.log.reward[data.row]
    discount = gamma * data.continues
    step_weight = _censoring_weight(data)
    weight = design.mass[episode] * step_weight

    baseline = np.zeros(horizon + 1)
    for t in reversed(range(horizon)):
        at_t = step == t
        baseline[t] = np.average(reward[at_t] + discount[at_t] * baseline[t + 1], weights=weight[at_t])

    residual = reward + discount * baseline[step + 1] - baseline[step]
    terms = _cumulative_weight(step_weight, episode, step) * gamma**step * residual
    return baseline[0] + np.bincount(episode, terms, len(design.first))


def _returns_without_horizon(data: Transitions, gamma: float) -> Array:
    """The baseline is the best constant value E[R] / E[1 − γc] of the later half of the steps."""
    design = data.design
    step = data.step
    episode = design.episode_of(data.row)
    reward = design.log.reward[data.row]
    stopping = 1 - gamma * data.continues  # 1 − γc
    mass = design.mass[episode]

    # From the first step that too few episodes reached, the weights are too large to use.
    weight = _cumulative_weight(_censoring_weight(data), episode, step)
    is_followed = np.bincount(step, mass * (weight > 0)) >= FEWEST_FOLLOWED * np.bincount(step, mass * weight)
    weight = weight * np.logical_and.accumulate(is_followed)[step]

    is_late = step >= np.median(step[weight > 0])
    late_weight = weight * is_late
    if late_weight @ stopping == 0:  # γ is 1, and no episode ends late
        late_weight = weight
    late_stopping = (mass * late_weight) @ stopping
    if late_stopping == 0:
        late_stopping = (mass * late_weight).sum()
    baseline = (mass * late_weight) @ reward / late_stopping

    # The baseline fills in a share of the return. Its noise enters the scores by the late residuals, whose mean is 0.
    residual = reward - stopping * baseline
    unlogged_share = 1 - (mass * weight * gamma**step) @ stopping
    terms = (weight * gamma**step + unlogged_share * late_weight / late_stopping) * residual
    return baseline + np.bincount(episode, terms, len(design.first))


def _censoring_weight(data: Transitions) -> Array:
    """[n]: the inverse probability that each transition was followed, given that its episode got that far."""
    censoring = data.design.censoring
    return censoring.outcome[data.row] * censoring.onward[data.row]


def _cumulative_weight(step_weight: Array, episode: Array, step: Array) -> Array:
    """[n]: the product of an episode's censoring weights up to each transition.

    A transition so stands for those that were censored at its step and before. After a gap in an episode the weight is
    0, as other episodes then stand for it.
    """
    is_first = np.diff(episode, prepend=-1) > 0
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]  # the first transition of each one's episode
    log_product = np.cumsum(np.log(step_weight))
    is_unbroken = step == np.arange(len(step)) - first
    return np.exp(log_product - log_product[first]) * step_weight[first] * is_unbroken
