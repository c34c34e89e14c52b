"""Drop-out and missing rows. A row that did not end its episode is usable only if the next row was logged.

Rows that ended it always are, so endings would be over-counted. Each row that was followed therefore stands also for
those like it that were not: it weighs one over its chance of being followed.
"""

import numpy as np
from scipy.special import expit, logit

from poml.data.episodes import Array

ROWS = 100_000  # behind the model of leaving
LEAST_CHANCE = 0.05
PRIOR_ROWS = 4.0  # the ridge on each standardised slope, in rows' worth of information
NEWTON_STEPS = 8


def follow_up_weights(columns: Array, step: Array, followed: Array) -> Array:
    """For rows that did not end their episode: 1 / P(followed | step, columns), or 0 if not followed.

    Within a step the weights add up to the number of rows, so with no columns this is Kaplan–Meier.
    """
    step = np.unique(step, return_inverse=True)[1]
    counts = np.bincount(step)
    offset = logit((np.bincount(step, followed) + 0.5) / (counts + 1))[step]
    weights = followed / expit(offset + _effects(columns, step, followed, offset)).clip(LEAST_CHANCE)
    whole = np.bincount(step, followed) == counts  # nobody left at these steps
    return np.where(whole[step], 1.0, weights * (counts / np.bincount(step, weights).clip(1e-12))[step])


def _effects(columns: Array, step: Array, followed: Array, offset: Array) -> Array:
    """Logistic regression on the columns and their squares, fitted on the steps at which some left."""
    rows = np.flatnonzero((np.bincount(step, ~followed) > 0)[step])
    rows = rows[:: -(-len(rows) // ROWS)]
    known = ~np.isnan(columns[rows])
    mean = np.nansum(columns[rows], 0) / known.sum(0).clip(1)
    deviation = np.nan_to_num(columns[rows] - mean).std(0)

    def design(at: Array) -> Array:
        scaled = (np.nan_to_num(columns[at] - mean) / np.where(deviation > 0, deviation, np.inf)).clip(-4, 4)
        return np.column_stack([np.ones(len(at)), scaled, (scaled**2 - 1) / 4])

    x, slopes = design(rows), np.zeros(1 + 2 * columns.shape[1])
    for _ in range(NEWTON_STEPS):
        chance = expit(offset[rows] + x @ slopes)
        curvature = (x.T * (chance * (1 - chance))) @ x + PRIOR_ROWS * np.eye(len(slopes))
        move = np.linalg.solve(curvature, x.T @ (followed[rows] - chance) - PRIOR_ROWS * slopes)
        slopes += move / max(1.0, float(np.abs(move).max()))
    return np.concatenate([design(at) @ slopes for at in np.array_split(np.arange(len(step)), len(step) // ROWS + 1)])
