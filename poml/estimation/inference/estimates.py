"""Intervals and tests from scores."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import stdtr

from poml.estimation.inference.scores import Scores, margin
from poml.io.grid import digits


@dataclass(frozen=True)
class Estimate:
    """A value with its interval. PO-MQL and PO-MWL have none: their scores leave out the error of the bridge itself."""

    value: float
    se: float | None = None
    ci: tuple[float, float] | None = None
    bridge_se: float = field(default=0.0, kw_only=True)  # the part of `se` that is not in the spread of the scores

    @classmethod
    def of(cls, scores: Scores, level: float) -> "Estimate":
        value, variance = float(scores.values.mean()), scores.variance()
        se = math.sqrt(variance.total)
        half = margin(scores, se, level)
        return cls(value, se, (value - half, value + half), bridge_se=math.sqrt(variance.beyond_the_scores))

    def within(self, low: float, high: float) -> "Estimate":
        """With its interval cut to the possible range, if the value is inside that."""
        if self.ci is None or not low <= self.value <= high:
            return self
        return replace(self, ci=(max(self.ci[0], low), min(self.ci[1], high)))

    def to_dict(self) -> dict[str, Any]:
        interval = {"se": self.se, "ci": list(self.ci), "bridge_se": self.bridge_se} if self.ci else {}
        return {"value": self.value} | interval

    def __str__(self) -> str:
        interval = f" [{digits(self.ci[0], self.se)}, {digits(self.ci[1], self.se)}]" if self.ci else ""
        return digits(self.value, self.se) + interval


@dataclass(frozen=True)
class Difference(Estimate):
    """A paired difference, with the two-sided Wald test that it is 0."""

    p_value: float = 1.0
    robustness: float | None = None  # the strength of leftover confounding that could bring it to 0
    in_doubt: bool = False  # an estimate behind it is warned of, so neither the interval nor the p-value is sound
    joint_ci: tuple[float, float] | None = None  # holds together with those of the differences that it is among
    interval_robustness: float | None = None  # the strength that could bring its interval to 0

    @classmethod
    def of(cls, scores: Scores, level: float, joint_level: float | None = None) -> "Difference":
        found = Estimate.of(scores, level)
        tail = stdtr(scores.degrees, -abs(found.value) / found.se) if found.se else (not found.value) / 2
        half = margin(scores, found.se or 0.0, joint_level or level)
        joint = (found.value - half, found.value + half)
        return cls(found.value, found.se, found.ci, 2 * float(tail), joint_ci=joint, bridge_se=found.bridge_se)

    @property
    def settled(self) -> bool:
        """Whether the log tells its sign: the joint interval leaves out 0, and nothing is warned of."""
        interval = self.joint_ci or self.ci
        return not self.in_doubt and interval is not None and not interval[0] <= 0 <= interval[1]

    def to_dict(self) -> dict[str, Any]:
        names = ("p_value", "robustness", "interval_robustness", "in_doubt", "settled")
        return (
            super().to_dict() | {name: getattr(self, name) for name in names} | {"joint_ci": list(self.joint_ci or ())}
        )


def largest_bias(scale: float, strength: float) -> float:
    """Of an unseen cause that explains the share `strength` of the residuals and of the weights."""
    return scale * strength / math.sqrt(1 - strength)


def robustness_value(scale: float, gap: float) -> float:
    """The strength whose largest bias is the gap."""
    return 2 * abs(gap) / (abs(gap) + math.hypot(gap, 2 * scale)) if gap else 0.0
