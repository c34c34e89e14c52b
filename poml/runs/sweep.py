"""A sweep's folder: its plan and its jobs. Needs no torch."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from poml.errors import require
from poml.io.ownership import is_ours, remove_ours, require_replaceable
from poml.io.storage import read_json, write_json
from poml.io.summary import RESULT_FILE
from poml.runs.folder import FORMAT, NEXT, STATUS_FILE, SWEEP_FILE, Run, origin, remove_if_empty, sole_use

SOLVER_GROUPS = ("solver", "network", "kernel", "trainer", "optimizer", "scheduler")  # of a config
SWEEP_FILES = ("multirun.yaml", "optimization_results.yaml", SWEEP_FILE)


@dataclass(frozen=True)
class Sweep:
    path: Path

    @property
    def exists(self) -> bool:
        return is_ours(self.path / SWEEP_FILE)

    @property
    def plan(self) -> dict[str, Any]:
        return read_json(self.path / SWEEP_FILE, FORMAT)

    @property
    def successor(self) -> "Sweep":
        return Sweep(self.path / NEXT)

    @property
    def shared(self) -> Path:
        """Where the jobs of one launch keep the true values that they share."""
        return self.path / ".poml-shared"

    def drop_shared(self) -> None:
        for path in self.shared.glob("*truth-*"):
            path.unlink(missing_ok=True)
        remove_if_empty(self.shared)

    def take_over(self, finished: "Sweep") -> None:
        """Puts a finished sweep in this one's place. Other runs below the folder stay."""
        places = {job: Run(self.path / job.path.relative_to(finished.path)) for job in finished.runs}
        for place in places.values():
            place.require_own()
        self.discard_jobs(but=[*places.values()])  # an open TensorBoard may be reading those
        for job, place in places.items():
            place.take_over(job)
        remove_ours(self.path / name for name in SWEEP_FILES if name != SWEEP_FILE)
        for name in SWEEP_FILES:
            if (finished.path / name).exists():
                (finished.path / name).replace(self.path / name)
        remove_if_empty(finished.path)

    def remove(self) -> None:
        """Discards the sweep, and its folder too if nothing else is there."""
        self.discard_jobs()
        remove_ours(self.path / name for name in SWEEP_FILES)
        remove_if_empty(self.path)

    def require_idle(self) -> None:
        """That no job is still at work."""
        for run in self._own_jobs():
            with sole_use(run.path):
                pass

    def discard_jobs(self, but: Sequence[Run] = ()) -> None:
        self.require_idle()
        self.drop_shared()
        for run in self._own_jobs():
            if run in but:
                run.discard()
            else:
                run.remove()

    def _own_jobs(self) -> list[Run]:
        """Earlier formats did not mark a sweep's jobs, which then are the runs right below it."""
        return [run for run in self.runs if self.exists and (run.status.get("sweep") or run.path.parent == self.path)]

    def require_free(self, overwrite: bool) -> None:
        require_replaceable(self.path / name for name in SWEEP_FILES)
        require(Run(self.path).state == "new", f"{self.path} holds a run. Choose another folder for the sweep.")
        held = "runs" if self.runs else "a sweep"
        require(
            overwrite or not (self.exists or self.runs),
            f"{self.path} already holds {held}. Use `poml resume`, another folder, or overwrite=true.",
        )

    def begin(
        self, command: str, arguments: list[str], varied: list[str], jobs: int, search: dict[str, Any] | None
    ) -> None:
        """Replaces the jobs of the sweep that was here. Other runs below the folder stay.

        `search` is None for a plain sweep, and else the config that a search must beat.
        """
        self.discard_jobs()
        remove_ours(self.path / name for name in SWEEP_FILES)
        plan = {
            "id": uuid.uuid4().hex,
            "arguments": arguments,
            "varied": varied,
            "jobs": jobs,
            "search": search is not None,
            "default": search,
            "command": command,
        }
        write_json(self.path / SWEEP_FILE, origin() | plan)

    @property
    def runs(self) -> list[Run]:
        """Its jobs; or, in a folder that is no sweep, all runs below it."""
        files = (file for name in (STATUS_FILE, RESULT_FILE) for file in self.path.rglob(name))
        folders = {file.parent for file in files if is_ours(file)}
        runs = [Run(path) for path in sorted(folders) if NEXT not in path.relative_to(self.path).parts]
        own = self.plan.get("id") if self.exists else None
        return [run for run in runs if own is None or run.status.get("sweep") == own]

    def require_same_files(self, hashes: dict[str, str]) -> None:
        """That a resumed sweep's job reads the files and code that its finished jobs did."""
        for run in self.runs if hashes else ():
            before = run.status.get("hashes", {}) if run.state == "finished" else {}
            for name in hashes.keys() & before.keys():
                require(
                    hashes[name] == before[name],
                    f"{name} has changed since the sweep in {self.path} began. Restore it, or start a new sweep.",
                )
            if hashes.keys() <= before.keys():
                return

    def tally(self) -> dict[str, int]:
        states = [run.state for run in self.runs]
        finished, failed = states.count("finished"), states.count("failed")
        jobs = self.plan["jobs"] if self.exists else len(states)
        return {"finished": finished, "failed": failed, "unfinished": max(jobs - finished - failed, 0)}
