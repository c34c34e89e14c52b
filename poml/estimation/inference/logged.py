"""The logged policy's own return, under the design's weights."""

import numpy as np
import torch

from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimators import population_scores

FEWEST_FOLLOWED = 0.05  # without a horizon, a step that a smaller share reached unbroken counts as not logged


def logged_returns(data: Transitions, gamma: float) -> Array:
    """A score for each episode, whose plain mean is the logged policy's value."""
    return population_scores(torch.as_tensor(episode_returns(data, gamma)), torch.as_tensor(data.design.mass)).numpy()


def episode_returns(data: Transitions, gamma: float) -> Array:
    """Weighted for drop-out. Steps that the log lacks, as after a cut-off, earn what late steps do on average."""
    design, step = data.design, data.step
    episode, reward, discount = design.episode_of(data.row), design.log.reward[data.row], gamma * data.continues
    mass, weight = design.mass[episode], design.censoring.outcome[data.row] * design.censoring.onward[data.row]

    # A row stands for those that were censored at its step and before. After a gap, others stand for it.
    first = np.diff(episode, prepend=-1) > 0
    begins, logs = np.flatnonzero(first)[np.cumsum(first) - 1], np.cumsum(np.log(weight))
    standing = np.exp(logs - logs[begins]) * weight[begins] * (step == np.arange(len(step)) - begins)

    def total(terms: Array) -> Array:
        return np.bincount(episode, terms, len(design.first))

    if design.horizon is None:
        followed = np.bincount(step, mass * (standing > 0)) >= FEWEST_FOLLOWED * np.bincount(step, mass * standing)
        standing = standing * np.logical_and.accumulate(followed)[step]
        late = standing * (step >= np.median(step[standing > 0]))
        late = late if late @ (1 - discount) else standing
        ending = (mass * late) @ (1 - discount) or (mass * late).sum()
        level = (mass * late) @ reward / ending
        surprise = reward - (1 - discount) * level
        unlogged = 1 - (mass * standing * gamma**step) @ (1 - discount)  # the share of the return that `level` fills in
        returns = level + total((standing * gamma**step + unlogged * late / ending) * surprise)
    else:
        levels = np.zeros(design.horizon + 1)
        for t in reversed(range(design.horizon)):
            at = step == t
            levels[t] = np.average(reward[at] + discount[at] * levels[t + 1], weights=(mass * weight)[at])
        returns = levels[0] + total(standing * gamma**step * (reward + discount * levels[step + 1] - levels[step]))
    return returns
