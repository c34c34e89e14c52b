"""Finding and loading a sentence-transformers model, with none of its code and none of its pickles."""

import hashlib
import os
import re
from importlib import metadata
from pathlib import Path
from typing import Any

from poml.errors import PomlError, require
from poml.io.ownership import file_hash

SAFE_SINCE = 6  # an earlier sentence-transformers runs the code in a local folder, whatever it is told
ENDINGS = (".safetensors", ".json", ".txt", ".model", ".codes", ".spm", ".jinja")  # weights, settings, vocabularies
# The library falls back on each pickle where the other file is missing. `use_safetensors` binds only its transformer.
PICKLES = {"pytorch_model.bin": "model.safetensors", "adapter_model.bin": "adapter_model.safetensors"}


def locate(name: str, revision: str | None) -> tuple[Path, str]:
    """A model's folder, and its revision: the digest of a local one, or else `revision` or the hub's newest commit."""
    _require_library()
    folder = Path(name).expanduser()
    if folder.is_dir():
        return folder.resolve(), _digest(folder)
    from huggingface_hub import snapshot_download
    from sentence_transformers.util import ORIGINAL_TRANSFORMER_MODELS

    is_short = "/" not in name and name.lower() not in ORIGINAL_TRANSFORMER_MODELS  # the library's own rule
    repository = f"sentence-transformers/{name}" if is_short else name
    patterns = [f"*{ending}" for ending in ENDINGS]
    try:
        folder = Path(snapshot_download(repository, revision=revision, allow_patterns=patterns))
    except (OSError, ValueError) as error:
        raise PomlError(
            f"The model {name!r} cannot be found ({_reason(error)}). Give a name on the hub, or a folder."
        ) from error
    return folder, revision or folder.name


def sentence_model(folder: Path, name: str, device: str) -> Any:
    for path in _files(folder):
        require(
            path.name not in PICKLES or path.with_name(PICKLES[path.name]).is_file(),
            f"The model {name!r} has pickled weights in {path.relative_to(folder)}. Save them as safetensors.",
        )
    from sentence_transformers import SentenceTransformer

    try:
        return SentenceTransformer(
            str(folder), device=device, trust_remote_code=False, model_kwargs={"use_safetensors": True}
        )
    except (OSError, ValueError) as error:
        raise PomlError(
            f"The model {name!r} cannot be loaded ({_reason(error)}). Give one with safetensors weights, and with no "
            "code of its own."
        ) from error


def pieces_of(text: str, model: Any) -> list[str]:
    """`text`, halved until the model reads each piece to its end."""
    tokenizer = getattr(model, "tokenizer", None)
    if not callable(tokenizer) or not model.max_seq_length or len(text) < 2:  # only a transformer has a limit
        return [text]
    prompt = model.prompts.get(model.default_prompt_name) or ""
    if len(tokenizer(prompt + text, verbose=False)["input_ids"]) <= model.max_seq_length:
        return [text]
    middle = len(text) // 2
    space = re.search(r"\s", text[middle : middle + middle // 2])
    cut = middle + space.start() if space else middle
    return pieces_of(text[:cut], model) + pieces_of(text[cut:], model)


def _require_library() -> None:
    try:
        version = metadata.version("sentence-transformers")
    except metadata.PackageNotFoundError as error:
        raise PomlError("A pretrained text encoder needs the extra: install poml-ope[text].") from error
    require(
        int(version.partition(".")[0]) >= SAFE_SINCE,
        f"sentence-transformers {version} would run a model's own code. Upgrade it: install poml-ope[text].",
    )


def _files(folder: Path) -> list[Path]:
    return sorted(Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)


def _digest(folder: Path) -> str:
    hashes = {}
    for path in _files(folder):
        relative = path.relative_to(folder)
        is_hidden = any(part.startswith(".") for part in relative.parts)
        if path.suffix in ENDINGS and not is_hidden:
            hashes[relative.as_posix()] = file_hash(path)
    return hashlib.sha256(repr(sorted(hashes.items())).encode()).hexdigest()


def _reason(error: Exception) -> str:
    return " ".join(str(error).split())[:200]
