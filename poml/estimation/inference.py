"""Intervals and tests from per-episode scores. The unit is the episode, whose steps are dependent, or its cluster."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.special import stdtr, stdtrit

from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.estimand import Estimand
from poml.io.summary import digits


@dataclass(frozen=True)
class Estimate:
    """A value with its interval. PO-MQL and PO-MWL have none: their scores leave out the error of the bridge itself."""

    value: float
    se: float | None = None
    ci: tuple[float, float] | None = None
    bridge_se: float = field(default=0.0, kw_only=True)  # the part of `se` that is not in the spread of the scores

    @classmethod
    def of(cls, scores: Array, level: float, bridge_se: float = 0.0, cluster: Array | None = None) -> "Estimate":
        value = float(scores.mean())
        sums = scores - value if cluster is None else np.bincount(cluster, scores - value)
        se = math.hypot(sums.std(ddof=1) * math.sqrt(len(sums)) / len(scores), bridge_se)
        margin = float(stdtrit(len(sums) - 1, 0.5 + level / 2)) * se
        return cls(value, se, (value - margin, value + margin), bridge_se=bridge_se)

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

    @classmethod
    def of(cls, scores: Array, level: float, bridge_se: float = 0.0, cluster: Array | None = None) -> "Difference":
        estimate = Estimate.of(scores, level, bridge_se, cluster)
        freedom = len(scores) - 1 if cluster is None else int(cluster.max())
        tail = stdtr(freedom, -abs(estimate.value) / estimate.se) if estimate.se else (not estimate.value) / 2
        return cls(estimate.value, estimate.se, estimate.ci, 2 * float(tail), bridge_se=bridge_se)

    @property
    def settled(self) -> bool:
        """Whether the log tells its sign: the interval leaves out 0, and nothing is warned of."""
        return not self.in_doubt and self.ci is not None and not self.ci[0] <= 0 <= self.ci[1]

    def to_dict(self) -> dict[str, Any]:
        names = ("p_value", "robustness", "in_doubt", "settled")
        return super().to_dict() | {name: getattr(self, name) for name in names}


def largest_bias(scale: float, strength: float) -> float:
    """Of an unseen cause that explains the share `strength` of the residuals and of the weights."""
    return scale * strength / math.sqrt(1 - strength)


def robustness_value(scale: float, gap: float) -> float:
    """The strength whose largest bias is the gap."""
    return 2 * abs(gap) / (abs(gap) + math.hypot(gap, 2 * scale)) if gap else 0.0


def logged_returns(estimand: Estimand, data: Transitions) -> Array:
    """Each episode's own return. Steps that the log lacks, as after a cut-off, earn what late steps do on average."""
    whole = estimand.whole
    reward, discount, step, episode, weight = (
        x.cpu().numpy() for x in (whole.reward, whole.discount, whole.step, whole.episode, whole.weight)
    )
    if estimand.horizon is None:
        late = weight * (step >= np.median(step))
        now = following = np.full(len(step), late @ reward / (late @ (1 - discount) or late.sum()))
        start = now[0]
    else:
        levels = np.zeros(estimand.horizon + 1)
        for t, members in reversed(list(enumerate(part.cpu().numpy() for part in estimand.members))):
            levels[t] = np.average(reward[members] + discount[members] * levels[t + 1], weights=weight[members])
        now, following, start = levels[step], levels[step + 1], levels[0]
    surprise = estimand.gamma**step * (reward + discount * following - now)
    # A row stands for those that were censored at its step and before. After a gap, others stand for it.
    first = np.diff(episode, prepend=-1) > 0
    begins = np.flatnonzero(first)[np.cumsum(first) - 1]
    logs = np.cumsum(np.log(follow_up := np.broadcast_to(data.follow_up, step.shape)))
    standing = np.exp(logs - logs[begins]) * follow_up[begins] * (step == np.arange(len(step)) - begins)
    returns = start + np.bincount(episode, standing * surprise, estimand.episodes)
    return estimand.weighted(torch.as_tensor(returns, device=whole.row.device)).cpu().numpy()
