"""Process-wide switches that a command may set, and a library call may not."""

import ctypes
import platform

import pyarrow
import torch

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
IS_GLIBC = platform.libc_ver()[0] == "glibc"


def prepare_process(threads: int) -> None:
    """Sums are split by thread, so a fixed count keeps a job's numbers the same under any launcher."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    if IS_GLIBC:
        # Otherwise each step hands its temporaries back to the system, and faults them in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 4 << 20)
        libc.mallopt(M_TRIM_THRESHOLD, 64 << 20)
        libc.mallopt(M_ARENA_MAX, 1)  # else each worker keeps freed memory of its own


def release_memory() -> None:
    """Hands the gaps in the heap back to the system. Between rounds of training they add up to a fifth of a job."""
    pyarrow.default_memory_pool().release_unused()
    if IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(0)
