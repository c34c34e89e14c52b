"""Per-episode scores with all of their error. They subtract, so a difference is paired in full."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, stdtrit

from poml.data.episodes import Array

BLOCKS = 256  # of independent units: unit u is in block u mod BLOCKS
JOINT_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimate is the mean of `values`. The unit is the episode, whose steps are dependent, or its cluster."""

    values: Array  # [episodes]
    cluster: Array | None = None
    # How the bridges' error moves the estimate: by each block's noise, and then by independent causes.
    errors: Array = field(default_factory=lambda: np.zeros(1))
    freedom: int | None = None  # of Student's t, where only some units count

    def __sub__(self, other: "Scores | float") -> "Scores":
        if not isinstance(other, Scores):
            return Scores(self.values - other, self.cluster, self.errors, self.freedom)
        return Scores(self.values - other.values, self.cluster, self.errors - other.errors, self.freedom)

    @property
    def degrees(self) -> int:
        return self.freedom or (len(self.values) - 1 if self.cluster is None else int(self.cluster.max()))

    def variances(self) -> tuple[float, float]:
        """From the spread of the scores, and what the bridges add to that."""
        spread, bridges = (float(each[0, 0]) for each in covariances([self]))
        return spread, max(bridges, 0.0)


def covariances(family: Sequence[Scores]) -> tuple[Array, Array]:
    """The estimates' covariance by the spread of their scores, and what the bridges add to it."""
    count, cluster = len(family[0].values), family[0].cluster
    centred = [(each.values - each.values.mean()) / count for each in family]
    units = np.array(centred if cluster is None else [np.bincount(cluster, each) for each in centred])
    width = max(BLOCKS, *(len(each.errors) for each in family))
    errors = np.array([np.broadcast_to(each.errors, width) for each in family])
    blocks = np.array([np.bincount(np.arange(len(each)) % BLOCKS, each, BLOCKS) for each in units])
    together = blocks @ errors[:, :BLOCKS].T
    return units @ units.T * units.shape[1] / (units.shape[1] - 1), errors @ errors.T + together + together.T


def joint_level(family: Sequence[Scores], contrasts: Array, level: float) -> float:
    """The level at which intervals of `contrasts` [k, family] all hold at once, by the largest of their statistics."""
    if len(contrasts) < 2:
        return level
    values, vectors = np.linalg.eigh(sum(covariances(family)))
    loadings = contrasts @ (vectors * np.sqrt(values.clip(0)))
    sizes = np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings = loadings / np.where(sizes > 1e-7 * math.sqrt(abs(values[-1])), sizes, np.inf)
    draws = np.random.default_rng(0).normal(size=(len(family), JOINT_DRAWS))
    largest = np.max([np.abs(part @ draws).max(0) for part in np.array_split(loadings, len(loadings) // 200 + 1)], 0)
    return max(level, float(2 * ndtr(np.quantile(largest, level)) - 1))


def margin(scores: Scores, se: float, level: float) -> float:
    return float(stdtrit(scores.degrees, 0.5 + level / 2)) * se
