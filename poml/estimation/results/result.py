"""What an evaluation found."""

import itertools
import warnings
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from torch import nn

from poml.data.episodes import Array
from poml.errors import PomlError, require
from poml.estimation.checks.warnings import ResultWarning
from poml.estimation.inference.estimates import Difference, Estimate, largest_bias, robustness_value
from poml.estimation.inference.scores import Scores, joint_level
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.results import saved_results
from poml.estimation.results.evaluation import Evaluation
from poml.estimation.results.saved_results import LOGGED
from poml.estimation.results.subgroup_table import PolicyScores, subgroup_table
from poml.io.overlap import doses_without_overlap, overlap_rows
from poml.io.summary import RESULT_FORMAT, as_html, as_text
from poml.networks import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["LOGGED", "Result"]

OVERLAP = ["policy", "action", "where", "rows", "taken", "wanted", "share", "supported"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `evaluate` found. Print it for the tables and warnings.

    `estimates["po_dr"]` is the estimate to quote, and `warnings` says when not to. With several policies,
    `result[name]` has each one's, and `ranking` and `difference` compare them.
    """

    policies: dict[str, Evaluation]  # each one's estimates, warnings, diagnostics and bridges
    episodes: Array  # their labels, in the order of the scores
    logged_returns: Array  # [episodes]: the scores of the logged policy
    settings: dict[str, Any]  # as they were given
    data: dict[str, Any]  # counts of episodes, transitions and rows, with notes
    seconds: dict[str, float] = field(default_factory=dict)  # that each stage took
    cluster: Array | None = None  # the number of each episode's
    curve: dict[str, Any] | None = None  # of a bandit with doses: see `dose_response`
    subgroups: Subgroups | None = None  # the columns that `by` may take

    def __getitem__(self, policy: str | None) -> Evaluation:
        """A policy by name; None is the first."""
        name = next(iter(self.policies)) if policy is None else policy
        require(name in self.policies, f"There is no policy {name!r}; there are {list(self.policies)}.")
        return self.policies[name]

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Of the first policy."""
        return self[None].estimates

    @property
    def warnings(self) -> list[ResultWarning]:
        """Of the first policy."""
        return self[None].warnings

    @property
    def logged(self) -> Estimate:
        """The logged policy's own return."""
        return Estimate.of(self._scores(LOGGED), self.settings["level"])

    @property
    def ranking(self) -> list[str]:
        """Best first, by PO-DR."""
        return sorted(self.policies, key=lambda name: -self[name].estimates["po_dr"].value)

    def difference(self, first: str, second: str | float = LOGGED) -> Difference:
        """PO-DR of a policy minus that of another, the logged return or a number; paired by episode.

        Its `joint_ci` holds together with those of all pairs of policies, or of all policies against `second`.
        """
        other = self._scores(second) if isinstance(second, str) else second
        family = "logged" if LOGGED in (first, second) else "pairs" if isinstance(second, str) else "values"
        found = Difference.of(self._scores(first) - other, self.settings["level"], self._joint_levels[family])
        fitted = self._fitted(first, second)
        found = replace(found, in_doubt=any(each.warnings for each in fitted))
        if (scale := _confounding_scale(fitted)) is None or found.ci is None:
            return found
        clear = max(found.ci[0], -found.ci[1], 0.0)
        return replace(
            found, robustness=robustness_value(scale, found.value), interval_robustness=robustness_value(scale, clear)
        )

    def by(self, column: str) -> pd.DataFrame:
        """Each policy's value and each difference in each subgroup, one a row.

        `column` is a covariate that is fixed within an episode, or a bandit's action. A column of many numbers is cut
        at its quartiles. `minus` is empty in the row of a value. The joint intervals of all values hold together, and
        so do those of all differences. `doubt` says why a row is in doubt, or has no interval. `p_differ` tests that
        the row's value or difference is the same in all subgroups that are not in doubt.
        """
        numbers = ("se", "ci_low", "ci_high", "joint_low", "joint_high", "p_differ")
        return pd.DataFrame(self._by(column)).astype(dict.fromkeys(numbers, float))

    @property
    def overlap(self) -> pd.DataFrame:
        """Whether the log holds what each policy does, for each action: in all rows, and where it is rarest.

        `where` describes some rows by their covariates. Of those `rows`, `taken` got the action, and the policy gives
        it to the share `wanted`. That is the `share` of all its decisions. If they are not `supported`, their value is
        an extrapolation.
        """
        return pd.DataFrame(
            overlap_rows({name: each.diagnostics for name, each in self.policies.items()}), columns=OVERLAP
        )

    def _by(self, column: str) -> list[dict[str, Any]]:
        if self.subgroups is None:
            raise PomlError("This result was stored without what subgroups need. Evaluate the log again.")
        column, policies = self.subgroups.column(column), {}
        for name in self.ranking:
            each = self[name]
            lacking = each.diagnostics.get("overlap", {}).get("subgroups", {}).get(column)
            # Each subgroup has its own check of overlap, so another's lack of it casts no doubt.
            codes = [warning.code for warning in each.warnings if warning.code != "missing_overlap"]
            doubt = f"warned of: {', '.join(codes)}" if codes else ""
            policies[name] = PolicyScores(self._scores(name), each.errors["po_dr"], each.by_action, doubt, lacking)
        policies[LOGGED] = PolicyScores(self._scores(LOGGED))
        return subgroup_table(self.subgroups, column, policies, self.settings["level"])

    def _scores(self, name: str, estimator: str = "po_dr") -> Scores:
        if name == LOGGED:
            return Scores(self.logged_returns, self.cluster)
        return self[name].scores_of(estimator, self.cluster)

    @cached_property
    def _joint_levels(self) -> dict[str, float]:
        family = [self._scores(name) for name in (*self.policies, LOGGED)]
        *own, logged = np.eye(len(family))
        contrasts = {"values": own, "logged": own - logged, "pairs": [a - b for a, b in itertools.combinations(own, 2)]}
        return {name: joint_level(family, np.array(each), self.settings["level"]) for name, each in contrasts.items()}

    def bounds(self, strength: float, first: str | None = None, second: str | float = 0.0) -> tuple[float, float]:
        """The interval of a value, or of a difference, under leftover confounding of a strength from 0 to 1."""
        require(0 <= strength < 1, f"The strength is {strength!r}; give a share from 0 to below 1, such as 0.02.")
        first = next(iter(self.policies)) if first is None else first
        interval, scale = self.difference(first, second).ci, _confounding_scale(self._fitted(first, second))
        if interval is None or scale is None:
            raise PomlError("This result was stored without what bounds need. Evaluate the log again.")
        return interval[0] - largest_bias(scale, strength), interval[1] + largest_bias(scale, strength)

    def confounding(self, policy: str | None = None) -> Difference | None:
        """Naive DR minus PO-DR; None without baselines."""
        each = self[policy]
        if "dr" not in each.scores:
            return None
        name = next(iter(self.policies)) if policy is None else policy
        found = Difference.of(self._scores(name, "dr") - self._scores(name), self.settings["level"])
        return replace(found, in_doubt=bool(each.warnings))

    def _fitted(self, first: str, second: str | float) -> list[Evaluation]:
        return [self[name] for name in (first, second) if isinstance(name, str) and name != LOGGED and first != second]

    def dose_response(self, doses: ArrayLike | None = None) -> pd.DataFrame:
        """A bandit's value at each dose, with a pointwise band, beside the naive one. By default over the logged range.

        A dose outside that range gets the value at the nearer end. A dose is `in_doubt` there, and wherever some kind
        of row never got one near it. If you asked for such a dose, you also get a warning.
        """
        if self.curve is None:
            raise PomlError("Only a bandit with action_kind=continuous has a dose–response curve.")
        grid = self.curve["doses"]
        wanted = np.atleast_1d(np.asarray(grid if doses is None else doses, float))
        if outside := [float(dose) for dose in wanted if not grid[0] <= dose <= grid[-1]]:
            message = f"The doses {outside} lie outside the logged {grid[0]:g} to {grid[-1]:g}. Nothing is known there."
            warnings.warn(message, stacklevel=2)
        lacks_overlap = doses_without_overlap(self.curve, wanted)
        if doses is not None and (lacking := [float(each) for each in wanted[lacks_overlap] if each not in outside]):
            message = f"Some or all kinds of row never got a dose near {lacking[:5]}. There the curve is a guess."
            warnings.warn(message, stacklevel=2)
        columns = {"dose": wanted}
        for key, prefix in (("po_dr", ""), ("dr", "naive_")):
            rows = [(each["value"], each["se"], *each["ci"]) for each in self.curve.get(key, ())]
            for name, values in zip(("value", "se", "ci_low", "ci_high"), zip(*rows, strict=True), strict=False):
                columns[prefix + name] = np.interp(wanted, grid, values)
        return pd.DataFrame(columns | {"in_doubt": lacks_overlap | np.isin(wanted, outside)})

    def to_frame(self) -> pd.DataFrame:
        """One row for each policy and estimator, best policy first."""
        rows = [(name, *pair) for name in self.ranking for pair in self[name].estimates.items()]
        return pd.DataFrame(
            [
                (policy, estimator, each.value, each.se, *(each.ci or (None, None)))
                for policy, estimator, each in [*rows, (LOGGED, "return", self.logged)]
            ],
            columns=["policy", "estimator", "value", "se", "ci_low", "ci_high"],
        )

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json. The top level repeats the first policy."""
        policies = {name: self._policy_dict(name) for name in self.policies}
        first = next(iter(policies.values()))
        return {
            "format": RESULT_FORMAT,
            **{key: first[key] for key in ("estimates", "truth", "warnings", "confounding", "tests", "diagnostics")},
            "seconds": self.seconds,
            "logged": self.logged.to_dict(),
            "ranking": self.ranking,
            "differences": [
                {"first": first, "second": second, **self._difference_dict(first, second)}
                for first, second in itertools.combinations(self.ranking, 2)
            ],
            "by": {name: self._by(name) for name in self.settings.get("by", ())},
            "settings": self.settings,
            "data": self.data,
            "policies": policies,
        } | ({} if self.curve is None else {"dose_response": self.curve})

    def plot(self) -> "Figure":
        """A matplotlib figure of the estimates and their intervals, or of the dose–response curve if there is one."""
        from poml.io import plots  # matplotlib is slow to import

        return (plots.dose_response_figure if self.curve else plots.estimates_figure)(self.to_dict())

    def __repr__(self) -> str:
        return as_text(self.to_dict())

    def _repr_html_(self) -> str:
        return as_html(self.to_dict())

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Writes the result, the scores and the bridges, for `Result.load`."""
        saved_results.save(Path(folder).expanduser(), self, overwrite)

    @classmethod
    def load(
        cls, folder: str | Path, network: Network | None = None, kernel: nn.Module | None = None, **parts: Any
    ) -> "Result":
        """From `save` or from a run. Bridges with your own modules need them again to be called: see `load_bridges`."""
        return cls(**saved_results.load(Path(folder).expanduser(), network=network, kernel=kernel, **parts))

    def _difference_dict(self, first: str, second: str | float) -> dict[str, Any]:
        return self.difference(first, second).to_dict() | self._bounds_dict(first, second)

    def _bounds_dict(self, first: str, second: str | float = 0.0) -> dict[str, Any]:
        strength = self.settings.get("leftover")
        return {} if strength is None else {"bounds": list(self.bounds(strength, first, second))}

    def _policy_dict(self, name: str) -> dict[str, Any]:
        each, confounding, null = self[name], self.confounding(name), self.settings["null_value"]
        tests = {"logged": self._difference_dict(name, LOGGED)}
        if null is not None:
            tests["null_value"] = self._difference_dict(name, null)
        return {
            "estimates": {key: estimate.to_dict() for key, estimate in each.estimates.items()},
            "truth": each.truth,
            "warnings": [asdict(warning) for warning in each.warnings],
            "confounding": confounding and confounding.to_dict(),
            "tests": tests,
            "diagnostics": each.diagnostics,
            "curves": each.curves,
            "weights": each.weights,
        } | self._bounds_dict(name)


def _confounding_scale(fitted: list[Evaluation]) -> float | None:
    """One unseen cause may push two estimates apart, so their scales add. Older results have none."""
    scales = [each.diagnostics.get("confounding_scale") for each in fitted]
    return None if None in scales else sum(scale or 0.0 for scale in scales)
