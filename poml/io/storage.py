"""Files that are whole or absent, and that say which format they are in."""

import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from poml.errors import PomlError, require


def write_atomically(path: Path, content: bytes | str) -> None:
    write_together(path.parent, {path.name: content})


def write_together(folder: Path, files: Mapping[str, bytes | str]) -> None:
    """No file is replaced until all are on the disk. They then take their places in this order."""
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: folder / f".{name}.{uuid.uuid4().hex[:8]}.tmp" for name in files}
    try:
        for name, content in files.items():
            with drafts[name].open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, as_json(content))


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
