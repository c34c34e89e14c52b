"""What an evaluation found, and its folder."""

import itertools
import math
import warnings
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from numpy.typing import ArrayLike
from torch import nn

from poml.data.episodes import Array
from poml.errors import PomlError, require
from poml.estimation import saved_bridges
from poml.estimation.diagnostics import ResultWarning
from poml.estimation.inference import Difference, Estimate, largest_bias, robustness_value
from poml.estimation.saved_bridges import Bridges
from poml.io.ownership import require_replaceable
from poml.io.storage import check_format, read_json, write_atomically, write_json
from poml.io.summary import RESULT_FILE, RESULT_FORMAT, as_html, as_text
from poml.networks import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORES_FILE = "scores.parquet"
SCORES_FORMAT = 2  # format 1 has no clusters
LOGGED = "logged"  # stands for the logged policy wherever a policy is named


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One target policy."""

    estimates: dict[str, Estimate]
    warnings: list[ResultWarning]
    diagnostics: dict[str, Any]
    curves: dict[str, Any]
    weights: dict[str, list[float]]  # a histogram of b_W
    scores: dict[str, Array]  # per episode, for the estimators that have an interval
    bridges: Bridges
    truth: dict[str, float] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `evaluate` found. Print it for the tables and warnings.

    `estimates["po_dr"]` is the estimate to quote, and `warnings` says when not to. With several policies,
    `result[name]` has each one's, and `ranking` and `difference` compare them.
    """

    policies: dict[str, Evaluation]
    episodes: Array  # their labels, in the order of the scores
    logged_returns: Array
    settings: dict[str, Any]
    data: dict[str, Any]
    seconds: dict[str, float] = field(default_factory=dict)
    cluster: Array | None = None  # the number of each episode's
    curve: dict[str, Any] | None = None  # of a bandit with doses: see `dose_response`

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
        return Estimate.of(self.logged_returns, self.settings["level"], cluster=self.cluster)

    @property
    def ranking(self) -> list[str]:
        """Best first, by PO-DR."""
        return sorted(self.policies, key=lambda name: -self[name].estimates["po_dr"].value)

    def difference(self, first: str, second: str | float = LOGGED) -> Difference:
        """PO-DR of a policy minus that of another, the logged return or a number; paired by episode."""
        sides = [
            self.logged_returns if name == LOGGED else self[name].scores["po_dr"] if isinstance(name, str) else name
            for name in (first, second)
        ]
        fitted = self._fitted(first, second)
        bridge_se = math.hypot(*(each.estimates["po_dr"].bridge_se for each in fitted))
        found = Difference.of(sides[0] - sides[1], self.settings["level"], bridge_se, self.cluster)  # type: ignore[arg-type]
        scale = _confounding_scale(fitted)
        robustness = None if scale is None else robustness_value(scale, found.value)
        return replace(found, robustness=robustness, in_doubt=any(each.warnings for each in fitted))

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
        bridge_se = math.hypot(*(each.estimates[key].bridge_se for key in ("dr", "po_dr")))
        found = Difference.of(each.scores["dr"] - each.scores["po_dr"], self.settings["level"], bridge_se, self.cluster)
        return replace(found, in_doubt=bool(each.warnings))

    def _fitted(self, first: str, second: str | float) -> list[Evaluation]:
        return [self[name] for name in (first, second) if isinstance(name, str) and name != LOGGED and first != second]

    def dose_response(self, doses: ArrayLike | None = None) -> pd.DataFrame:
        """A bandit's value at each dose, with a pointwise band, beside the naive one. By default over the logged range.

        A dose outside that range gets the value at the nearer end, and a warning.
        """
        if self.curve is None:
            raise PomlError("Only a bandit with action_kind=continuous has a dose–response curve.")
        grid = self.curve["doses"]
        wanted = np.atleast_1d(np.asarray(grid if doses is None else doses, float))
        if outside := [float(dose) for dose in wanted if not grid[0] <= dose <= grid[-1]]:
            message = f"The doses {outside} lie outside the logged {grid[0]:g} to {grid[-1]:g}. Nothing is known there."
            warnings.warn(message, stacklevel=2)
        columns = {"dose": wanted}
        for key, prefix in (("po_dr", ""), ("dr", "naive_")):
            rows = [(each["value"], each["se"], *each["ci"]) for each in self.curve.get(key, ())]
            for name, values in zip(("value", "se", "ci_low", "ci_high"), zip(*rows, strict=True), strict=False):
                columns[prefix + name] = np.interp(wanted, grid, values)
        return pd.DataFrame(columns)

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
        folder = Path(folder).expanduser()
        require_replaceable(folder / name for name in (RESULT_FILE, SCORES_FILE, saved_bridges.FILE))
        require(
            overwrite or not (folder / RESULT_FILE).exists(),
            f"{folder} already holds a result. Choose another folder, or pass overwrite=True.",
        )
        columns = {"episode": [str(name) for name in self.episodes], LOGGED: self.logged_returns}
        columns |= {f"{name}/{key}": scores for name in self.policies for key, scores in self[name].scores.items()}
        columns |= {} if self.cluster is None else {"cluster": self.cluster}
        stream = pa.BufferOutputStream()
        pyarrow.parquet.write_table(pa.table(columns, metadata={"format": str(SCORES_FORMAT)}), stream)
        write_atomically(folder / SCORES_FILE, stream.getvalue().to_pybytes())
        saved_bridges.save_bridges(folder / saved_bridges.FILE, {name: self[name].bridges for name in self.policies})
        write_json(folder / RESULT_FILE, self.to_dict())  # last, as it marks the folder as whole

    @classmethod
    def load(cls, folder: str | Path, network: Network | None = None, kernel: nn.Module | None = None) -> "Result":
        """From `save` or from a run. Bridges with your own network or kernel need it again to be called."""
        folder = Path(folder).expanduser()
        stored = read_json(folder / RESULT_FILE, RESULT_FORMAT)
        try:
            table = pyarrow.parquet.read_table(folder / SCORES_FILE)
        except (OSError, pa.ArrowException) as error:
            raise PomlError(f"{folder / SCORES_FILE} cannot be read ({error}). Copy the whole folder.") from error
        check_format(folder / SCORES_FILE, (table.schema.metadata or {}).get(b"format", b"").decode(), SCORES_FORMAT)
        bridges, policies = saved_bridges.load_bridges(folder, network, kernel), {}
        for name, each in stored["policies"].items():
            estimates = {
                key: Estimate(
                    found["value"],
                    found.get("se"),
                    found.get("ci") and tuple(found["ci"]),
                    bridge_se=found.get("bridge_se", 0.0),
                )
                for key, found in each["estimates"].items()
            }
            policies[name] = Evaluation(
                estimates=estimates,
                warnings=[ResultWarning(warning["code"], warning["message"]) for warning in each["warnings"]],
                scores={key: table[f"{name}/{key}"].to_numpy() for key in estimates if estimates[key].ci},
                bridges=bridges[name],
                **{key: each[key] for key in ("diagnostics", "curves", "weights", "truth")},
            )
        episodes, logged = (table[name].to_numpy() for name in ("episode", LOGGED))
        cluster = table["cluster"].to_numpy() if "cluster" in table.column_names else None
        return cls(
            policies,
            episodes,
            logged,
            stored["settings"],
            stored["data"],
            stored["seconds"],
            cluster,
            stored.get("dose_response"),
        )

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
