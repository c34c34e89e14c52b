"""A result's folder: result.json, the scores as Parquet, and the bridges. Loading runs no code.

scores.parquet has a row for each episode, and these columns:

    episode                 its label
    logged                  the logged policy's score
    <policy>/<estimator>    the score of each estimator that has an interval
    <policy>/given <k>      in a bandit, the score behind the value among those who got action k
    cluster                 the number of its cluster, if there are clusters
    weight, by <column>     its share of the population, and its subgroup by each column

Its metadata hold the format, the estimates' vectors of errors, and the names of the subgroups.
"""

import base64
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from poml.data.episodes import Array
from poml.errors import PomlError, require
from poml.estimation.checks.warnings import ResultWarning
from poml.estimation.inference.estimates import Estimate
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.results import saved_bridges
from poml.estimation.results.evaluation import Evaluation
from poml.estimation.results.result_file import read_result
from poml.estimation.results.saved_bridges import Bridges
from poml.io.ownership import require_replaceable
from poml.io.storage import as_json, check_format, write_together
from poml.io.summary import RESULT_FILE
from poml.legacy.results import as_current_errors

if TYPE_CHECKING:
    from poml.estimation.results.result import Result

SCORES_FILE = "scores.parquet"
SCORES_FORMAT = 3  # poml/legacy/results.py lists the earlier ones
LOGGED = "logged"  # stands for the logged policy wherever a policy is named
STORED_FLOAT = "<f8"  # little-endian float64, whatever the machine


def save(folder: Path, result: "Result", overwrite: bool, beside: dict[str, bytes] | None = None) -> None:
    """Writes all of a result's files, or none. `beside` has the contents of further files that belong to it."""
    require(not folder.is_file(), f"{folder} is a file, and a result needs a folder. Choose another place.")
    require_replaceable(folder / name for name in (RESULT_FILE, SCORES_FILE, saved_bridges.FILE))
    require(
        overwrite or not (folder / RESULT_FILE).exists(),
        f"{folder} already holds a result. Choose another folder, or pass overwrite=True.",
    )
    bridges = {name: evaluation.bridges for name, evaluation in result.policies.items()}
    files: dict[str, bytes | str] = {
        **(beside or {}),
        SCORES_FILE: _scores_file(result),
        saved_bridges.FILE: saved_bridges.contents(bridges),
        RESULT_FILE: as_json(result.to_dict()),  # last, as it marks the folder as whole
    }
    write_together(folder, files)


def _scores_file(result: "Result") -> bytes:
    """The contents of scores.parquet."""
    columns = {"episode": [str(name) for name in result.episodes], LOGGED: result.logged_returns}
    errors = {}
    for name, evaluation in result.policies.items():
        for estimator, scores in evaluation.scores.items():
            columns[f"{name}/{estimator}"] = scores
        if evaluation.by_action is not None:
            for action, scores in enumerate(evaluation.by_action.T):
                columns[f"{name}/given {action}"] = scores
        for estimator, matrix in evaluation.errors.items():
            errors[f"{name}/{estimator}"] = _encoded(matrix)
    if result.cluster is not None:
        columns["cluster"] = result.cluster

    metadata = {"format": str(SCORES_FORMAT), "errors": json.dumps(errors)}
    subgroups = result.subgroups
    if subgroups is not None:
        columns["weight"] = subgroups.mass
        for name, codes in subgroups.codes.items():
            columns[f"by {name}"] = codes
        description = {"levels": subgroups.levels, "refused": subgroups.refused, "action": subgroups.action}
        metadata["subgroups"] = json.dumps(description)

    stream = pa.BufferOutputStream()
    pyarrow.parquet.write_table(pa.table(columns, metadata=metadata), stream)
    return stream.getvalue().to_pybytes()


def _encoded(matrix: Array) -> tuple[int, str]:
    """A matrix for JSON, with no loss of digits: its number of rows, and its bytes in base 64."""
    return len(matrix), base64.b64encode(matrix.astype(STORED_FLOAT).tobytes()).decode()


def _decoded(rows: int, text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), STORED_FLOAT).reshape(rows, -1)


def load(folder: Path, **parts: Any) -> dict[str, Any]:
    """The fields of the `Result` in a folder. `parts` are a user's own modules: see `load_bridges`."""
    stored = read_result(folder)
    columns, metadata = _read_scores_file(folder / SCORES_FILE)
    bridges = saved_bridges.load_bridges(folder, **parts)
    errors = {key: _decoded(*encoded) for key, encoded in json.loads(metadata.get("errors", "{}")).items()}
    errors = as_current_errors(errors, stored["policies"])
    policies = {
        name: _evaluation(name, policy, columns, errors, bridges[name]) for name, policy in stored["policies"].items()
    }
    return {
        "policies": policies,
        "episodes": columns["episode"],
        "logged_returns": columns[LOGGED],
        "settings": stored["settings"],
        "data": stored["data"],
        "seconds": stored["seconds"],
        "cluster": columns.get("cluster"),
        "curve": stored.get("dose_response"),
        "subgroups": _subgroups(columns, metadata),
    }


def _read_scores_file(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """The columns and the metadata of scores.parquet."""
    try:
        table = pyarrow.parquet.read_table(path)
    except (OSError, pa.ArrowException) as error:
        raise PomlError(f"{path} cannot be read ({error}). Copy the whole folder.") from error
    metadata = {key.decode(): value.decode() for key, value in (table.schema.metadata or {}).items()}
    check_format(path, metadata.get("format"), SCORES_FORMAT)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    return columns, metadata


def _evaluation(
    name: str, stored: dict[str, Any], columns: dict[str, Array], errors: dict[str, Array], bridges: Bridges
) -> Evaluation:
    """One policy's evaluation, from its entry in result.json and from the scores of all policies."""
    estimates = {estimator: _estimate(entry) for estimator, entry in stored["estimates"].items()}
    with_interval = [estimator for estimator, estimate in estimates.items() if estimate.ci]
    by_action = [scores for column, scores in columns.items() if column.startswith(f"{name}/given ")]
    return Evaluation(
        estimates=estimates,
        warnings=[ResultWarning(warning["code"], warning["message"]) for warning in stored["warnings"]],
        diagnostics=stored["diagnostics"],
        curves=stored["curves"],
        weights=stored["weights"],
        scores={estimator: columns[f"{name}/{estimator}"] for estimator in with_interval},
        bridges=bridges,
        truth=stored["truth"],
        errors={estimator: errors[f"{name}/{estimator}"] for estimator in with_interval},
        by_action=np.column_stack(by_action) if by_action else None,
    )


def _estimate(stored: dict[str, Any]) -> Estimate:
    """The inverse of `Estimate.to_dict`."""
    interval = tuple(stored["ci"]) if stored.get("ci") else None
    return Estimate(stored["value"], stored.get("se"), interval, bridge_se=stored.get("bridge_se", 0.0))


def _subgroups(columns: dict[str, Array], metadata: dict[str, str]) -> Subgroups | None:
    if "subgroups" not in metadata:
        return None
    description = json.loads(metadata["subgroups"])
    codes = {name: columns[f"by {name}"] for name in description["levels"]}
    return Subgroups(codes, mass=columns["weight"], **description)
