"""Some rows of a matrix, and row-wise work on as many of them at a time as fit in the processor's cache."""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

CHUNK = 4096  # rows
CHUNK_CELLS = 1 << 20  # a wide matrix gets fewer rows at a time
_ORIGINS = WeakTensorKeyDictionary()  # for each tensor that `take` gave: its matrix, and its rows in that


def take(matrix: Tensor, rows: Tensor) -> Tensor:
    """matrix[rows], with a note of where they came from."""
    taken = matrix.index_select(0, rows)
    origin = _ORIGINS.get(matrix)
    if origin is None:
        _ORIGINS[taken] = (weakref.ref(matrix), rows)
    else:
        source, source_rows = origin
        _ORIGINS[taken] = (source, source_rows.index_select(0, rows))
    return taken


def rows_within(matrix: Tensor, taken: Tensor) -> Tensor | None:
    """Which rows of a matrix a tensor holds, if `take` took it from there."""
    origin = _ORIGINS.get(taken)
    if origin is None or origin[0]() is not matrix:
        return None
    return origin[1]


def rows_at_a_time(matrix: Tensor) -> int:
    return min(CHUNK, max(CHUNK_CELLS // max(matrix.shape[1], 1), 64))


def in_chunks(function: Callable[..., Tensor], *matrices: Tensor, rows: Tensor | None = None) -> Tensor:
    """function(*matrices), or that of some of their `rows`, for a function that treats each row by itself."""
    if rows is None:
        rows = torch.arange(len(matrices[0]), device=matrices[0].device)
    outputs = None
    size = rows_at_a_time(matrices[0])
    for number, chunk in enumerate(rows.split(size)):
        of_chunk = function(*(take(matrix, chunk) for matrix in matrices))
        if outputs is None:
            outputs = of_chunk.new_empty(len(rows), *of_chunk.shape[1:])
        outputs[number * size : (number + 1) * size] = of_chunk
    assert outputs is not None
    return outputs
