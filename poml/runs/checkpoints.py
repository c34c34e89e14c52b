"""Training checkpoints: safetensors files with a checksum, the newest two for each bridge.

The state is nested, and its shape is JSON in the file's metadata. Earlier formats are of other training loops, so
their bridges are fitted anew.
"""

import hashlib
import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, uint8, zeros

from poml.io.storage import check_format, write_atomically
from poml.solvers.monitor import State

FORMAT = 6
KEPT = 2


class NotPlainData(TypeError):
    """State that only pickle could store. Loading a pickle runs code."""


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    def save(self, key: str, step: int, state: State) -> None:
        tensors: dict[str, Tensor] = {}
        tree = json.dumps(_packed(state, tensors))
        tensors = tensors or {"none": zeros(1)}  # older safetensors cannot read a file with no tensor
        content = save(tensors, {"format": str(FORMAT), "tree": tree, "checksum": _checksum(tensors, tree)})
        write_atomically(self.folder / key / f"{step:09d}.safetensors", content)
        for old in [path for path in self._newest_first(key) if int(path.stem) <= step][KEPT:]:
            old.unlink()

    def load(self, key: str) -> State | None:
        """A damaged file gives way to the one before it."""
        for path in self._newest_first(key):
            try:
                with safe_open(path, "pt") as file:
                    metadata, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            except (OSError, SafetensorError):
                continue
            check_format(path, metadata.get("format"), FORMAT)
            tree = metadata.get("tree", "")
            if metadata["format"] == str(FORMAT) and metadata.get("checksum") == _checksum(tensors, tree):
                return _unpacked(json.loads(tree), tensors)
        return None

    def _newest_first(self, key: str) -> list[Path]:
        return sorted((self.folder / key).glob("[0-9]*.safetensors"), reverse=True)


def _packed(value: Any, tensors: dict[str, Tensor]) -> Any:
    """As JSON. Tensors move to `tensors`, and each container is tagged with its kind."""
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value.detach().cpu().contiguous().clone()
        return ["tensor", name]
    if isinstance(value, dict):
        return ["counter" if isinstance(value, Counter) else "dict", [_packed(item, tensors) for item in value.items()]]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_packed(item, tensors) for item in value]]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise NotPlainData(type(value).__name__)


def _unpacked(tree: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, content = tree
    if kind == "tensor":
        return tensors[content].clone()  # an optimiser writes to its state, and this is a view of the file
    items = [_unpacked(item, tensors) for item in content]
    if kind in ("list", "tuple"):
        return items if kind == "list" else tuple(items)
    return dict(items) if kind == "dict" else Counter(dict(items))


def _checksum(tensors: dict[str, Tensor], tree: str) -> str:
    digest = hashlib.sha256(tree.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(uint8).numpy().tobytes())
    return digest.hexdigest()
