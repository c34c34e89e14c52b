"""The rows of `Result.by`: each subgroup's values and differences, and whether the subgroups differ."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from poml.data.episodes import Array
from poml.estimation.inference.estimates import Difference
from poml.estimation.inference.scores import Errors, Scores
from poml.estimation.inference.subgroups import Subgroups

FEWEST_UNITS = 5  # behind an interval
NO_INTERVAL = dict.fromkeys(("se", "ci_low", "ci_high", "joint_low", "joint_high"))

Contrast = tuple[str, str]  # a policy, and what is taken from it; "" for its plain value


@dataclass(frozen=True, eq=False)
class PolicyScores:
    """What the table needs of one policy, or of the logged one."""

    scores: Scores
    errors: Array | None = None  # of everyone, and then of each subgroup: see `Errors.side_by_side`
    by_action: Array | None = None  # see `Variations`
    doubt: str = ""  # why it is not to be believed in any subgroup
    lacking: list[str] | None = None  # what each subgroup of the column lacks of it, or ""


def subgroup_table(
    subgroups: Subgroups, column: str, policies: dict[str, PolicyScores], level: float
) -> list[dict[str, Any]]:
    """The joint intervals are Šidák's, which hold whatever the estimates' correlations are."""
    values: list[Contrast] = [(name, "") for name in policies]
    differences = list(itertools.combinations(policies, 2))
    levels, rows = subgroups.levels[column], []
    tests = {contrast: _Heterogeneity() for contrast in (*values, *differences)}
    for at, group in enumerate(levels):
        members = subgroups.codes[column] == at
        if not members.any():
            continue
        units, too_few = _units(members, next(iter(policies.values())).scores.cluster)
        scores = {name: _among(subgroups, column, at, units, each) for name, each in policies.items()}
        for name, minus in tests:
            own = scores[name] - scores[minus] if minus else scores[name]
            doubts = [too_few] + [_doubt(policies[each], at) for each in (name, minus) if each]
            doubt = next(filter(None, doubts), "")
            row: dict[str, Any] = {"group": group, "episodes": int(members.sum()), "policy": name, "minus": minus}
            if too_few:
                row |= {"value": float(own.values.mean()), **NO_INTERVAL, "in_doubt": True, "settled": False}
            else:
                family = len(levels) * len(differences if minus else values)
                row |= _interval(Difference.of(own, level, level ** (1 / family)), bool(doubt), bool(minus))
            if not doubt:
                tests[name, minus].add(own)
            rows.append(row | {"doubt": doubt})
    p_values = {contrast: test.p_value() for contrast, test in tests.items()}
    return [row | {"p_differ": p_values[row["policy"], row["minus"]]} for row in rows]


def _units(members: Array, cluster: Array | None) -> tuple[int, str]:
    """How many independent units a subgroup has, and why they are too few for an interval, if they are."""
    units = int(members.sum()) if cluster is None else len(np.unique(cluster[members]))
    if units >= FEWEST_UNITS:
        return units, ""
    return units, f"an interval needs {FEWEST_UNITS} {'episodes' if cluster is None else 'clusters'}; it has {units}"


def _doubt(policy: PolicyScores, at: int) -> str:
    return (policy.lacking[at] if policy.lacking else "") or policy.doubt


def _among(subgroups: Subgroups, column: str, at: int, units: int, policy: PolicyScores) -> Scores:
    """A subgroup's scores. Its value is a ratio, of its total to its share, so they are linearised."""
    members, mass = subgroups.codes[column] == at, subgroups.mass
    if policy.by_action is not None and column == subgroups.action:
        totals = policy.by_action[:, at]
    else:
        totals = subgroups.unweighted(policy.scores.values) * members
    share = mass @ members
    value = mass @ totals / share
    freedom = max(units - 1, 1)
    values = value + len(mass) * mass * (totals - value * members) / share * (units / freedom) ** 0.5
    errors = Errors()
    if policy.errors is not None:
        errors = Errors.from_row(policy.errors[subgroups.first_group(column) + at]) * (1 / share)
    return replace(policy.scores, values=values, errors=errors, freedom=freedom)


def _interval(found: Difference, in_doubt: bool, is_difference: bool) -> dict[str, Any]:
    found = replace(found, in_doubt=in_doubt)
    assert found.ci and found.joint_ci  # noqa: PT018
    ends = dict(zip(NO_INTERVAL, (found.se, *found.ci, *found.joint_ci), strict=True))
    return {"value": found.value, **ends, "in_doubt": in_doubt, "settled": is_difference and found.settled}


class _Heterogeneity:
    """Welch's test that some subgroups have one value, with Rao and Scott's correction for their dependence.

    With weights wᵢ = 1/seᵢ² and the weighted mean v̄, the statistic is Q = Σ wᵢ (vᵢ − v̄)². If the subgroups do not
    differ, its mean is k − Var(Σ wᵢ vᵢ) / Σ wᵢ. That is k − 1 unless they share clusters, or the bridges' errors.
    """

    def __init__(self) -> None:
        self.groups: list[tuple[float, float, int]] = []  # each one's value, weight and degrees of freedom
        self.weighted_sum: Scores | None = None

    def add(self, scores: Scores) -> None:
        scores = scores.widened()
        variance = scores.variance().total
        if not variance:
            return
        self.groups.append((float(scores.values.mean()), 1 / variance, scores.degrees))
        total = self.weighted_sum or Scores(np.zeros(len(scores.values)), scores.cluster)
        values, errors = total.values + scores.values / variance, total.errors + scores.errors * (1 / variance)
        self.weighted_sum = replace(total, values=values, errors=errors)

    def p_value(self) -> float | None:
        count = len(self.groups)
        if count < 2 or self.weighted_sum is None:
            return None
        value, weight, freedom = np.array(self.groups).T
        share = weight / weight.sum()
        statistic = weight @ (value - share @ value) ** 2
        expected = max(count - self.weighted_sum.variance().total / weight.sum(), 1e-6)
        welch = ((1 - share) ** 2 / freedom).sum() / (count**2 - 1)
        return float(fdtrc(count - 1, 1 / (3 * welch), statistic / expected / (1 + 2 * (count - 2) * welch)))
