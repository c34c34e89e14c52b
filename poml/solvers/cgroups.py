"""What a container or Slurm leaves this process, by its control groups and those above them. Only Linux has them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_left() -> float:
    """In bytes. Sibling jobs share a limit, so all that the group holds is taken off, but for its file cache."""
    left = [math.inf]
    for folder in _folders("memory"):
        for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError, KeyError):
                held = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                left.append(int((folder / limit).read_text()) - int(held[used]))
    return min(left)


def cores_allowed() -> float:
    """The quota of processor time, in cores."""
    shares = [math.inf]
    for folder in _folders("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in files for word in (folder / name).read_text().split())
                shares += [quota / period] * (quota > 0)
    return min(shares)


def _folders(controller: str) -> Iterator[Path]:
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = ROOT / controllers / group.lstrip("/")
                yield from (each for each in (own, *own.parents) if each.is_relative_to(ROOT))
