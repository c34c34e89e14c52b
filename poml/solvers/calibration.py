"""The tuned numbers of the prior, the interval and the warnings about a fit. Each result keeps a copy.

They are one setting for all problems. docs/results.md says on which logs they were chosen. The checks of a log's
columns alone, such as estimation/checks/leaks.py, keep their own thresholds.
"""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Scale:
    """The prior standard deviation of the coefficients of one kind of feature.

    With σ_R the rewards' spread and T the effective horizon, `shared` is in units of σ_R T, and the others of σ_R √T.
    """

    shared: float  # of a coefficient of g that all actions share
    own: float  # of one that is an action's own
    h: float  # of one of h


@dataclass(frozen=True)
class Share:
    """The factor on one part of the prior's columns: `fixed` + `by_weakness` · w, for a proxy of weakness w."""

    fixed: float
    by_weakness: float


@dataclass(frozen=True)
class PriorConfig:
    """The numbers of the prior. `poml.solvers.bayes.posterior.Posterior.of` has the steps that use them."""

    # Step 1: the stated scales, for each kind of feature. Kernel features are called curves.
    scales: dict[str, Scale] = field(
        default_factory=lambda: {
            "constant": Scale(10.0, 1.0, 0.12),
            "factors": Scale(0.5, 0.3, 0.12),
            "covariates": Scale(0.3, 0.1, 0.02),
            "curves": Scale(0.15, 0.2, 0.12),
            "learned": Scale(0.15, 0.5, 0.12),
        }
    )
    # Step 3: the parts of the errors-in-variables correction. Lines are the constant and the factors.
    correction: dict[str, Share] = field(
        default_factory=lambda: {
            "lines": Share(0.1, 0.1),
            "curves": Share(0.2, 0.2),
            "covariates": Share(0.2, 0.2),
            "h": Share(0.2, 0.2),
            "shared slopes": Share(0.2, 1.0),
            "own slopes": Share(0.2, 1.0),
        }
    )
    attenuation: float = 15.0  # times a naive coefficient, added to its scale: noise shrinks it by a share of itself
    weakest: float = 4.0  # the most that the proxy's weakness counts for
    # Step 4: MacKay's updates, in which a stated scale counts as n₀ coefficients.
    naive_count: float = 3.0  # n₀ of the naive bridge
    correction_count: float = 0.3  # n₀ of the correction
    updates: int = 4
    # Step 5: the diagonal of D before its updates, for each kind of test function.
    test_penalties: dict[str, float] = field(
        default_factory=lambda: {"constant": 1e-4, "factors": 0.03, "covariates": 0.03, "curves": 1.0, "learned": 0.03}
    )


@dataclass(frozen=True)
class IntervalConfig:
    """The numbers of the interval, which `poml.estimation.inference.bridge_error` uses."""

    wider: float = 15.0  # times the prior's scales, for the bridge's sampling error
    looser: float = 10.0  # times those scales, in the refit that shows how much the prior holds back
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
    shift: float = 1.0  # of PO-DR under a looser prior, in its standard errors
    shift_z: float = 2.5  # that shift, in the shift's own standard errors
    disagreement: float = 1.75  # between PO-DR and PO-MQL, in standard errors of PO-DR
    earlier_actions_taken: float = 2.0  # standard errors of their moment, from which a horizon's bridges read them
    earlier_actions_z: float = 4.0  # standard errors of their moment, from which they are warned of
    curved: float = 0.1  # of the reward's variance
    gap: float = 2.0  # standard errors between the estimates under two choices of the past
    gap_wider: float = 3.0  # the interval's `wider` for that gap. Its full size would hide gaps that are real
    steep: float = 0.35  # the share of a last layer's gradient that training may leave; noise leaves up to 0.3
    steeper_than_at_first: float = 1.1  # the share of that gradient from which training has diverged
    moving: float = 2.0  # standard errors of PO-DR that an estimate may move in the second half of training


PRIOR = PriorConfig()
INTERVAL = IntervalConfig()
THRESHOLDS = Thresholds()


def calibration() -> dict[str, Any]:
    """All the tuned numbers, as a result stores them."""
    return {"prior": asdict(PRIOR), "interval": asdict(INTERVAL), "warnings": asdict(THRESHOLDS)}
