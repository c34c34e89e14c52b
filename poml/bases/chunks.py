"""Works on as many rows of a matrix at a time as fit in the processor's cache."""

from collections.abc import Callable

import torch
from torch import Tensor

CHUNK = 4096  # the most rows at a time
CHUNK_CELLS = 1 << 20  # the most entries at a time, so a wide matrix gets fewer rows
SMALLEST_CHUNK = 64  # rows, however wide the matrix is


def rows_at_a_time(matrix: Tensor) -> int:
    """How many rows of a matrix make a chunk."""
    fitting_rows = CHUNK_CELLS // max(matrix.shape[1], 1)
    return min(CHUNK, max(fitting_rows, SMALLEST_CHUNK))


def in_chunks(function: Callable[..., Tensor], *matrices: Tensor, rows: Tensor | None = None) -> Tensor:
    """Applies a function that treats each row by itself to the matrices, or to their `rows`, a chunk at a time."""
    if rows is None:
        rows = torch.arange(len(matrices[0]), device=matrices[0].device)
    outputs = None
    size = rows_at_a_time(matrices[0])
    for number, chunk in enumerate(rows.split(size)):
        arguments = [matrix.index_select(0, chunk) for matrix in matrices]
        chunk_outputs = function(*arguments)
        if outputs is None:
            outputs = chunk_outputs.new_empty(len(rows), *chunk_outputs.shape[1:])
        outputs[number * size : (number + 1) * size] = chunk_outputs
    assert outputs is not None
    return outputs
