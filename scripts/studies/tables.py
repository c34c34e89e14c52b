"""Logs of a given shape, for timing. A hidden number drives the actions, and each site has its habits."""

import numpy as np
import pandas as pd


def shaped_log(rows: int, columns: int, actions: int, sites: int = 0, steps: int = 20, seed: int = 0) -> pd.DataFrame:
    rng, episodes = np.random.default_rng(seed), rows // steps
    hidden, site = rng.normal(size=(episodes, steps)), rng.integers(sites or 1, size=episodes).repeat(steps)
    for t in range(1, steps):
        hidden[:, t] = 0.8 * hidden[:, t - 1] + 0.6 * hidden[:, t]
    hidden, habit = hidden.ravel(), rng.normal(0, 0.5, sites or 1)[site]
    action = (actions / (1 + np.exp(-hidden - habit - 1.5 * rng.normal(size=len(hidden))))).astype(int)
    table = pd.DataFrame(hidden[:, None] + rng.normal(size=(len(hidden), columns))).add_prefix("obs_")
    table = table.assign(episode=np.arange(episodes).repeat(steps), step=np.tile(np.arange(steps), episodes))
    reward = rng.normal(hidden * (2 * action / actions - 1) + habit)
    table = table.assign(action=action, reward=reward, terminated=0)
    return table.assign(cov_site=[f"site {number}" for number in site]) if sites else table
