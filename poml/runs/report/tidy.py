"""Runs on disk -> one row for each run, policy and estimator. Configs are read as plain data, never built."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import yaml

from poml.estimation.results.result_file import read_result
from poml.legacy.results import is_of_earlier_solvers
from poml.runs.folder import CONFIG_FILE, LOG_HASH, Run, setting_of
from poml.runs.report.metrics import with_errors
from poml.runs.sweep import SOLVER_GROUPS, Sweep

SEEDS = ("seed", "data.seed")  # runs that differ only in these are repeats of one cell
FIELDS = [
    "run",
    "state",
    "policy",
    "estimator",
    "value",
    "se",
    "ci_low",
    "ci_high",
    "truth",
    "truth_se",
    "held_out_score",
    "held_out_score_se",
    "warnings",
    "error",
    "seconds",
    "curve_mse",
    "earlier_release",
    "logged",
    "level",
    "truth_id",
    "messages",
    "curve",
]
WORKED_OUT = ("gap", "width", "covered", "warned")  # by `with_errors`
NOT_IN_THE_CSV = ["truth_id", "messages", "curve"]
SOURCE = "source"  # the column that says which of several folders a run is from


@dataclass(frozen=True, eq=False)
class Runs:
    """The jobs of some folders."""

    table: pd.DataFrame  # all rows
    finished: pd.DataFrame  # those of the jobs with a result, `with_errors`
    varied: list[str]  # the columns of the settings that varied within a folder
    factors: list[str]  # the columns that tell the cells apart
    tally: Counter[str]  # the number of jobs in each state
    changed_files: list[str]  # that some finished jobs read with other contents than others did

    @classmethod
    def of(cls, sources: dict[str, Sweep]) -> "Runs":
        table, varied = _sweep_rows(sources)
        table = _with_best_truths(table)
        finished = with_errors(table[table["state"] == "finished"])
        factors = [SOURCE] * (len(sources) > 1) + [key for key in varied if key not in SEEDS]
        if finished["policy"].nunique() > 1:
            factors.append("policy")
        tally: Counter[str] = Counter()
        for sweep in sources.values():
            tally.update(sweep.tally())
        return cls(table, finished, varied, factors, tally, _changed_files(sources))

    @property
    def cautions(self) -> list[str]:
        cautions = []
        if self.tally.total() > self.tally["finished"]:
            cautions.append("Some jobs have no result. The means cover finished jobs only.")
        if self.finished["earlier_release"].nunique() > 1:
            cautions.append(
                "This sweep mixes releases: an earlier one fitted some jobs, with other solvers. report.csv marks them."
            )
        return cautions + [
            f"{name} changed between these jobs, so they may not compare." for name in self.changed_files
        ]


def _changed_files(sources: dict[str, Sweep]) -> list[str]:
    finished = [run for sweep in sources.values() for run in sweep.runs if run.state == "finished"]
    versions = Counter(name for name, _ in {pin for run in finished for pin in run.status.get("hashes", {}).items()})
    return sorted(name for name, count in versions.items() if count > 1 and name != LOG_HASH)


def _with_best_truths(table: pd.DataFrame) -> pd.DataFrame:
    """A job rolls out only as long as its own estimate needs. All jobs of one true value get the most precise."""
    best = table.dropna(subset="truth_id").sort_values("truth_se").drop_duplicates("truth_id").set_index("truth_id")
    columns = {name: table["truth_id"].map(best[name]).astype(float) for name in ("truth", "truth_se")}
    return table.assign(**{name: column.fillna(table[name].astype(float)) for name, column in columns.items()})


def is_of_the_solver(key: str) -> bool:
    return key.partition(".")[0] in SOLVER_GROUPS


def setting_text(value: object, digits: int = 10) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def result_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "policy": name,
            "estimator": key,
            "value": estimate["value"],
            "se": estimate.get("se"),
            **dict(zip(("ci_low", "ci_high"), estimate.get("ci", (None, None)), strict=True)),
            "truth": each["truth"] and each["truth"]["value"],
            "truth_se": each["truth"] and each["truth"]["se"],
            "truth_id": each["truth"] and each["truth"].get("id"),
            "level": result["settings"]["level"],
            "held_out_score_se": each["diagnostics"]["held_out_score_se"],
            "held_out_score": each["diagnostics"]["held_out_score"],
            "warnings": " ".join(warning["code"] for warning in each["warnings"]),
            "seconds": result["seconds"]["fit"],
            "curve_mse": _curve_error(result.get("dose_response"), key),
            "earlier_release": is_of_earlier_solvers(each["diagnostics"]),
            "logged": result["logged"]["value"],
            "messages": {warning["code"]: warning["message"] for warning in each["warnings"]},
            "curve": _training_curve(each["curves"], key),
        }
        for name, each in result["policies"].items()
        for key, estimate in each["estimates"].items()
    ]


def _training_curve(curves: dict[str, Any], estimator: str) -> list[tuple[int, float]]:
    """Its steps and values; none where nothing trained."""
    if curves["axis"] != "training step" or estimator not in curves["estimates"]:
        return []
    return list(zip(curves["steps"], curves["estimates"][estimator], strict=True))


def _curve_error(curve: dict[str, Any] | None, estimator: str) -> float | None:
    """The mean squared error of a dose–response curve, at the doses where the truth is known."""
    if not (curve and curve["truth"] and estimator in curve):
        return None
    found = np.interp(curve["truth"]["doses"], curve["doses"], [each["value"] for each in curve[estimator]])
    return float(np.mean((found - curve["truth"]["values"]) ** 2))


def _sweep_rows(sources: dict[str, Sweep]) -> tuple[pd.DataFrame, list[str]]:
    """The rows of some folders by name, and the columns of the settings that varied within any of them.

    A job with no result has one row. Several folders also get the column `SOURCE`.
    """
    varied = dict.fromkeys(key for sweep in sources.values() for key in _varied(sweep))
    columns = {key: f"config.{key}" if key in (*FIELDS, SOURCE, *WORKED_OUT) else key for key in varied}
    rows = []
    for name, sweep in sources.items():
        for run in sweep.runs:
            settings = _settings(run)
            shared = {SOURCE: name, "run": run.path.relative_to(sweep.path).as_posix(), "state": run.state}
            shared |= {column: str(settings.get(key)) for key, column in columns.items()}
            if run.state == "finished":
                rows += [shared | row for row in result_rows(read_result(run.path))]
            else:
                rows.append(shared | {"error": run.status.get("error", "it was stopped, or is still running")})
    first = [SOURCE, *FIELDS[:2]] if len(sources) > 1 else FIELDS[:2]
    table = pd.DataFrame(rows, columns=[*first, *columns.values(), *FIELDS[2:]])
    for column in [*columns.values(), "truth"]:
        numbers = pd.to_numeric(table[column], errors="coerce")
        table[column] = numbers if column == "truth" or numbers.notna().all() else table[column]
    return table, list(columns.values())


def differences(sources: dict[str, Sweep]) -> dict[str, list[str]]:
    """The settings that all folders hold fixed, but at different values; with each folder's value."""
    configs = [[_headline_settings(run) | _flat(_config(run)) for run in sweep.runs] for sweep in sources.values()]
    found = {}
    for key in configs[0][0]:
        values = [{str(config[key]) for config in own if key in config} for own in configs]
        if all(len(own) == 1 for own in values) and len(set.union(*values)) > 1:
            found[key] = [own.pop() for own in values]
    if "solver" in found:  # they do not read the same keys
        return {key: values for key, values in found.items() if not (is_of_the_solver(key) and "." in key)}
    return found


