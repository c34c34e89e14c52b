"""A result's folder: result.json, the scores as Parquet, and the bridges. Loading runs no code."""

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
from poml.estimation.inference.scores import BLOCKS
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.results import saved_bridges
from poml.estimation.results.evaluation import Evaluation
from poml.io.ownership import require_replaceable
from poml.io.storage import as_json, check_format, read_json, write_together
from poml.io.summary import RESULT_FILE, RESULT_FORMAT

if TYPE_CHECKING:
    from poml.estimation.results.result import Result

SCORES_FILE = "scores.parquet"
SCORES_FORMAT = 3  # format 2 has no subgroups and no bridge errors, and format 1 also no clusters
LOGGED = "logged"  # stands for the logged policy wherever a policy is named


def save(folder: Path, result: "Result", overwrite: bool, beside: dict[str, bytes] | None = None) -> None:
    """`beside` has other files that belong to the result. All are written, or none."""
    require(not folder.is_file(), f"{folder} is a file, and a result needs a folder. Choose another place.")
    require_replaceable(folder / name for name in (RESULT_FILE, SCORES_FILE, saved_bridges.FILE))
    require(
        overwrite or not (folder / RESULT_FILE).exists(),
        f"{folder} already holds a result. Choose another folder, or pass overwrite=True.",
    )
    columns = {"episode": [str(name) for name in result.episodes], LOGGED: result.logged_returns}
    errors: dict[str, Any] = {}
    for name, each in result.policies.items():
        columns |= {f"{name}/{key}": scores for key, scores in each.scores.items()}
        columns |= {
            f"{name}/given {at}": own for at, own in enumerate(() if each.by_action is None else each.by_action.T)
        }
        errors |= {
            f"{name}/{key}": [len(own), base64.b64encode(own.astype("<f8").tobytes()).decode()]
            for key, own in each.errors.items()
        }
    columns |= {} if result.cluster is None else {"cluster": result.cluster}
    metadata = {"format": str(SCORES_FORMAT), "errors": json.dumps(errors)}
    if groups := result.subgroups:
        columns |= {"weight": groups.mass} | {f"by {name}": codes for name, codes in groups.codes.items()}
        metadata["subgroups"] = json.dumps({key: getattr(groups, key) for key in ("levels", "refused", "action")})
    stream = pa.BufferOutputStream()
    pyarrow.parquet.write_table(pa.table(columns, metadata=metadata), stream)
    files: dict[str, bytes | str] = {
        **(beside or {}),
        SCORES_FILE: stream.getvalue().to_pybytes(),
        saved_bridges.FILE: saved_bridges.contents({name: each.bridges for name, each in result.policies.items()}),
        RESULT_FILE: as_json(result.to_dict()),  # last, as it marks the folder as whole
    }
    write_together(folder, files)


def load(folder: Path, **parts: Any) -> dict[str, Any]:
    """The fields of a `Result`. `parts` are a user's own modules."""
    stored = read_json(folder / RESULT_FILE, RESULT_FORMAT)
    try:
        table = pyarrow.parquet.read_table(folder / SCORES_FILE)
    except (OSError, pa.ArrowException) as error:
        raise PomlError(f"{folder / SCORES_FILE} cannot be read ({error}). Copy the whole folder.") from error
    metadata = {key.decode(): value.decode() for key, value in (table.schema.metadata or {}).items()}
    check_format(folder / SCORES_FILE, metadata.get("format"), SCORES_FORMAT)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    bridges, errors, policies = saved_bridges.load_bridges(folder, **parts), _errors(metadata, stored), {}
    for name, each in stored["policies"].items():
        estimates = {
            key: Estimate(
                own["value"], own.get("se"), own.get("ci") and tuple(own["ci"]), bridge_se=own.get("bridge_se", 0.0)
            )
            for key, own in each["estimates"].items()
        }
        scored, given = (
            [key for key in estimates if estimates[key].ci],
            [key for key in columns if key.startswith(f"{name}/given ")],
        )
        policies[name] = Evaluation(
            estimates=estimates,
            warnings=[ResultWarning(warning["code"], warning["message"]) for warning in each["warnings"]],
            scores={key: columns[f"{name}/{key}"] for key in scored},
            errors={key: errors[f"{name}/{key}"] for key in scored},
            by_action=np.column_stack([columns[key] for key in given]) if given else None,
            bridges=bridges[name],
            **{key: each[key] for key in ("diagnostics", "curves", "weights", "truth")},
        )
    groups = json.loads(metadata.get("subgroups", "{}"))
    codes = {name: columns[f"by {name}"] for name in groups.get("levels", ())}
    return {key: stored[key] for key in ("settings", "data", "seconds")} | {
        "policies": policies,
        "episodes": columns["episode"],
        "logged_returns": columns[LOGGED],
        "cluster": columns.get("cluster"),
        "curve": stored.get("dose_response"),
        "subgroups": Subgroups(codes, mass=columns["weight"], **groups) if groups else None,
    }


def _errors(metadata: dict[str, str], stored: dict[str, Any]) -> dict[str, Array]:
    """Earlier formats have only the size of each bridge error, and took them for independent."""
    if "errors" in metadata:
        found = json.loads(metadata["errors"]).items()
        return {key: np.frombuffer(base64.b64decode(text), "<f8").reshape(rows, -1) for key, (rows, text) in found}
    sizes = {
        f"{name}/{key}": estimate.get("bridge_se", 0.0)
        for name, each in stored["policies"].items()
        for key, estimate in each["estimates"].items()
    }
    return dict(zip(sizes, np.pad(np.diag(list(sizes.values())), ((0, 0), (BLOCKS, 0)))[:, None], strict=True))
