"""A run's folder: what is there, and what may be done with it. Needs no torch."""

import os
import platform
import re
import shlex
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import poml
from poml.errors import PomlError, require
from poml.io.ownership import MARK, POLICY_FILE, is_ours, remove_ours, require_replaceable
from poml.io.storage import read_json, write_atomically, write_json
from poml.io.summary import RESULT_FILE

FORMAT = 7  # the files of earlier formats look the same, but their runs had other solvers: see poml/legacy/runs.py
STATUS_FILE, SWEEP_FILE, CONFIG_FILE, TRACEBACK_FILE = "status.json", "sweep.json", "config.yaml", "traceback.txt"
RUN_FILES = (
    RESULT_FILE,
    "scores.parquet",
    "bridges.safetensors",
    POLICY_FILE,
    CONFIG_FILE,
    TRACEBACK_FILE,
    STATUS_FILE,
)
CHECKPOINT = re.compile(
    r".*(proximal|naive|oracle).*\.fold\w+\.step\d+\.\w+/\.?\d{9}\.safetensors(\.[0-9a-f]{8}\.tmp)?"
)
LOG_HASH = "The log"  # among the hashes of a status, whose other keys are files
EVENTS = "events.out.tfevents.*.poml"
REFERENCE_LINES = ("truth", "naive")  # folders: TensorBoard draws only different runs on one chart
PACKAGES = ("torch", "numpy", "pandas", "pyarrow", "scipy", "gymnasium", "hydra-core")
NEXT = ".poml-next"  # in which a run or a sweep works, until it has finished and replaces the one in the folder
LOCK_FILE = ".poml.lock"
LOCK_LAG = 60.0  # seconds that a network file system may keep the lock of a job that was just killed


@dataclass(frozen=True)
class Run:
    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def status(self) -> dict[str, Any]:
        return read_json(self.path / STATUS_FILE, FORMAT) if is_ours(self.path / STATUS_FILE) else {}

    @property
    def state(self) -> str:
        """finished, failed, unfinished or new. The result is written last, so it alone says finished."""
        if is_ours(self.path / RESULT_FILE):
            return "finished"
        status = self.status
        return "new" if not status else "failed" if status["state"] == "failed" else "unfinished"

    @property
    def successor(self) -> "Run":
        return Run(self.path / NEXT)

    @property
    def holds_work(self) -> bool:
        """Whether something would be lost with it."""
        return self.state == "finished" or (self.path / POLICY_FILE).exists() or bool(self._checkpoint_files())

    @property
    def was_refused(self) -> bool:
        """Whether it failed on its input before it did any work, so that there is nothing to resume."""
        return self.state == "failed" and self.status.get("refused", False) and not self.holds_work

    def take_over(self, finished: "Run") -> None:
        """Puts a finished run in this one's place. If that is cut short, calling it again completes it."""
        self.path.mkdir(parents=True, exist_ok=True)
        if (finished.path / STATUS_FILE).exists():  # it is the first to move, so nothing here is the new run's yet
            self.require_own()
            self.discard()
        others = [name for name in RUN_FILES if name not in (STATUS_FILE, RESULT_FILE)]
        events = [str(path.relative_to(finished.path)) for path in finished.events]
        for name in (STATUS_FILE, *others, *events, RESULT_FILE):
            if (finished.path / name).exists():
                (self.path / name).parent.mkdir(exist_ok=True)
                (finished.path / name).replace(self.path / name)
        finished.remove()

    def settle(self) -> None:
        """Lets a successor that has finished take over."""
        if self.successor.state == "finished":
            self.take_over(self.successor)

    def remove(self) -> None:
        """Discards the run, and its folder too if nothing else is there."""
        self.discard()
        for path in self.events:
            path.unlink()
        for folder in (*REFERENCE_LINES, ""):
            remove_if_empty(self.path / folder)

    def require_own(self) -> None:
        """That nothing of the user's lies where a run writes."""
        require_replaceable(self.path / name for name in RUN_FILES)
        require(not self.checkpoints.is_file(), f"{self.checkpoints} is in the way. Move it, or choose another folder.")

    def require_free(self, overwrite: bool) -> None:
        """A run may be replaced unasked only if it holds neither a result nor a checkpoint."""
        anew = "choose another folder, or set overwrite=true."
        self.require_own()
        require(not is_ours(self.path / SWEEP_FILE), f"{self.path} holds a sweep. Choose another folder.")
        require(
            overwrite or self.latest == self,
            f"{self.path} holds a run, and an unfinished one that is to replace it: go on with `poml resume`, {anew}",
        )
        require(overwrite or self.state != "finished", f"{self.path} holds a finished run: {anew}")
        require(overwrite or not (self.path / POLICY_FILE).exists(), f"{self.path} holds a saved policy: {anew}")
        require(
            overwrite or not self._checkpoint_files(),
            f"{self.path} holds an unfinished run: go on with `poml resume`, {anew}",
        )

    @property
    def latest(self) -> "Run":
        """The successor if one has begun, and else this run."""
        return self if self.successor.state == "new" else self.successor

    def discard(self) -> None:
        """Removes what makes the folder a run, and nothing that a user put there."""
        remove_ours(self.path / name for name in RUN_FILES)
        self._drop_checkpoints()
        self.empty_events()

    @property
    def events(self) -> list[Path]:
        """TensorBoard's files, with those of the reference lines."""
        return sorted(path for folder in (".", *REFERENCE_LINES) for path in (self.path / folder).glob(EVENTS))

    def empty_events(self) -> None:
        """An open TensorBoard waits for ever on a file that is gone, but it moves on from an empty one."""
        for path in self.events:
            path.write_bytes(b"")

    def begin(self, config: str, overrides: list[str], seeds: dict[str, int], sweep: str | None) -> None:
        """`sweep` is the id of the sweep that it is a job of."""
        self.discard()
        write_atomically(self.path / CONFIG_FILE, MARK + config)
        versions = {"poml": poml.__version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in PACKAGES}
        record = {"state": "running", "overrides": overrides, "seeds": seeds, "versions": versions, "sweep": sweep}
        write_json(self.path / STATUS_FILE, origin() | record)

    def update(self, **fields: Any) -> None:
        write_json(self.path / STATUS_FILE, {"format": FORMAT} | self.status | fields)

    def pin_inputs(self, hashes: dict[str, str]) -> None:
        """Records the inputs' hashes, or refuses to go on with other inputs."""
        for name, before in self.status.get("hashes", {}).items():
            require(
                hashes.get(name) == before,
                f"{name} has changed since the run in {self.path} began. Restore it, or start a new run.",
            )
        self.update(state="running", hashes=hashes)

    def finish(self) -> None:
        status = {key: value for key, value in self.status.items() if key not in ("error", "refused")}
        write_json(self.path / STATUS_FILE, status | {"state": "finished"})
        self._drop_checkpoints()
        remove_ours([self.path / TRACEBACK_FILE])
        for name in RUN_FILES:
            for draft in self.path.glob(f".{name}.{'[0-9a-f]' * 8}.tmp"):
                draft.unlink(missing_ok=True)

    def fail(self, error: Exception, **fields: Any) -> None:
        # A full disk leaves the run unfinished, which can be resumed just the same.
        with suppress(OSError, PomlError):
            require_replaceable(self.path / name for name in (TRACEBACK_FILE, STATUS_FILE))
            write_atomically(self.path / TRACEBACK_FILE, MARK + "".join(traceback.format_exception(error)))
            self.update(state="failed", error=describe(error), refused=isinstance(error, PomlError), **fields)

    def _checkpoint_files(self) -> list[Path]:
        return [
            path for path in self.checkpoints.glob("*/*") if CHECKPOINT.fullmatch(f"{path.parent.name}/{path.name}")
        ]

    def _drop_checkpoints(self) -> None:
        files = self._checkpoint_files()
        for path in files:
            path.unlink()
        for folder in [*{path.parent for path in files}, self.checkpoints] if files else []:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Refuses a folder in which another process is at work."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK_FILE).acquire(timeout=LOCK_LAG if _restarts() else 0)
    except Timeout:
        raise PomlError(f"Another process is at work in {folder}. Wait for it, or choose another folder.") from None
    with lock:
        yield


