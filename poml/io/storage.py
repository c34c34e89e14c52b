"""Files that are whole or absent, and that say which format they are in."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from poml.errors import PomlError, require


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, newest: int) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise PomlError(f"{path} cannot be read ({error}). Give a folder that poml wrote.") from error
    check_format(path, content.get("format") if isinstance(content, dict) else None, newest)
    return content


def check_format(path: Path, found: object, newest: int) -> None:
    require(str(found).isdigit(), f"{path} has no format number, so poml did not write it.")
    require(int(str(found)) <= newest, f"{path} has format {found}, but this poml reads up to {newest}. Upgrade poml.")


def inert(cell: object) -> object:
    """For a CSV file: a spreadsheet would run text that begins like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
