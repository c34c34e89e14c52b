"""The tuned numbers of the prior, the interval and the warnings about a fit. Each result keeps a copy.

They are one setting for all problems. docs/results.md says on which logs they were chosen. The checks of a log's
columns alone, such as estimation/checks/leaks.py, keep their own thresholds.
"""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class PriorConfig:
    """The numbers of the prior. `poml.solvers.bayes.posterior.Posterior.of` has the steps that use them."""

    # Step 1: a coefficient's stated standard deviation. With σ_R the rewards' spread and T the effective horizon, it is
    # in units of σ_R T if all actions share it, and else of σ_R √T.
    factors: float = 0.5
    covariates: float = 0.3
    curves: float = 0.2  # kernel features and learned ones
    shared_constant: float = 10.0
    own_constant: float = 1.0
    h: float = 0.2  # multiplies those, for a coefficient of h
    least_memory: float = 20.0  # T is cut to so many times the steps for which a state lasts in the log
    # Step 2: MacKay's updates of the naive bridge's scales.
    stated_count: float = 1.0  # n₀: a stated scale counts as so many coefficients
    updates: int = 6
    least_covariate: float = 0.25  # the least that they multiply the covariates' scales by
    # Step 3: how far a coefficient may lie from the naive one, in its scales and in that coefficient's own size.
    scales: float = 1.5
    sizes: float = 3.0  # times √T
    half_rows: float = 6000.0  # transitions, on which those two are halved for all but the free slopes
    least_share: float = 0.15  # of those two, on the shortest log
    narrowing_count: float = 20.0  # n₀ of the updates that narrow the result
    # Step 4: the diagonal of D before its updates.
    constant_test: float = 1e-4
    kernel_test: float = 1.0
    other_test: float = 0.03
    largest_raise: float = 100.0  # the most that the updates multiply it by
    # Step 5: the share of the moments' own noise that is taken out of their square.
    noise_share: float = 0.25


@dataclass(frozen=True)
class IntervalConfig:
    """The numbers of the interval, which `poml.estimation.inference.bridge_error` uses."""

    unseen_events: float = 2.4  # rare rewards that may yet meet a large weight


@dataclass(frozen=True)
class Thresholds:
    """The levels at which the warnings of `poml.estimation.checks` fire."""

    weak_f: float = 10.0  # the first-stage F statistic below which the value is weakly identified
    faint: float = 0.01  # the share of the observation's variance that the proxy explains, in its best direction
    unpinned: float = 0.9  # the share of the estimate's variance that only the prior bounds
    doubtful: float = 0.5  # replaces `unpinned` where the weights also miss their moment
    imbalance: float = 0.2  # a weight moment this far from 0 has no usable solution
    imbalance_z: float = 3.0  # standard errors of that weight moment
    thin_share: float = 0.008  # the effective sample size, as a share of the transitions
    thin_count: float = 30.0  # the effective sample size itself
    unlogged_share: float = 1e-3  # of the target's actions
    unlogged_doses: float = 0.01  # a normal spread always has some tail
    unsupported: float = 0.01  # of the target's actions, in rows where the like were not taken
    misfit_z: float = 4.0  # standard errors of the value moment
    looser: float = 10.0  # times the prior's scales, in the refit that shows how much it holds back
    shift: float = 1.0  # of PO-DR under that prior, in its standard errors, from which a tightened one is warned of
    shift_z: float = 2.5  # that shift, in the shift's own standard errors
    disagreement: float = 1.75  # between PO-DR and PO-MQL, in standard errors of PO-DR
    roles_level: float = 1e-4  # the p-value below which a part of the past is no proxy
    roles_pass: float = 1e-3  # the p-value above which the rest of the past is one
    misfit_left: float = 0.05  # the share of Hansen's J that other roles may leave, and still count as a mend
    curved: float = 0.1  # of the reward's variance
    beyond_range: float = 3.0  # standard errors of PO-DR beyond what the rewards allow
    converged: float = 0.02  # the share of a last layer's gradient below which training need not go on
    converged_at_once: float = 0.05  # the same after one leg. What so quick a descent leaves is the minibatches' noise
    steep: float = 0.35  # the share of a last layer's gradient that training may leave; noise leaves up to 0.3
    steeper_than_at_first: float = 1.1  # the share of that gradient from which training has diverged
    moving: float = 2.0  # standard errors of PO-DR that an estimate may move in the second half of training


PRIOR = PriorConfig()
INTERVAL = IntervalConfig()
THRESHOLDS = Thresholds()


def calibration() -> dict[str, Any]:
    """All the tuned numbers, as a result stores them."""
    return {"prior": asdict(PRIOR), "interval": asdict(INTERVAL), "warnings": asdict(THRESHOLDS)}
