"""Simultaneous intervals, by the max-t method."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from poml.data.episodes import Array
from poml.estimation.inference.scores import Scores, covariance

DRAWS = 20_000  # of the estimates' joint normal distribution
CONTRASTS_AT_ONCE = 200  # bounds the memory
NEGLIGIBLE = 1e-7  # a contrast's standard error below this share of the largest possible one is rounding noise


def joint_level(family: Sequence[Scores], contrasts: Array, level: float) -> float:
    """The level that each contrast's interval needs, so that all of them hold at once with probability `level`.

    The estimates' errors are drawn from a normal distribution with their covariance. The `level` quantile of the
    largest absolute z-statistic is then the critical value for all contrasts.

    Args:
        family: k estimates.
        contrasts: [contrasts, k]. Each row is a linear combination of the estimates.
    """
    if len(contrasts) < 2:
        return level

    # A contrast's error is its row of `loadings` times a standard normal vector.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance(family))
    loadings = contrasts @ (eigenvectors * np.sqrt(eigenvalues.clip(0)))

    # Rows of length 1 give z-statistics. A contrast with no error, such as a policy minus its copy, gets a row of 0.
    standard_errors = np.linalg.norm(loadings, axis=1, keepdims=True)
    has_error = standard_errors > NEGLIGIBLE * math.sqrt(abs(eigenvalues[-1]))
    loadings = loadings / np.where(has_error, standard_errors, np.inf)

    draws = np.random.default_rng(0).normal(size=(len(family), DRAWS))
    chunks = np.array_split(loadings, len(loadings) // CONTRASTS_AT_ONCE + 1)
    largest_z = np.max([np.abs(chunk @ draws).max(0) for chunk in chunks], 0)
    critical_value = np.quantile(largest_z, level)
    return max(level, float(2 * ndtr(critical_value) - 1))
