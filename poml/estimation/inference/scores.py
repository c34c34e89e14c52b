"""Per-episode scores with all of their error. They subtract, so a difference is paired in full."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from poml.data.episodes import Array

BLOCKS = 256  # of independent units: unit u is in block u mod BLOCKS
JOINT_DRAWS = 20_000


def _none() -> Array:
    return np.zeros(1)


@dataclass(frozen=True, eq=False)
class Errors:
    """What the spread of the scores leaves out of an estimate's error: see bridge_error.py.

    Each part is a vector [BLOCKS] whose squared length is a variance, or one for each of several estimates. An entry
    means the same for every policy, so the errors of a difference are the difference of the errors.
    """

    sampling: Array = field(default_factory=lambda: np.zeros(BLOCKS))  # by each block that the bridges were fitted on
    prior: Array = field(default_factory=_none)  # by each draw of what the prior leaves open
    rare: Array = field(default_factory=_none)  # by rare rewards that have not yet met a large weight

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.sampling + other.sampling, self.prior + other.prior, self.rare + other.rare)

    def __sub__(self, other: "Errors") -> "Errors":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Errors":
        return Errors(self.sampling * factor, self.prior * factor, self.rare * factor)

    @classmethod
    def mean_of(cls, repeats: "list[Errors]") -> "Errors":
        """Over new splits into folds. Those average out the noise of a split, but not the error of the prior."""
        mean = sum(repeats[1:], repeats[0]) * (1 / len(repeats))
        length = np.mean([np.linalg.norm(each.prior, axis=-1, keepdims=True) for each in repeats], 0)
        shrunk = np.linalg.norm(mean.prior, axis=-1, keepdims=True)
        return replace(mean, prior=mean.prior * length / shrunk.clip(1e-300))

    def side_by_side(self) -> Array:
        """[estimates, 3·BLOCKS], as a result stores them."""
        return np.hstack([np.atleast_2d(part) for part in np.broadcast_arrays(self.sampling, self.prior, self.rare)])

    @classmethod
    def from_row(cls, row: Array) -> "Errors":
        """Of one estimate, from `side_by_side`. The first formats have only sizes, after empty blocks."""
        if len(row) == 3 * BLOCKS:
            return cls(*np.split(row, 3))
        return cls(row[:BLOCKS], row[BLOCKS:] if len(row) > BLOCKS else _none())


@dataclass(frozen=True)
class Variance:
    """An estimate's variance, by its causes. They add up to the squared standard error."""

    scores: float  # from the spread of the episodes' scores
    sampling: float  # what the noise of the fitted bridges adds. It can be negative, as it may offset the scores'
    prior: float
    rare: float
    identification: float = 0.0  # what weak identification adds: see identification.py

    @property
    def beyond_the_scores(self) -> float:
        return max(self.sampling + self.prior + self.rare, 0.0) + self.identification

    @property
    def total(self) -> float:
        return self.scores + self.beyond_the_scores


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimate is the mean of `values`. The unit is the episode, whose steps are dependent, or its cluster."""

    values: Array  # [episodes]
    cluster: Array | None = None
    errors: Errors = field(default_factory=Errors)
    freedom: int | None = None  # of Student's t, where only some units count
    widening: float = 1.0  # of the standard error, for weak identification

    def __sub__(self, other: "Scores | float") -> "Scores":
        if not isinstance(other, Scores):
            return replace(self, values=self.values - other)
        first, second = self.widened(), other.widened()
        return replace(first, values=first.values - second.values, errors=first.errors - second.errors)

    def widened(self) -> "Scores":
        """The same estimate and standard error, with the widening inside every cause of error."""
        if self.widening == 1:
            return self
        mean = self.values.mean()
        values = mean + self.widening * (self.values - mean)
        return replace(self, values=values, errors=self.errors * self.widening, widening=1.0)

    @property
    def degrees(self) -> int:
        return self.freedom or (len(self.values) - 1 if self.cluster is None else int(self.cluster.max()))

    def influences(self) -> Array:
        """[units]: how far each independent unit moves the estimate."""
        centred = (self.values - self.values.mean()) / len(self.values)
        return centred if self.cluster is None else np.bincount(self.cluster, centred)

    def variance(self) -> Variance:
        units, errors = self.influences(), self.errors
        usual = Variance(
            scores=float(units @ units) * len(units) / (len(units) - 1),
            sampling=float(errors.sampling @ (errors.sampling + 2 * _by_block(units))),
            prior=float(errors.prior @ errors.prior),
            rare=float(errors.rare @ errors.rare),
        )
        return replace(usual, identification=(self.widening**2 - 1) * usual.total)


def _by_block(units: Array) -> Array:
    return np.bincount(np.arange(len(units)) % BLOCKS, units, BLOCKS)


def covariance(family: Sequence[Scores]) -> Array:
    """[family, family]: of the estimates, by the same causes as `Scores.variance`."""
    family = [each.widened() for each in family]
    units = np.array([each.influences() for each in family])
    total = units @ units.T * units.shape[1] / (units.shape[1] - 1)
    sampling = np.array([each.errors.sampling for each in family])
    with_the_scores = np.array([_by_block(each) for each in units]) @ sampling.T
    total += sampling @ sampling.T + with_the_scores + with_the_scores.T
    for part in ([each.errors.prior for each in family], [each.errors.rare for each in family]):
        vectors = np.array(np.broadcast_arrays(*part))
        total += vectors @ vectors.T
    return total


def joint_level(family: Sequence[Scores], contrasts: Array, level: float) -> float:
    """The level at which intervals of `contrasts` [k, family] all hold at once, by the largest of their statistics."""
    if len(contrasts) < 2:
        return level
    values, vectors = np.linalg.eigh(covariance(family))
    loadings = contrasts @ (vectors * np.sqrt(values.clip(0)))
    sizes = np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings = loadings / np.where(sizes > 1e-7 * math.sqrt(abs(values[-1])), sizes, np.inf)
    draws = np.random.default_rng(0).normal(size=(len(family), JOINT_DRAWS))
    largest = np.max([np.abs(part @ draws).max(0) for part in np.array_split(loadings, len(loadings) // 200 + 1)], 0)
    return max(level, float(2 * ndtr(np.quantile(largest, level)) - 1))


def margin(scores: Scores, se: float, level: float) -> float:
    return float(stdtrit(scores.degrees, 0.5 + level / 2)) * se
