"""An estimate as per-episode scores, and the five parts of its variance.

Scores subtract, with all of their errors. So the difference of two policies is paired in every part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from poml.data.episodes import Array

# The length of each vector of `Errors`. A unit is an episode or its cluster, and unit u is in block u mod BLOCKS.
BLOCKS = 256


def _no_error() -> Array:
    """A single 0, which broadcasts against any vector of errors."""
    return np.zeros(1)


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of an estimate that the spread of its scores leaves out. bridge_error.py works them out.

    Each part is a vector [BLOCKS] whose squared length is a variance, or [estimates, BLOCKS] for several estimates.
    They are kept as vectors because an entry has the same cause for every policy and fold. So the errors of a sum or a
    difference are the sum or the difference of the errors, and what two estimates share cancels.
    """

    # β_B: how far block B of the training episodes moves the estimate, through the value bridge.
    sampling: Array = field(default_factory=lambda: np.zeros(BLOCKS))
    # The estimate's error under each draw of the true bridge from the prior, divided by √BLOCKS.
    prior: Array = field(default_factory=_no_error)
    # Each block's part of the allowance for rare rewards.
    rare: Array = field(default_factory=_no_error)

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.sampling + other.sampling, self.prior + other.prior, self.rare + other.rare)

    def __sub__(self, other: "Errors") -> "Errors":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Errors":
        return Errors(self.sampling * factor, self.prior * factor, self.rare * factor)

    @classmethod
    def mean_of(cls, repeats: "list[Errors]") -> "Errors":
        """The errors of a mean over several splits into folds.

        New splits average out the noise of a split, but a wrong prior is as wrong in each. So the prior's part is
        scaled back up to the mean length that it has in one split.
        """
        mean = sum(repeats[1:], repeats[0]) * (1 / len(repeats))
        mean_length = np.mean([np.linalg.norm(errors.prior, axis=-1, keepdims=True) for errors in repeats], 0)
        length_of_mean = np.linalg.norm(mean.prior, axis=-1, keepdims=True)
        return replace(mean, prior=mean.prior * mean_length / length_of_mean.clip(1e-300))

    def to_rows(self) -> Array:
        """The three parts in one array [estimates, 3·BLOCKS], as a result stores them."""
        parts = np.broadcast_arrays(self.sampling, self.prior, self.rare)
        return np.hstack([np.atleast_2d(part) for part in parts])

    @classmethod
    def from_row(cls, row: Array) -> "Errors":
        """The errors of one estimate, from its row of `to_rows`."""
        prior, rare = np.split(row[BLOCKS:], 2)
        return cls(row[:BLOCKS], prior, rare)


@dataclass(frozen=True)
class Slack:
    """How far the truth may lie below and above an estimate, for what the log cannot tell. No more rows shrink it."""

    below: float = 0.0
    above: float = 0.0

    def __add__(self, other: "Slack") -> "Slack":
        return Slack(self.below + other.below, self.above + other.above)

    def __sub__(self, other: "Slack") -> "Slack":
        return Slack(self.below + other.above, self.above + other.below)


@dataclass(frozen=True)
class Variance:
    """The five parts of an estimate's variance."""

    scores: float  # V_scores, from the spread of the episodes' scores
    sampling: float  # V_sampling, from the noise of the fitted value bridge. It is negative if it offsets the scores'
    prior: float  # V_prior, from what the prior holds back
    rare: float  # V_rare, from rare rewards that have not yet met a large weight
    identification: float = 0.0  # V_identification, from a weak proxy
    bootstrap: float = 0.0  # how far the variance of a bootstrap's refits exceeds all of those

    @property
    def beyond_the_scores(self) -> float:
        """All that is added to V_scores. Its root is reported as `bridge_se`."""
        return max(self.sampling + self.prior + self.rare, 0.0) + self.identification + self.bootstrap

    @property
    def total(self) -> float:
        """The squared standard error."""
        return self.scores + self.beyond_the_scores


