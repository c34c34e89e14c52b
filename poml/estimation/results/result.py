"""The result of an evaluation: every policy's estimates, and the comparisons that are made from their scores."""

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
from poml.estimation.inference.joint import joint_level
from poml.estimation.inference.scores import Scores, Slack
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.results import saved_results
from poml.estimation.results.evaluation import Evaluation
from poml.estimation.results.saved_results import LOGGED
from poml.estimation.results.subgroup_table import INTERVAL_COLUMNS, PolicyScores, subgroup_table
from poml.io.overlap import doses_without_overlap, overlap_rows
from poml.io.summary import RESULT_FORMAT, as_html, as_text
from poml.networks import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["LOGGED", "Result"]

OVERLAP_COLUMNS = ["policy", "action", "where", "rows", "taken", "wanted", "share", "supported"]
NAMED_DOSES = 5  # the most that a warning lists


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `evaluate` found. Print it for the tables and warnings.

    `estimates["po_dr"]` is the estimate to quote, and `warnings` says when not to. With several policies,
    `result[name]` has each one's, and `ranking` and `difference` compare them.
    """

    policies: dict[str, Evaluation]  # each target policy's estimates, warnings, diagnostics and bridges, by its name
    episodes: Array  # [episodes]: the episodes' labels, in the order that all scores have
    logged_returns: Array  # [episodes]: the logged policy's scores, whose mean is its value
    settings: dict[str, Any]  # the settings of the evaluation, as they were given
    data: dict[str, Any]  # how many episodes, transitions and rows were used, with notes on the log
    seconds: dict[str, float] = field(default_factory=dict)  # how long each stage took
    cluster: Array | None = None  # [episodes]: the number of each episode's cluster, or None if the log has none
    curve: dict[str, Any] | None = None  # the dose–response curve of a bandit with doses. Read it with `dose_response`
    subgroups: Subgroups | None = None  # the columns that `by` may take, and each episode's subgroup in them

    def __getitem__(self, policy: str | None) -> Evaluation:
        """A policy's evaluation, by its name. None stands for the first policy."""
        return self.policies[self._name_of(policy)]

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The first policy's estimates, by estimator."""
        return self[None].estimates

    @property
    def warnings(self) -> list[ResultWarning]:
        """The first policy's warnings."""
        return self[None].warnings

    @property
    def logged(self) -> Estimate:
        """The logged policy's own return."""
        return Estimate.of(self._scores(LOGGED), self.settings["level"])

    @property
    def ranking(self) -> list[str]:
        """The policies' names, from the highest PO-DR to the lowest."""
        return sorted(self.policies, key=lambda name: -self[name].estimates["po_dr"].value)

    def difference(self, first: str, second: str | float = LOGGED) -> Difference:
        """PO-DR of a policy minus that of another, the logged return or a number; paired by episode.

        Its `joint_ci` holds together with those of all pairs of policies, or of all policies against `second`.
        """
        if LOGGED in (first, second):
            family = "logged"
        elif isinstance(second, str):
            family = "pairs"
        else:
            family = "values"
        subtracted = self._scores(second) if isinstance(second, str) else second
        scores = self._scores(first) - subtracted
        if first == second:
            scores = replace(scores, slack=Slack())
        difference = Difference.of(scores, self.settings["level"], self._joint_levels[family])

        evaluations = self._evaluations_behind(first, second)
        difference = replace(difference, in_doubt=any(evaluation.warnings for evaluation in evaluations))
        scale = _confounding_scale(evaluations)
        if scale is None or difference.ci is None:
            return difference
        low, high = difference.ci
        distance_from_zero = max(low, -high, 0.0)
        return replace(
            difference,
            robustness=robustness_value(scale, difference.value),
            interval_robustness=robustness_value(scale, distance_from_zero),
        )

    def by(self, column: str) -> pd.DataFrame:
        """Each policy's value and each difference in each subgroup, one a row.

        `column` is a covariate that is fixed within an episode, or a bandit's action. A column of many numbers is cut
        at its quartiles. `minus` is empty in the row of a value. The joint intervals of all values hold together, and
        so do those of all differences. `doubt` says why a row is in doubt, or has no interval. `p_differ` tests that
        the row's value or difference is the same in all subgroups that are not in doubt.
        """
        table = pd.DataFrame(self._subgroup_rows(column))
        return table.astype(dict.fromkeys((*INTERVAL_COLUMNS, "p_differ"), float))  # None becomes NaN

    @property
    def overlap(self) -> pd.DataFrame:
        """Whether the log holds what each policy does, for each action: in all rows, and where it is rarest.

        `where` describes some rows by their covariates. Of those `rows`, `taken` got the action, and the policy gives
        it to the share `wanted`. That is the `share` of all its decisions. If they are not `supported`, their value is
        an extrapolation.
        """
        diagnostics = {name: evaluation.diagnostics for name, evaluation in self.policies.items()}
        return pd.DataFrame(overlap_rows(diagnostics), columns=OVERLAP_COLUMNS)

    def bounds(self, strength: float, first: str | None = None, second: str | float = 0.0) -> tuple[float, float]:
        """The interval of a value, or of a difference, under leftover confounding of a strength from 0 to 1."""
        require(0 <= strength < 1, f"The strength is {strength!r}; give a share from 0 to below 1, such as 0.02.")
        if first is None:
            first = self._name_of(None)
        interval = self.difference(first, second).ci
        scale = _confounding_scale(self._evaluations_behind(first, second))
        if interval is None or scale is None:
            raise PomlError("This result was stored without what bounds need. Evaluate the log again.")
        bias = largest_bias(scale, strength)
        return interval[0] - bias, interval[1] + bias

    def confounding(self, policy: str | None = None) -> Difference | None:
        """Naive DR minus PO-DR, which estimates the bias from hidden confounding. It is None without baselines."""
        name = self._name_of(policy)
        if "dr" not in self[name].scores:
            return None
        difference = Difference.of(self._scores(name, "dr") - self._scores(name), self.settings["level"])
        return replace(difference, in_doubt=bool(self[name].warnings))

    def dose_response(self, doses: ArrayLike | None = None) -> pd.DataFrame:
        """A bandit's value at each dose, with a pointwise band, beside the naive one. By default over the logged range.

        A dose outside that range gets the value at the nearer end. A dose is `in_doubt` there, and wherever some kind
        of row never got one near it. If you asked for such a dose, you also get a warning.
        """
        if self.curve is None:
            raise PomlError("Only a bandit with action_kind=continuous has a dose–response curve.")
        grid = self.curve["doses"]
        wanted = np.atleast_1d(np.asarray(grid if doses is None else doses, float))
        outside = [float(dose) for dose in wanted if not grid[0] <= dose <= grid[-1]]
        if outside:
            message = f"The doses {outside} lie outside the logged {grid[0]:g} to {grid[-1]:g}. Nothing is known there."
            warnings.warn(message, stacklevel=2)

        lacks_overlap = doses_without_overlap(self.curve, wanted)
        unsupported = [float(dose) for dose in wanted[lacks_overlap] if dose not in outside][:NAMED_DOSES]
        if doses is not None and unsupported:
            message = f"Some or all kinds of row never got a dose near {unsupported}. There the curve is a guess."
            warnings.warn(message, stacklevel=2)

        columns = {"dose": wanted}
        for estimator, prefix in (("po_dr", ""), ("dr", "naive_")):
            points = self.curve.get(estimator)
            if points:
                columns[f"{prefix}value"] = np.interp(wanted, grid, [point["value"] for point in points])
                columns[f"{prefix}se"] = np.interp(wanted, grid, [point["se"] for point in points])
                columns[f"{prefix}ci_low"] = np.interp(wanted, grid, [point["ci"][0] for point in points])
                columns[f"{prefix}ci_high"] = np.interp(wanted, grid, [point["ci"][1] for point in points])
        columns["in_doubt"] = lacks_overlap | np.isin(wanted, outside)
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """One row for each policy and estimator, best policy first."""
        rows = []
        for name in self.ranking:
            for estimator, estimate in self[name].estimates.items():
                rows.append(_frame_row(name, estimator, estimate))
        rows.append(_frame_row(LOGGED, "return", self.logged))
        return pd.DataFrame(rows, columns=["policy", "estimator", "value", "se", "ci_low", "ci_high"])

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json. The top level repeats the first policy."""
        policies = {name: self._policy_dict(name) for name in self.policies}
        first_policy = policies[self._name_of(None)]
        repeated = ("estimates", "truth", "warnings", "confounding", "tests", "diagnostics")
        content = {
            "format": RESULT_FORMAT,
            **{key: first_policy[key] for key in repeated},
            "seconds": self.seconds,
            "logged": self.logged.to_dict(),
            "ranking": self.ranking,
            "differences": [
                {"first": first, "second": second, **self._difference_dict(first, second)}
                for first, second in itertools.combinations(self.ranking, 2)
            ],
            "by": {column: self._subgroup_rows(column) for column in self.settings["by"]},
            "settings": self.settings,
            "data": self.data,
            "policies": policies,
        }
        if self.curve is not None:
            content["dose_response"] = self.curve
        return content

    def plot(self) -> "Figure":
        """A matplotlib figure of the estimates and their intervals, or of the dose–response curve if there is one."""
        from poml.io import plots  # matplotlib is slow to import

        if self.curve:
            return plots.dose_response_figure(self.to_dict())
        return plots.estimates_figure(self.to_dict())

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
        """Reads the folder of `save` or of a run. To call bridges with your own modules, see `load_bridges`."""
        return cls(**saved_results.load(Path(folder).expanduser(), network=network, kernel=kernel, **parts))

    def _name_of(self, policy: str | None) -> str:
        """A target policy's name, checked. None stands for the first policy."""
        if policy is None:
            return next(iter(self.policies))
        require(policy in self.policies, f"There is no policy {policy!r}; there are {list(self.policies)}.")
        return policy

    def _scores(self, name: str, estimator: str = "po_dr") -> Scores:
        """The scores of a target policy, or of the logged one."""
        if name == LOGGED:
            return Scores(self.logged_returns, self.cluster, refits=self[None].refits(LOGGED))
        return self[name].scores_of(estimator, self.cluster)

    def _evaluations_behind(self, first: str, second: str | float) -> list[Evaluation]:
        """The fitted policies that a difference rests on. A policy minus itself is exactly 0, and rests on none."""
        if first == second:
            return []
        return [self[name] for name in (first, second) if isinstance(name, str) and name != LOGGED]

    @cached_property
    def _joint_levels(self) -> dict[str, float]:
        """For each family of comparisons, the level at which all of its intervals hold together."""
        scores = [self._scores(name) for name in (*self.policies, LOGGED)]
        unit_vectors = np.eye(len(scores))
        targets = unit_vectors[:-1]
        logged = unit_vectors[-1]
        families = {
            "values": targets,
            "logged": targets - logged,
            "pairs": np.array([first - second for first, second in itertools.combinations(targets, 2)]),
        }
        level = self.settings["level"]
        return {family: joint_level(scores, contrasts, level) for family, contrasts in families.items()}

    def _subgroup_rows(self, column: str) -> list[dict[str, Any]]:
        """The rows of `by`, as result.json holds them."""
        if self.subgroups is None:
            raise PomlError("This result was stored without what subgroups need. Evaluate the log again.")
        column = self.subgroups.column(column)
        policies = {}
        for name in self.ranking:
            evaluation = self[name]
            # Each subgroup has its own check of overlap, so another's lack of it casts no doubt.
            codes = [warning.code for warning in evaluation.warnings if warning.code != "missing_overlap"]
            policies[name] = PolicyScores(
                scores=replace(self._scores(name), slack=evaluation.slack(without="overlap"), refits=None),
                errors=evaluation.errors["po_dr"],
                by_action=evaluation.by_action,
                doubt=f"warned of: {', '.join(codes)}" if codes else "",
                lacking=evaluation.diagnostics["overlap"]["subgroups"].get(column),
                unsupported=evaluation.diagnostics["overlap"]["subgroup_shares"].get(column),
                possible=evaluation.diagnostics["possible_range"],
            )
        policies[LOGGED] = PolicyScores(Scores(self.logged_returns, self.cluster))
        return subgroup_table(self.subgroups, column, policies, self.settings["level"])

    def _policy_dict(self, name: str) -> dict[str, Any]:
        """One policy's entry in result.json."""
        evaluation = self[name]
        confounding = self.confounding(name)
        tests = {"logged": self._difference_dict(name, LOGGED)}
        if self.settings["null_value"] is not None:
            tests["null_value"] = self._difference_dict(name, self.settings["null_value"])
        return {
            "estimates": {estimator: estimate.to_dict() for estimator, estimate in evaluation.estimates.items()},
            "truth": evaluation.truth,
            "warnings": [asdict(warning) for warning in evaluation.warnings],
            "confounding": confounding.to_dict() if confounding else None,
            "tests": tests,
            "diagnostics": evaluation.diagnostics,
            "curves": evaluation.curves,
            "weights": evaluation.weights,
            **self._bounds_dict(name),
        }

    def _difference_dict(self, first: str, second: str | float) -> dict[str, Any]:
        return self.difference(first, second).to_dict() | self._bounds_dict(first, second)

    def _bounds_dict(self, first: str, second: str | float = 0.0) -> dict[str, Any]:
        """The entry "bounds", if the setting `leftover` asks for it."""
        strength = self.settings["leftover"]
        if strength is None:
            return {}
        return {"bounds": list(self.bounds(strength, first, second))}


def _frame_row(policy: str, estimator: str, estimate: Estimate) -> tuple[Any, ...]:
    low, high = estimate.ci or (None, None)
    return policy, estimator, estimate.value, estimate.se, low, high


def _confounding_scale(evaluations: list[Evaluation]) -> float | None:
    """The scale of `largest_bias` for a difference, or None if the result was stored without one.

    One unseen cause may push two estimates apart, so their scales add.
    """
    scales = [evaluation.diagnostics["confounding_scale"] for evaluation in evaluations]
    if None in scales:
        return None
    return sum(scale or 0.0 for scale in scales)
