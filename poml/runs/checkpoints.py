"""Training checkpoints: safetensors files with a checksum, the newest two for each bridge."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from poml.storage import check_format, write_atomically

FORMAT = 1
KEPT = 2


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    def save(self, key: str, step: int, state: dict[str, Tensor]) -> None:
        tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
        content = save(tensors, {"format": str(FORMAT), "checksum": _checksum(tensors)})
        write_atomically(self.folder / key / f"{step:09d}.safetensors", content)
        for old in [path for path in self._newest_first(key) if int(path.stem) <= step][KEPT:]:
            old.unlink()

    def load(self, key: str) -> dict[str, Tensor] | None:
        """A damaged file gives way to the one before it."""
        for path in self._newest_first(key):
            try:
                with safe_open(path, "pt") as file:
                    metadata, tensors = file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            except (OSError, SafetensorError):
                continue
            check_format(path, metadata.get("format"), FORMAT)
            if metadata.get("checksum") == _checksum(tensors):
                return tensors
        return None

    def _newest_first(self, key: str) -> list[Path]:
        return sorted((self.folder / key).glob("[0-9]*.safetensors"), reverse=True)


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
