"""A run's folder and a sweep's: what is there, and what may be done with it. Needs no torch."""

import platform
import shutil
import traceback
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import poml
from poml.errors import PomlError, require
from poml.storage import read_json, write_atomically, write_json
from poml.summary import RESULT_FILE

FORMAT = 2  # the files of format 1 look the same, but its runs had other defaults: see poml/cli/upgrade.py
STATUS_FILE, SWEEP_FILE, CONFIG_FILE = "status.json", "sweep.json", "config.yaml"
PACKAGES = ("torch", "numpy", "pandas", "pyarrow", "scipy", "gymnasium", "hydra-core")


@dataclass(frozen=True)
class Run:
    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def status(self) -> dict[str, Any]:
        return read_json(self.path / STATUS_FILE, FORMAT) if (self.path / STATUS_FILE).exists() else {}

    @property
    def state(self) -> str:
        """finished, failed, unfinished or new. The result is written last, so it alone says finished."""
        if (self.path / RESULT_FILE).exists():
            return "finished"
        status = self.status
        return "new" if not status else "failed" if status["state"] == "failed" else "unfinished"

    def require_free(self, overwrite: bool) -> None:
        """A run may be replaced unasked only if it holds neither a result nor a checkpoint."""
        anew = "choose another folder, or set overwrite=true."
        require(overwrite or self.state != "finished", f"{self.path} holds a finished run: {anew}")
        require(
            overwrite or not any(self.checkpoints.glob("*.fold*.step*")),
            f"{self.path} holds an unfinished run: go on with `poml resume`, {anew}",
        )

    def discard(self) -> None:
        """Removes what makes the folder a run, and nothing that a user put there."""
        for name in (RESULT_FILE, STATUS_FILE, "traceback.txt"):
            (self.path / name).unlink(missing_ok=True)
        self._drop_checkpoints()
        self.drop_events()

    def drop_events(self) -> None:
        for events in self.path.glob("events.out.tfevents.*.poml"):
            events.unlink()

    def begin(self, config: str, overrides: list[str], seeds: dict[str, int]) -> None:
        self.discard()
        write_atomically(self.path / CONFIG_FILE, config)
        versions = {"poml": poml.__version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in PACKAGES}
        record = {
            "state": "running",
            "cwd": str(Path.cwd()),
            "overrides": overrides,
            "seeds": seeds,
            "versions": versions,
        }
        write_json(self.path / STATUS_FILE, {"format": FORMAT, **record})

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
        status = {key: value for key, value in self.status.items() if key != "error"}
        write_json(self.path / STATUS_FILE, status | {"state": "finished"})
        self._drop_checkpoints()
        for leftover in (self.path / "traceback.txt", *self.path.glob(".*.tmp")):
            leftover.unlink(missing_ok=True)

    def _drop_checkpoints(self) -> None:
        for folder in self.checkpoints.glob("*.fold*.step*"):
            shutil.rmtree(folder)
        with suppress(OSError):
            self.checkpoints.rmdir()

    def fail(self, error: Exception) -> None:
        with suppress(OSError):  # a full disk leaves the run unfinished, which can be resumed just the same
            write_atomically(self.path / "traceback.txt", "".join(traceback.format_exception(error)))
            self.update(state="failed", error=describe(error))


@dataclass(frozen=True)
class Sweep:
    path: Path

    @property
    def exists(self) -> bool:
        return (self.path / SWEEP_FILE).exists()

    @property
    def plan(self) -> dict[str, Any]:
        return read_json(self.path / SWEEP_FILE, FORMAT)

    def begin(self, arguments: list[str], varied: list[str], jobs: int) -> None:
        plan = {"cwd": str(Path.cwd()), "arguments": arguments, "varied": varied, "jobs": jobs}
        write_json(self.path / SWEEP_FILE, {"format": FORMAT, **plan})

    @property
    def runs(self) -> list[Run]:
        folders = {file.parent for name in (STATUS_FILE, RESULT_FILE) for file in self.path.rglob(name)}
        return [Run(path) for path in sorted(folders)]

    def tally(self) -> dict[str, int]:
        states = [run.state for run in self.runs]
        finished, failed = states.count("finished"), states.count("failed")
        jobs = self.plan["jobs"] if self.exists else len(states)
        return {"finished": finished, "failed": failed, "unfinished": max(jobs - finished - failed, 0)}


def describe(error: BaseException) -> str:
    """One line."""
    text = " ".join(str(error).split())
    if isinstance(error, OSError):
        return f"{text}. Mend that, then go on with `poml resume`."
    return text if isinstance(error, PomlError) else f"{type(error).__name__}: {text}"
