"""Runs on disk -> one row for each run, policy and estimator. Configs are read as plain data, never built."""

import re
from typing import Any

import numpy as np
import pandas as pd
import yaml

from poml.io.storage import read_json
from poml.io.summary import RESULT_FILE, RESULT_FORMAT
from poml.runs.folder import CONFIG_FILE, Run, Sweep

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
]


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
            "earlier_release": "gradient_left" not in each["diagnostics"],
            "logged": result["logged"]["value"],
            "messages": {warning["code"]: warning["message"] for warning in each["warnings"]},
        }
        for name, each in result["policies"].items()
        for key, estimate in each["estimates"].items()
    ]


def _curve_error(curve: dict[str, Any] | None, estimator: str) -> float | None:
    """The mean squared error of a dose–response curve, at the doses where the truth is known."""
    if not (curve and curve["truth"] and estimator in curve):
        return None
    found = np.interp(curve["truth"]["doses"], curve["doses"], [each["value"] for each in curve[estimator]])
    return float(np.mean((found - curve["truth"]["values"]) ** 2))


def sweep_rows(sweep: Sweep) -> tuple[pd.DataFrame, list[str]]:
    """The rows, and the columns of the settings that varied. A job with no result has one row."""
    runs = sweep.runs
    settings = [_overrides(run) if sweep.exists else _flat(_config(run)) for run in runs]
    keys = sweep.plan["varied"] if sweep.exists else list(dict.fromkeys(key for each in settings for key in each))
    varied = [key for key in keys if sweep.exists or len({str(each.get(key)) for each in settings}) > 1]
    columns = {key: f"config.{key}" if key in FIELDS else key for key in varied}
    rows = []
    for run, own in zip(runs, settings, strict=True):
        shared = {"run": run.path.relative_to(sweep.path).as_posix(), "state": run.state}
        shared |= {column: str(own.get(key)) for key, column in columns.items()}
        if run.state == "finished":
            rows += [shared | row for row in result_rows(read_json(run.path / RESULT_FILE, RESULT_FORMAT))]
        else:
            rows.append(shared | {"error": run.status.get("error", "it was stopped, or is still running")})
    table = pd.DataFrame(rows, columns=[*FIELDS[:2], *columns.values(), *FIELDS[2:]])
    for column in [*columns.values(), "truth"]:
        numbers = pd.to_numeric(table[column], errors="coerce")
        table[column] = numbers if column == "truth" or numbers.notna().all() else table[column]
    return table, list(columns.values())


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
        key.lstrip("+~"): quoted.sub(lambda found: found[2].replace("\\" + found[1], found[1]), value)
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
