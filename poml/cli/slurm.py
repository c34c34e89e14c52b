"""What Hydra's Slurm launcher leaves open: a machine with no Slurm, one with no accounting, and a job that is lost."""

import os
import shutil
import subprocess
import time

from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

from poml.errors import require

POLL = 5  # seconds
PATIENCE = 3600  # seconds that squeue may keep failing, as while its controller restarts


class QueueWatcher(SlurmInfoWatcher):
    """Asks the queue, which every cluster has. Without accounting, a cancelled job would be waited for without end."""

    _failing_since: float | None = None

    def update(self) -> None:
        self._last_status_check = time.time()
        # A user's filters, or a hidden partition, would make a live job look ended.
        unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        command = ["squeue", "--me", "--all", "--array", "--noheader", "--format=%i"]
        listing = subprocess.run(command, capture_output=True, text=True, env=unfiltered)
        if listing.returncode == 0:
            queued, self._failing_since = set(listing.stdout.split()), None
            self._info_dict |= {job: {"State": "RUNNING" if job in queued else "ENDED"} for job in self._registered}
            return
        self._failing_since = self._failing_since or time.time()
        require(
            time.time() - self._failing_since < PATIENCE,
            f"squeue keeps failing: {listing.stderr.strip()[:200]}. The jobs may still run; see `poml report`.",
        )

    def wait(self) -> None:
        while not all(self.is_done(job, mode="force") for job in self._registered):
            time.sleep(POLL)


def prepare() -> None:
    require(
        shutil.which("sbatch") and shutil.which("srun"),
        "This machine has no Slurm: sbatch and srun are not on the PATH. Start the sweep on the cluster's login node, "
        "or use hydra/launcher=joblib.",
    )
    SlurmJob.watcher = QueueWatcher(delay_s=6 * POLL)


def wait_for_the_others() -> None:
    """Hydra gives up at the first job that was cancelled, while the rest still run."""
    if isinstance(SlurmJob.watcher, QueueWatcher):
        SlurmJob.watcher.wait()
