"""The files and the code that a config names, so that a cache or a resumed run can tell when they change."""

import sys
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import gymnasium

from poml.cli.build import OWN_PARTS
from poml.cli.help import PACKAGE
from poml.data.readers.file_types.folders import tables_in
from poml.io.ownership import POLICY_FILE, file_hash

CODE_KEYS = ("_target_", "function", "logged")


def cache_key(settings: Any) -> list[Any]:
    """Settings, the files that they name, the code that simulates, and the libraries that draw its numbers."""
    paths = [*(PACKAGE / "envs").rglob("*"), *(PACKAGE / "policies").rglob("*")]
    ours = sorted(path for path in paths if path.suffix in (".py", ".safetensors"))
    named = [_code_around(path) if path.suffix == ".py" else file_hash(path) for path in files_of(settings)]
    versions = [metadata.version(name) for name in ("numpy", "gymnasium", "torch")]
    return [settings, [*map(file_hash, ours), *named], versions]


@cache  # a process keeps the code that it has imported, so it must keep the hashes too
def _code_around(module: Path) -> list[str]:
    """The hashes of a user's module, and of those beside it or in its package, which it may import."""
    packages = [folder for folder in module.parents if (folder / "__init__.py").exists()]
    return [file_hash(path) for path in sorted(packages[-1].rglob("*.py") if packages else module.parent.glob("*.py"))]


def runs_own_code(settings: Any) -> bool:
    return any(not name.startswith(("gymnasium.", "poml.")) for key, name in _texts(settings) if key in CODE_KEYS)


def files_of(settings: Any) -> Iterator[Path]:
    """Every file, and every module of the user's."""
    for key, text in _texts(settings):
        if key in (*CODE_KEYS, *OWN_PARTS):
            module = sys.modules.get(text.partition(":")[0]) or sys.modules.get(text.rpartition(".")[0])
            is_theirs = module and module.__name__.partition(".")[0] not in ("poml", "torch", "gymnasium")
            if module and is_theirs and getattr(module, "__file__", None):
                yield Path(str(module.__file__))
        elif len(text) < 250 and ("." in text or key == "path"):
            path = Path(text).expanduser()
            parts = [path]
            if key == "path" and path.is_dir():
                parts = sorted([*path.rglob("*.parq*"), *path.glob(POLICY_FILE), *tables_in(path)])
            yield from (part for part in parts if part.is_file())


def _texts(settings: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text in nested settings, with its key. A Gymnasium id stands for the class that it makes."""
    if isinstance(settings, dict | list):
        for name, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
            yield from _texts(value, str(name))
    elif key == "id" and isinstance(settings, str):
        module, _, name = settings.rpartition(":")
        entry = getattr(gymnasium.registry.get(name), "entry_point", name)
        yield "_target_", entry if isinstance(entry, str) else f"{entry.__module__}:"
        if module:
            yield "_target_", f"{module}:"
    elif isinstance(settings, str) and settings:
        yield key, settings
