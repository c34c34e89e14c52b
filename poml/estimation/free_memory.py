"""How much memory this process may still take."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def free_memory() -> float:
    """In bytes, the least that the machine, a container, Slurm or `ulimit` leaves."""
    limits = [psutil.virtual_memory().available, left_by_control_groups()]
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(kind)
            if soft_limit != psutil.RLIM_INFINITY:
                limits.append(soft_limit - size)
    return max(0.0, min(limits))


def left_by_control_groups() -> float:
    """What a container or Slurm leaves, which psutil does not see. Sibling jobs share a limit; file caches give way."""
    left = [math.inf]
    for folder in _groups():
        for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError, KeyError):
                held = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                left.append(int((folder / limit).read_text()) - int(held[used]))
    return min(left)


def _groups() -> list[Path]:
    """The folders of this process's groups, and of those above them. Only Linux has any."""
    folders = []
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = ROOT / controllers / group.lstrip("/")
                folders += [each for each in (own, *own.parents) if each.is_relative_to(ROOT)]
    return folders
