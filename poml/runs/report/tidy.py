"""Runs on disk -> one row for each run, policy and estimator. Configs are read as plain data, never built."""

import re
from typing import Any

import numpy as np
import pandas as pd
import yaml

from poml.io.storage import read_json
from poml.io.summary import RESULT_FILE, RESULT_FORMAT
from poml.legacy.results import is_of_earlier_solvers
from poml.runs.folder import CONFIG_FILE, Run, setting_of
from poml.runs.sweep import Sweep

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
    "held_out_score",
    "warnings",
    "error",
    "seconds",
    "curve_mse",
    "earlier_release",
    "logged",
    "messages",
    "curve",
]
NOT_IN_THE_CSV = ["messages", "curve"]
OF_THE_SOLVER = ("solver.", "network.", "kernel.", "trainer.", "optimizer.", "scheduler.")
SOURCE = "source"  # the column that says which of several folders a run is from


def result_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "policy": name,
            "estimator": key,
            "value": estimate["value"],
            "se": estimate.get("se"),
            **dict(zip(("ci_low", "ci_high"), estimate.get("ci", (None, None)), strict=True)),
            "truth": each["truth"] and each["truth"]["value"],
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


def sweep_rows(sources: dict[str, Sweep]) -> tuple[pd.DataFrame, list[str]]:
    """The rows of some folders by name, and the columns of the settings that varied within any of them.

    A job with no result has one row. Several folders also get the column `SOURCE`.
    """
    varied = dict.fromkeys(key for sweep in sources.values() for key in _varied(sweep))
    columns = {key: f"config.{key}" if key in (*FIELDS, SOURCE) else key for key in varied}
    rows = []
    for name, sweep in sources.items():
        for run in sweep.runs:
            settings = _settings(run)
            shared = {SOURCE: name, "run": run.path.relative_to(sweep.path).as_posix(), "state": run.state}
            shared |= {column: str(settings.get(key)) for key, column in columns.items()}
            if run.state == "finished":
                rows += [shared | row for row in result_rows(read_json(run.path / RESULT_FILE, RESULT_FORMAT))]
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
        return {key: values for key, values in found.items() if not key.startswith(OF_THE_SOLVER)}
    return found


def _headline_settings(run: Run) -> dict[str, Any]:
    """From the result, which a folder that was saved from Python has too."""
    if run.state != "finished":
        return {}
    settings = read_json(run.path / RESULT_FILE, RESULT_FORMAT)["settings"]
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


def cell_statistics(finished: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """For each cell and estimator: means over its runs with their standard errors, and coverage."""
    error = finished["value"] / finished["truth"].replace(0, np.nan) - 1
    covered = (finished["ci_low"] <= finished["truth"]) & (finished["truth"] <= finished["ci_high"])
    measures = finished.assign(
        bias=error,
        mse=error**2,
        covered=covered.astype(float).where(finished["ci_low"].notna() & finished["truth"].notna()),
        warned=finished["warnings"] != "",
    ).groupby([*factors, "estimator"], sort=False, dropna=False)
    spread = measures[["value", "bias", "mse", "held_out_score"]].sem().add_suffix("_se")
    means = measures[["value", "se", "truth", "bias", "mse", "held_out_score", "covered", "warned"]].mean()
    cells = means.join(spread).assign(runs=measures.size()).reset_index()
    return cells.sort_values(factors, kind="stable") if factors else cells


def trust_statistics(finished: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """For each cell, how PO-DR's intervals and warnings did, in the value's own units."""
    runs = finished.assign(gap=finished["value"] - finished["truth"], warned=finished["warnings"] != "", all="")
    runs = runs.assign(
        curve_mse=runs["curve_mse"].astype(float),
        square=runs["gap"] ** 2,
        covered=(runs["ci_low"] <= runs["truth"]) & (runs["truth"] <= runs["ci_high"]),
        half_width=(runs["ci_high"] - runs["ci_low"]) / 2,
    )
    runs["unwarned_miss"] = ~runs["covered"] & ~runs["warned"]
    own, naive = (runs[runs["estimator"] == name].groupby(factors or ["all"], dropna=False) for name in ("po_dr", "dr"))
    cells = own[["gap", "covered", "warned", "unwarned_miss", "seconds"]].mean()
    errors = {"rmse": own["square"].mean() ** 0.5, "naive_rmse": naive["square"].mean() ** 0.5}
    errors["curve_mse"] = own["curve_mse"].median()
    return cells.assign(runs=own.size(), half_width=own["half_width"].median(), **errors).reset_index()


def _overrides(run: Run) -> dict[str, str]:
    pairs = (override.partition("=") for override in run.status.get("overrides", []))
    quoted = re.compile(r"^(['\"])(.*)\1$", re.DOTALL)
    return {
        setting_of(key): quoted.sub(lambda found: found[2].replace("\\" + found[1], found[1]), value)
        for key, _, value in pairs
    }


def _config(run: Run) -> dict[str, Any]:
    path = run.path / CONFIG_FILE
    config: dict[str, Any] = yaml.safe_load(path.read_bytes()) if path.exists() else {}
    return config


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
