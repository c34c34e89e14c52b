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
from poml.estimation.inference.unknown import slack_for_share

FEWEST_UNITS = 5  # independent units that a subgroup needs for an interval
INTERVAL_COLUMNS = ("se", "ci_low", "ci_high", "joint_low", "joint_high")

Contrast = tuple[str, str]  # a policy, and the one that is subtracted from it. The second is "" for a plain value


@dataclass(frozen=True, eq=False)
class PolicyScores:
    """What the table needs of one target policy, or of the logged one."""

    scores: Scores  # PO-DR's scores on the whole log
    errors: Array | None = None  # a row of `Errors.to_rows` for everyone, and then one for each subgroup
    by_action: Array | None = None  # [episodes, actions]: in a bandit, the scores by logged action: see `Variations`
    doubt: str = ""  # why the policy's value is in doubt in every subgroup, or ""
    lacking: list[str] | None = None  # for each subgroup of the column, what overlap it lacks, or ""
    unsupported: list[float] | None = None  # and in what share of its decisions
    possible: tuple[float, float] = (0.0, 0.0)  # the lowest and the highest return

    def doubt_in(self, group: int) -> str:
        """Why the policy's value in one subgroup is in doubt, or ""."""
        if self.lacking and self.lacking[group]:
            return self.lacking[group]
        return self.doubt


def subgroup_table(
    subgroups: Subgroups, column: str, policies: dict[str, PolicyScores], level: float
) -> list[dict[str, Any]]:
    """A row for each subgroup of a column, and each policy or pair of policies.

    The joint intervals are Šidák's: each of k intervals has the level `level`^(1/k). They then hold together, whatever
    the estimates' correlations are. The values are one such family, and the differences another.
    """
    values: list[Contrast] = [(name, "") for name in policies]
    differences = list(itertools.combinations(policies, 2))
    contrasts = [*values, *differences]
    tests = {contrast: _HeterogeneityTest() for contrast in contrasts}
    group_names = subgroups.levels[column]
    cluster = next(iter(policies.values())).scores.cluster

    rows: list[dict[str, Any]] = []
    for group, group_name in enumerate(group_names):
        members = subgroups.codes[column] == group
        episodes = int(members.sum())
        if not episodes:
            continue
        units = episodes if cluster is None else len(np.unique(cluster[members]))
        by_policy = {name: _scores_among(subgroups, column, group, units, policy) for name, policy in policies.items()}

        for name, minus in contrasts:
            scores = by_policy[name]
            doubt = policies[name].doubt_in(group)
            if minus:
                scores = scores - by_policy[minus]
                doubt = doubt or policies[minus].doubt_in(group)

            if units < FEWEST_UNITS:
                unit = "episodes" if cluster is None else "clusters"
                doubt = f"an interval needs {FEWEST_UNITS} {unit}; it has {units}"
                cells = _cells_without_interval(scores)
            else:
                family_size = len(group_names) * len(differences if minus else values)
                estimate = Difference.of(scores, level, joint_level=level ** (1 / family_size))
                cells = _cells_with_interval(replace(estimate, in_doubt=bool(doubt)), is_difference=bool(minus))

            if not doubt:
                tests[name, minus].add(scores)
            heading = {"group": group_name, "episodes": episodes, "policy": name, "minus": minus}
            rows.append({**heading, **cells, "doubt": doubt})

    p_values = {contrast: test.p_value() for contrast, test in tests.items()}
    return [row | {"p_differ": p_values[row["policy"], row["minus"]]} for row in rows]


