"""From scores to a value with its interval, and to a difference with its test."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import stdtr, stdtrit

from poml.estimation.inference.scores import Scores
from poml.io.grid import digits


@dataclass(frozen=True)
class Estimate:
    """A value with its interval. PO-MQL and PO-MWL have none: their scores leave out the error of the bridge itself."""

    value: float  # the point estimate
    se: float | None = None  # its standard error, or None if it has no interval
    ci: tuple[float, float] | None = None  # the low and the high end of its confidence interval
    bridge_se: float = field(default=0.0, kw_only=True)  # the root of the variance beyond the spread of the scores

    @classmethod
    def of(cls, scores: Scores, level: float) -> "Estimate":
        """The mean score Ĵ, with Student's interval Ĵ ± t · se, and the slack. `Scores.variance` gives se²."""
        value = float(scores.values.mean())
        variance = scores.variance()
        se = math.sqrt(variance.total)
        interval = _student_interval(value, se, scores, level)
        return cls(value, se, interval, bridge_se=math.sqrt(variance.beyond_the_scores))

    def within(self, low: float, high: float) -> "Estimate":
        """This estimate with its interval cut to a range. If the value is outside the range, nothing is cut."""
        if self.ci is None or not low <= self.value <= high:
            return self
        return replace(self, ci=(max(self.ci[0], low), min(self.ci[1], high)))

    def to_dict(self) -> dict[str, Any]:
        """The estimate as result.json holds it."""
        if self.ci is None:
            return {"value": self.value}
        return {"value": self.value, "se": self.se, "ci": list(self.ci), "bridge_se": self.bridge_se}

    def __str__(self) -> str:
        value = digits(self.value, self.se)
        if self.ci is None:
            return value
        low, high = self.ci
        return f"{value} [{digits(low, self.se)}, {digits(high, self.se)}]"


@dataclass(frozen=True)
class Difference(Estimate):
    """A paired difference, with the two-sided Wald test that it is 0."""

    p_value: float = 1.0  # the test's p-value
    robustness: float | None = None  # the least strength of leftover confounding that could bring the value to 0
    in_doubt: bool = False  # whether an estimate behind it has a warning, so that its interval and test are not sound
    joint_ci: tuple[float, float] | None = None  # an interval that holds together with those of related differences
    interval_robustness: float | None = None  # the least strength that could bring the interval's nearer end to 0

    @classmethod
    def of(cls, scores: Scores, level: float, joint_level: float | None = None) -> "Difference":
        """The difference whose scores are given. `joint_level` is the level of its `joint_ci`: see joint.py."""
        estimate = Estimate.of(scores, level)
        value = estimate.value
        se = estimate.se or 0.0
        nearest_to_zero = max(value - scores.slack.below, -value - scores.slack.above, 0.0)
        return cls(
            value=value,
            se=se,
            ci=estimate.ci,
            p_value=_two_sided_p_value(nearest_to_zero, se, scores.degrees_of_freedom),
            joint_ci=_student_interval(value, se, scores, joint_level or level),
            bridge_se=estimate.bridge_se,
        )

    @property
    def settled(self) -> bool:
        """Whether the log tells the sign: the joint interval leaves out 0, and nothing is warned of."""
        interval = self.joint_ci or self.ci
        if self.in_doubt or interval is None:
            return False
        low, high = interval
        return not low <= 0 <= high

    def to_dict(self) -> dict[str, Any]:
        """The difference as result.json holds it."""
        return super().to_dict() | {
            "p_value": self.p_value,
            "robustness": self.robustness,
            "interval_robustness": self.interval_robustness,
            "in_doubt": self.in_doubt,
            "settled": self.settled,
            "joint_ci": list(self.joint_ci or ()),
        }


def _student_interval(value: float, se: float, scores: Scores, level: float) -> tuple[float, float]:
    half_width = float(stdtrit(scores.degrees_of_freedom, 0.5 + level / 2)) * se
    return value - half_width - scores.slack.below, value + half_width + scores.slack.above


def _two_sided_p_value(value: float, se: float, degrees_of_freedom: int) -> float:
    """The p-value of Student's t-test that the true value is 0."""
    if se == 0:
        return 1.0 if value == 0 else 0.0
    return 2 * float(stdtr(degrees_of_freedom, -abs(value) / se))


def largest_bias(scale: float, strength: float) -> float:
    """The bound scale · s / √(1 − s) on the omitted-variable bias of an estimate.

    The strength s is the share of the residuals' and of the weights' variance that an unseen cause explains. `scale` is
    the estimate's `confounding_scale`, among its diagnostics.
    """
    return scale * strength / math.sqrt(1 - strength)


def robustness_value(scale: float, gap: float) -> float:
    """Cinelli and Hazlett's robustness value: the strength at which `largest_bias` equals |gap|."""
    if gap == 0:
        return 0.0
    return 2 * abs(gap) / (abs(gap) + math.hypot(gap, 2 * scale))
