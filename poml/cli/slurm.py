"""What Hydra's Slurm launcher leaves open: a machine with no Slurm, one with no accounting, and a job that is lost."""

import shutil
import subprocess
import time

from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

from poml.errors import require

POLL = 5  # seconds


class QueueWatcher(SlurmInfoWatcher):
    """Asks the queue, which every cluster has. Without accounting, a cancelled job would be waited for without end."""

    def update(self) -> None:
        self._last_status_check = time.time()
        listing = subprocess.run(
            ["squeue", "--me", "--array", "--noheader", "--format=%i"], capture_output=True, text=True
        )
        if listing.returncode == 0:
            queued = set(listing.stdout.split())
            self._info_dict |= {job: {"State": "RUNNING" if job in queued else "ENDED"} for job in self._registered}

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