def is_requeued(record: dict[str, Any]) -> bool:
    """Whether this process is the very Slurm job that wrote a status or a plan, started again."""
    return _restarts() > 0 and record.get("slurm_job") == os.environ.get("SLURM_JOB_ID", "")


def setting_of(key: str) -> str:
    """The setting that an override's key names. `+network@solver.weight_network` names `solver.weight_network`."""
    return key.lstrip("+~").rpartition("@")[2]


def short_key(key: str, keys: Iterable[str]) -> str:
    """Its last part, such as `width` for `network.width`, unless another of `keys` ends so too."""
    ending = key.rpartition(".")[2]
    return ending if [other.rpartition(".")[2] for other in keys].count(ending) == 1 else key


def typed(path: Path | str) -> str:
    """A path as a shell needs it."""
    text = str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    # cmd.exe knows only double quotes, which no Windows path contains.
    return text if re.fullmatch(r"[\w.:\\/-]+", text) else f'"{text}"'


def describe(error: BaseException) -> str:
    """One line."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"The memory ran out ({text}). Use fewer episodes or columns, or a larger machine."
    if isinstance(error, OSError):
        return f"{text}. Mend that, then go on with `poml resume`."
    return text if isinstance(error, PomlError) else f"{type(error).__name__}: {text}"


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        if {path.name for path in folder.iterdir()} <= {LOCK_FILE}:
            (folder / LOCK_FILE).unlink(missing_ok=True)
            folder.rmdir()


def _restarts() -> int:
    return int(os.environ.get("SLURM_RESTART_COUNT") or 0)


def origin() -> dict[str, Any]:
    return {"format": FORMAT, "cwd": str(Path.cwd()), "slurm_job": os.environ.get("SLURM_JOB_ID")}
