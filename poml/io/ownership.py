"""Which files poml wrote. It deletes or replaces no others.

Its own formats are known by their content. A table or a picture has no room for a mark, so its hash is recorded
beside it. One that was edited since is then the user's.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from poml.errors import require
from poml.io.storage import write_atomically, write_json

RECORD, RECORD_FORMAT = ".poml-written.json", 1
MARK = "# Written by poml.\n"
POLICY_FILE = "policy.safetensors"
LARGEST_HEADER = 1 << 28


def is_ours(path: Path) -> bool:
    with suppress(OSError, ValueError, TypeError, AttributeError):
        recorded = _record(path.parent).get(path.name)
        if recorded:
            return recorded == file_hash(path)
        return BY_CONTENT.get(path.name, _policy)(path)
    return False


def require_replaceable(paths: Iterable[Path]) -> None:
    for path in paths:
        require(
            not (path.exists() or path.is_symlink()) or is_ours(path),
            f"{path} is in the way, and poml cannot tell that it wrote it. Move or delete it, or choose another place.",
        )


def remove_ours(paths: Iterable[Path]) -> None:
    """Some files are known by their neighbours, so all are judged before any goes."""
    for path in [path for path in paths if is_ours(path)]:
        path.unlink(missing_ok=True)


def write_recorded(folder: Path, files: Mapping[str, bytes], adopted: Iterable[str] = ()) -> None:
    """Writes all of them or none. `adopted` are files that the caller knows for poml's."""
    require_replaceable(folder / name for name in (RECORD, *files) if name not in adopted)
    record = _record(folder)
    for name, content in files.items():
        write_atomically(folder / name, content)
        record[name] = hashlib.sha256(content).hexdigest()
        write_json(folder / RECORD, {"format": RECORD_FORMAT, "sha256": record})


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _json(path: Path, *keys: str) -> dict[str, Any]:
    """Its content if that has a format number and these keys, else nothing."""
    with suppress(OSError, ValueError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and isinstance(content.get("format"), int) and {*keys} <= content.keys():
            return content
    return {}


def _record(folder: Path) -> dict[str, str]:
    return _json(folder / RECORD, "sha256").get("sha256", {})


def _status(path: Path) -> dict[str, Any]:
    status = _json(path, "state")
    never_begun = status.keys() - {"overrides", "sweep", "refused"} == {"format", "state", "error"}
    return status if never_begun or "poml" in status.get("versions", ()) else {}


def _marked(path: Path, *before_marks: str) -> bool:
    """Runs of formats 1 and 2 have no marks, but their status lies beside these files."""
    text = path.read_text(encoding="utf-8")
    is_older = _status(path.with_name("status.json")).get("format") in (1, 2)
    return text.startswith(MARK) or (is_older and all(words in text for words in before_marks))


def _scores(path: Path) -> bool:
    import pyarrow.parquet  # slow to import, and seldom needed

    schema = pyarrow.parquet.read_schema(path)
    return b"format" in schema.metadata and schema.names[:2] == ["episode", "logged"]


def _policy(path: Path) -> bool:
    """It may have any name."""
    return _tensors(path, "policy")


def _tensors(path: Path, key: str = "policies") -> bool:
    with path.open("rb") as file:
        header = json.loads(file.read(min(int.from_bytes(file.read(8), "little"), LARGEST_HEADER)))
    return {"format", key} <= header.get("__metadata__", {}).keys()


def _sweep(path: Path) -> bool:
    return bool(_json(path, "arguments", "varied", "jobs"))


BY_CONTENT: dict[str, Callable[[Path], bool]] = {
    RECORD: lambda path: bool(_json(path, "sha256")),
    "result.json": lambda path: bool(_json(path, "estimates", "policies", "ranking")),
    "status.json": lambda path: bool(_status(path)),
    "sweep.json": _sweep,
    "scores.parquet": _scores,
    "bridges.safetensors": _tensors,
    "config.yaml": lambda path: _marked(path, "\nstep_decay:", "\nnull_value:"),
    "traceback.txt": lambda path: _marked(path, "Traceback", "poml"),
    # Hydra writes these two for a sweep.
    "multirun.yaml": lambda path: "_target_: poml.cli." in path.read_text(encoding="utf-8"),
    "optimization_results.yaml": lambda path: bool(_json(path.with_name("sweep.json"), "search").get("search")),
}
