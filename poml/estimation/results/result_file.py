"""The one reader of result.json. It needs no torch."""

from pathlib import Path
from typing import Any

from poml.io.storage import read_json
from poml.io.summary import RESULT_FILE, RESULT_FORMAT
from poml.legacy.results import as_current_result


def read_result(folder: Path) -> dict[str, Any]:
    """With every key that a result has today, whichever release wrote it."""
    return as_current_result(read_json(folder / RESULT_FILE, RESULT_FORMAT))
