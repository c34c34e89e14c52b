"""Every tuned number of the prior, the interval and the warnings. Each result keeps a copy.

They are one setting for all problems. docs/results.md says on which logs they were chosen.
"""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Scale:
    """The prior standard deviation of the coefficients of one kind of feature.

    `shared` is in units of the reward's spread times the effective horizon, and the others of that spread times the
    horizon's root.
    """

    shared: float  # of a coefficient of g that all actions share
    own: float  # of one that is an action's own
    h: float  # of one of h


@dataclass(frozen=True)
class Share:
    """How far the proximal bridge may lie from the naive one: `fixed`, plus `by_weakness` times the proxy's."""

    fixed: float
    by_weakness: float


@dataclass(frozen=True)
class PriorConfig:
    """See prior.py and posterior.py."""

    scales: dict[str, Scale] = field(
        default_factory=lambda: {
            "constant": Scale(10.0, 1.0, 0.12),
            "factors": Scale(0.5, 0.3, 0.12),
            "covariates": Scale(0.3, 0.1, 0.02),
            "curves": Scale(0.15, 0.2, 0.12),
            "learned": Scale(0.15, 0.5, 0.12),
        }
    )
    # The evidence then rescales each of these parts as a whole.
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
    naive_count: float = 3.0  # in the evidence updates, a stated scale counts as so many coefficients
    correction_count: float = 0.3
    updates: int = 4
    test_penalties: dict[str, float] = field(  # times solver.mu
        default_factory=lambda: {"constant": 1e-4, "factors": 0.03, "covariates": 0.03, "curves": 1.0, "learned": 0.03}
    )


@dataclass(frozen=True)
class IntervalConfig:
    """See estimation/inference/bridge_error.py."""

    wider: float = 15.0  # times the prior's scales, for the bridge's sampling error
    looser: float = 10.0  # times those scales, in the refit that shows how much the prior holds back
    unseen_events: float = 2.4  # rare rewards that may yet meet a large weight


@dataclass(frozen=True)
class Thresholds:
    """See estimation/checks/warnings.py."""

    weak_f: float = 10.0  # the first-stage F statistic below which the value is weakly identified
    faint: float = 0.01  # the share of the observation's variance that the proxy explains, in its best direction
    unpinned: float = 0.9  # the share of the estimate's variance that only the prior bounds
    doubtful: float = 0.5  # the same, where the weights also miss their moment
    imbalance: float = 0.2  # a weight moment this far from 0 has no usable solution
    imbalance_z: float = 3.0
    thin_share: float = 0.008  # the effective sample size, as a share of the transitions
    thin_count: float = 30.0
    unlogged_share: float = 1e-3  # of the target's actions
    unlogged_doses: float = 0.01  # a normal spread always has some tail
    unsupported: float = 0.01  # of the target's actions, in rows where the like were not taken
    misfit_z: float = 4.0  # standard errors of the value moment
    shift: float = 1.0  # of PO-DR under a looser prior, in its standard errors
    shift_z: float = 2.5  # the same, in the shift's own
    disagreement: float = 1.75  # between PO-DR and PO-MQL, in standard errors of PO-DR
    earlier_actions_taken: float = 2.0  # standard errors of their moment, from which a horizon's bridges read them
    earlier_actions_z: float = 4.0  # the same, from which they are warned of
    curved: float = 0.1  # of the reward's variance
    gap: float = 2.0  # standard errors between the estimates under two choices of the past
    gap_wider: float = 3.0  # the interval's `wider` for that gap. Its full size would hide gaps that are real
    steep: float = 0.35  # the share of a last layer's gradient that training may leave; noise leaves up to 0.3
    steeper_than_at_first: float = 1.1
    moving: float = 2.0  # standard errors of PO-DR that an estimate may move in the second half of training


PRIOR = PriorConfig()
INTERVAL = IntervalConfig()
THRESHOLDS = Thresholds()


def calibration() -> dict[str, Any]:
    """As a result stores it."""
    return {"prior": asdict(PRIOR), "interval": asdict(INTERVAL), "warnings": asdict(THRESHOLDS)}