def _scores_among(subgroups: Subgroups, column: str, group: int, units: int, policy: PolicyScores) -> Scores:
    """The scores of one subgroup's value, by the delta method.

    The value is the ratio J = E[Y·1] / E[1], where 1 marks the subgroup's members. So an episode moves it by
    (Y − J)·1 / E[1]. The factor √(U / (U − 1)) is Bessel's correction for the subgroup's own U units.
    """
    members = subgroups.codes[column] == group
    mass = subgroups.mass
    if policy.by_action is not None and column == subgroups.action:
        member_scores = policy.by_action[:, group]
    else:
        member_scores = subgroups.unweighted(policy.scores.values) * members
    share = mass @ members
    value = mass @ member_scores / share
    degrees = max(units - 1, 1)
    values = value + len(mass) * mass * (member_scores - value * members) / share * (units / degrees) ** 0.5

    errors = Errors()
    if policy.errors is not None:
        errors = Errors.from_row(policy.errors[subgroups.first_group(column) + group]) * (1 / share)
    slack = policy.scores.slack
    if policy.unsupported:
        slack += slack_for_share(policy.unsupported[group], float(value), policy.possible)
    return replace(policy.scores, values=values, errors=errors, fixed_degrees=degrees, slack=slack)


def _cells_without_interval(scores: Scores) -> dict[str, Any]:
    return {"value": float(scores.values.mean()), **dict.fromkeys(INTERVAL_COLUMNS), "in_doubt": True, "settled": False}


def _cells_with_interval(estimate: Difference, is_difference: bool) -> dict[str, Any]:
    assert estimate.ci is not None
    assert estimate.joint_ci is not None
    return {
        "value": estimate.value,
        "se": estimate.se,
        "ci_low": estimate.ci[0],
        "ci_high": estimate.ci[1],
        "joint_low": estimate.joint_ci[0],
        "joint_high": estimate.joint_ci[1],
        "in_doubt": estimate.in_doubt,
        "settled": is_difference and estimate.settled,
    }


class _HeterogeneityTest:
    """Welch's test that k subgroups have one value, with Rao and Scott's correction for their dependence.

    With weights wᵢ = 1/seᵢ² and the weighted mean v̄, Cochran's statistic is Q = Σ wᵢ (vᵢ − v̄)². If the subgroups do not
    differ, its mean is k − Var(Σ wᵢ vᵢ) / Σ wᵢ. That is k − 1 unless they share clusters, or the bridges' errors.

    With dᵢ degrees of freedom in subgroup i, let Λ = Σ (1 − wᵢ / Σw)² / dᵢ / (k² − 1). Then the statistic
    Q / E[Q] / (1 + 2 (k − 2) Λ) has about an F distribution, with k − 1 and 1 / (3Λ) degrees of freedom.
    """

    def __init__(self) -> None:
        self.groups: list[tuple[float, float, int]] = []  # vᵢ, wᵢ and dᵢ of each subgroup
        self.weighted_sum: Scores | None = None  # the scores of Σ wᵢ vᵢ

    def add(self, scores: Scores) -> None:
        """Takes one more subgroup into the test. One with no variance has no finite weight, and is left out."""
        scores = scores.widened()
        variance = scores.variance().total
        if not variance:
            return
        self.groups.append((float(scores.values.mean()), 1 / variance, scores.degrees_of_freedom))
        total = self.weighted_sum or Scores(np.zeros(len(scores.values)), scores.cluster)
        self.weighted_sum = replace(
            total,
            values=total.values + scores.values / variance,
            errors=total.errors + scores.errors * (1 / variance),
        )

    def p_value(self) -> float | None:
        """The test's p-value, or None with fewer than two subgroups."""
        count = len(self.groups)
        if count < 2 or self.weighted_sum is None:
            return None
        values, weights, degrees = np.array(self.groups).T
        shares = weights / weights.sum()
        cochran_q = weights @ (values - shares @ values) ** 2
        expected_q = max(count - self.weighted_sum.variance().total / weights.sum(), 1e-6)
        welch_lambda = ((1 - shares) ** 2 / degrees).sum() / (count**2 - 1)
        f_statistic = cochran_q / expected_q / (1 + 2 * (count - 2) * welch_lambda)
        return float(fdtrc(count - 1, 1 / (3 * welch_lambda), f_statistic))
