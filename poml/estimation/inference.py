"""Intervals and tests from per-episode scores. The episode is the unit, as its steps are dependent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from poml.data.episodes import Array
from poml.estimation.estimand import Estimand


@dataclass(frozen=True)
class Estimate:
    """PO-MQL and PO-MWL have no `se`: their scores leave out the error of the bridge itself."""

    value: float
    se: float | None = None
    ci: tuple[float, float] | None = None

    @classmethod
    def of(cls, scores: Array, level: float) -> "Estimate":
        value, se = float(scores.mean()), float(scores.std(ddof=1) / np.sqrt(len(scores)))
        margin = float(stdtrit(len(scores) - 1, 0.5 + level / 2)) * se
        return cls(value, se, (value - margin, value + margin))

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value} | ({"se": self.se, "ci": list(self.ci)} if self.ci else {})

    def __str__(self) -> str:
        return f"{self.value:.5g}" + (f" [{self.ci[0]:.5g}, {self.ci[1]:.5g}]" if self.ci else "")


@dataclass(frozen=True)
class Difference(Estimate):
    """A paired difference, with the two-sided Wald test that it is 0."""

    p_value: float = 1.0

    @classmethod
    def of(cls, scores: Array, level: float) -> "Difference":
        estimate = Estimate.of(scores, level)
        tail = stdtr(len(scores) - 1, -abs(estimate.value) / estimate.se) if estimate.se else (not estimate.value) / 2
        return cls(estimate.value, estimate.se, estimate.ci, 2 * float(tail))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"p_value": self.p_value}


def logged_returns(estimand: Estimand) -> Array:
    """Each episode's own return. Steps that the log lacks, as after a cut-off, earn what late steps do on average."""
    whole = estimand.whole
    reward, discount, step = (x.cpu().numpy() for x in (whole.reward, whole.discount, estimand.whole.step))
    if estimand.horizon is None:
        late = step >= np.median(step)
        now = following = np.full(len(step), reward[late].sum() / (1 - discount[late]).sum())
        start = now[0]
    else:
        levels = np.zeros(estimand.horizon + 1)
        for t, members in reversed(list(enumerate(part.cpu().numpy() for part in estimand.members))):
            levels[t] = np.mean(reward[members] + discount[members] * levels[t + 1])
        now, following, start = levels[step], levels[step + 1], levels[0]
    surprise = estimand.gamma**step * (reward + discount * following - now)
    returns: Array = start + np.bincount(whole.episode.cpu().numpy(), surprise, estimand.episodes)
    return returns
