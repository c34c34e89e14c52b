"""Process-wide switches that a command may set, and a library call may not."""

import torch


def prepare_process(threads: int) -> None:
    """Sums are split by thread, so a fixed count keeps a job's numbers the same under any launcher."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