@dataclass(frozen=True, eq=False)
class Scores:
    """An estimate, which is the mean of `values`, with all that its variance needs.

    The steps of an episode are dependent. So the independent unit is the episode, or its cluster if there are clusters.
    """

    values: Array  # [episodes]: the scores Y_e
    cluster: Array | None = None  # [episodes]: the number of each episode's cluster
    errors: Errors = field(default_factory=Errors)
    fixed_degrees: int | None = None  # overrides `degrees_of_freedom`, for a subgroup that has only some of the units
    widening: float = 1.0  # multiplies the standard error, for weak identification: see identification.py
    slack: Slack = Slack()  # is added to the ends of an interval
    refits: Array | None = None  # the estimate on each resample of a bootstrap

    def __sub__(self, other: "Scores | float") -> "Scores":
        if not isinstance(other, Scores):
            return replace(self, values=self.values - other)
        minuend = self.widened()
        subtrahend = other.widened()
        values, errors = minuend.values - subtrahend.values, minuend.errors - subtrahend.errors
        refits = None if self.refits is None or other.refits is None else self.refits - other.refits
        return replace(minuend, values=values, errors=errors, slack=self.slack - other.slack, refits=refits)

    def widened(self) -> "Scores":
        """Scores with the same estimate and standard error, whose widening is multiplied into the values and errors.

        Two estimates may have different widenings. In this form they can be added and subtracted.
        """
        if self.widening == 1:
            return self
        mean = self.values.mean()
        values = mean + self.widening * (self.values - mean)
        return replace(self, values=values, errors=self.errors * self.widening, widening=1.0)

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom of Student's t: the number of independent units or of refits, less 1."""
        if self.fixed_degrees:
            return self.fixed_degrees
        units = len(self.values) if self.cluster is None else int(self.cluster.max()) + 1
        return (units if self.refits is None else min(units, len(self.refits))) - 1

    def influences(self) -> Array:
        """[units]: how far each unit moves the estimate. That is (Y_e − Ĵ) / N, summed over the unit's episodes."""
        by_episode = (self.values - self.values.mean()) / len(self.values)
        if self.cluster is None:
            return by_episode
        return np.bincount(self.cluster, by_episode)

    def variance(self) -> Variance:
        """The five parts of the variance. With U units, and Ỹ_B the sum of the influences in block B:

            V_scores         = U / (U − 1) · Σ influence²
            V_sampling       = Σ_B (β_B² + 2 β_B Ỹ_B)
            V_prior, V_rare  = the squared lengths of their vectors of errors
            V_identification = (widening² − 1) times the variance that the other four give

        V_sampling has a cross term because an episode that is scored in one fold trains the bridges of the others.
        """
        influences = self.influences()
        units = len(influences)
        errors = self.errors
        unwidened = Variance(
            scores=float(influences @ influences) * units / (units - 1),
            sampling=float(errors.sampling @ (errors.sampling + 2 * _sum_by_block(influences))),
            prior=float(errors.prior @ errors.prior),
            rare=float(errors.rare @ errors.rare),
        )
        variance = replace(unwidened, identification=(self.widening**2 - 1) * unwidened.total)
        if self.refits is None:
            return variance
        # A bootstrap cannot see what the prior holds back, so it never narrows an interval.
        return replace(variance, bootstrap=max(float(self.refits.var(ddof=1)) - variance.total, 0.0))


def covariance(family: Sequence[Scores]) -> Array:
    """The covariance matrix [k, k] of k estimates. It is `Scores.variance` with products in place of the squares."""
    family = [scores.widened() for scores in family]

    influences = np.array([scores.influences() for scores in family])
    units = influences.shape[1]
    total = influences @ influences.T * units / (units - 1)

    sampling = np.array([scores.errors.sampling for scores in family])
    cross_term = np.array([_sum_by_block(row) for row in influences]) @ sampling.T
    total += sampling @ sampling.T + cross_term + cross_term.T

    prior = np.array(np.broadcast_arrays(*[scores.errors.prior for scores in family]))
    total += prior @ prior.T

    rare = np.array(np.broadcast_arrays(*[scores.errors.rare for scores in family]))
    total += rare @ rare.T
    return total


def _sum_by_block(influences: Array) -> Array:
    """[units] -> [BLOCKS]: Ỹ_B, the sum of the influences in each block."""
    return np.bincount(np.arange(len(influences)) % BLOCKS, influences, BLOCKS)
