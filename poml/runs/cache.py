"""Arrays that jobs share, computed once however many ask at the same time."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from poml.data.episodes import Array
from poml.io.storage import write_atomically

FORMAT = 1


def digest_of(key: object) -> str:
    return hashlib.sha256(json.dumps([FORMAT, key], sort_keys=True).encode()).hexdigest()[:32]


def cached(folder: Path | None, kind: str, key: object, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """`key` must hold all that the arrays depend on. A cache that cannot be written only costs time."""
    if folder is None:
        return compute()
    path = folder / f"{kind}-{digest_of(key)}.npz"
    lock = FileLock(path.with_suffix(".lock"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError:
        return compute()
    try:
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
        arrays, stream = compute(), io.BytesIO()
        np.savez(stream, **arrays)  # type: ignore[arg-type]
        with suppress(OSError):
            write_atomically(path, stream.getvalue())
        return arrays
    finally:
        lock.release()
