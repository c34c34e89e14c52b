"""Row-wise work, on as many rows at a time as fit in the processor's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

CHUNK = 4096


def in_chunks(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    if len(matrices[0]) <= 2 * CHUNK:
        return function(*matrices)
    return torch.cat([function(*parts) for parts in zip(*(matrix.split(CHUNK) for matrix in matrices), strict=True)])
