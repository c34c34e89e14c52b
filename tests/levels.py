"""Logs in which some part of the past is no valid proxy, with their exact values.

Staff treat by a hidden level, which a noisy sensor shows. A treatment lowers it, and a low level earns more.
"""

import numpy as np
import pandas as pd

PERSISTENCE, DRIFT, PUSH = 0.7, 0.15, 0.3
LATE_COST, DELAY = 0.5, 2


def level_log(fault="none", episodes=500, steps=12, seed=0, size=1.0):
    """`size` scales the lasting errors and the late cost."""
    rng, rows = np.random.default_rng(seed), []
    lasting = 0.8 * size * (fault == "lasting_errors")
    errors = rng.normal(size=(steps + 2, episodes))
    errors = 0.7 * (errors[1:] + lasting * errors[:-1]) / np.hypot(1, lasting)
    level, actions = rng.normal(size=episodes), [np.zeros(episodes)] * DELAY
    for step in range(steps):
        actions.append(1 * (rng.logistic(size=episodes) < level))
        following = PERSISTENCE * level + DRIFT - PUSH * actions[-1] + rng.normal(0, 0.6, episodes)
        reading, next_reading = level + errors[step], following + errors[step + 1]
        reward = {"next_reading": -next_reading, "change_score": reading - next_reading}.get(fault)
        if reward is None:
            reward = rng.normal(-following, 0.7) - size * LATE_COST * (fault == "late_cost") * actions[-1 - DELAY]
        rows.append(np.column_stack([np.arange(episodes), np.full(episodes, step), reading, actions[-1], reward]))
        level = following
    table = pd.DataFrame(np.vstack(rows), columns=["episode", "step", "obs_level", "action", "reward"])
    return table.astype({"episode": int, "step": int, "action": int})


def value_of_treating(fault="none", gamma=0.9, horizon=None):
    """Of always treating. Both the first level and the log's long-run level have the mean 0."""
    steps = np.arange((horizon or 1000) + 1)
    levels = (DRIFT - PUSH) * (1 - PERSISTENCE**steps) / (1 - PERSISTENCE)
    rewards = -np.diff(levels) if fault == "change_score" else -levels[1:]
    rewards = rewards - LATE_COST * (fault == "late_cost") * (steps[:-1] >= DELAY)
    return float(rewards @ gamma ** steps[:-1])