def _headline_settings(run: Run) -> dict[str, Any]:
    """From the result, which a folder that was saved from Python has too."""
    if run.state != "finished":
        return {}
    settings = read_result(run.path)["settings"]
    return {key: settings.get(key) for key in ("solver", "gamma", "horizon", "folds")}


def _varied(sweep: Sweep) -> list[str]:
    """As the sweep was typed. In any other folder, the settings in which its runs differ."""
    if sweep.exists:
        return sweep.plan["varied"]
    configs = [_flat(_config(run)) for run in sweep.runs]
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({str(config.get(key)) for config in configs}) > 1]


def _settings(run: Run) -> dict[str, Any]:
    """Each key's value as it was typed, or else as the config has it. A group that was left alone goes by its name."""
    config = _config(run)
    groups = {key: own.get("name", "default") for key, own in config.items() if isinstance(own, dict)}
    return groups | _flat(config) | _overrides(run)


def _overrides(run: Run) -> dict[str, str]:
    """Without the quotes and the backslashes that Hydra's grammar needs."""
    values = {}
    for key, _, value in (override.partition("=") for override in run.status.get("overrides", [])):
        if quoted := re.fullmatch(r"(['\"])(.*)\1", value, re.DOTALL):
            values[setting_of(key)] = quoted[2].replace("\\" + quoted[1], quoted[1])
        else:
            values[setting_of(key)] = re.sub(r"\\([\\()\[\]{}:=, \t])", r"\1", value)
    return values


def _config(run: Run) -> dict[str, Any]:
    path = run.path / CONFIG_FILE
    config: dict[str, Any] = yaml.safe_load(path.read_bytes()) if path.exists() else {}
    return config


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
