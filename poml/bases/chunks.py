"""Takes rows of a matrix, and works on as many of them at a time as fit in the processor's cache."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

CHUNK = 4096  # the most rows at a time
CHUNK_CELLS = 1 << 20  # the most entries at a time, so a wide matrix gets fewer rows
SMALLEST_CHUNK = 64  # rows, however wide the matrix is
_ORIGINS = WeakTensorKeyDictionary()  # of each tensor that `take` gave


class _Origin(NamedTuple):
    matrix: weakref.ref[Tensor]
    rows: Tensor
    version: int  # of the tensor, when it was taken


def take(matrix: Tensor, rows: Tensor) -> Tensor:
    """matrix[rows], with a note of where they came from, by which `kept` finds their cached features."""
    taken = matrix.index_select(0, rows)
    origin = _origin_of(matrix)
    if origin is None:
        _ORIGINS[taken] = _Origin(weakref.ref(matrix), rows, version_of(taken))
    else:
        _ORIGINS[taken] = _Origin(origin.matrix, origin.rows.index_select(0, rows), version_of(taken))
    return taken


def rows_within(matrix: Tensor, taken: Tensor) -> Tensor | None:
    """Which rows of a matrix a tensor holds, if `take` took it from there."""
    origin = _origin_of(taken)
    if origin is None or origin.matrix() is not matrix:
        return None
    return origin.rows


def version_of(tensor: Tensor) -> int:
    """How often a tensor was changed in place, as a user's own loss may do. In inference mode, torch does not count."""
    return 0 if tensor.is_inference() else tensor._version


def _origin_of(tensor: Tensor) -> _Origin | None:
    """Where `take` took a tensor from, unless it has been changed since."""
    origin = _ORIGINS.get(tensor)
    if origin is None or origin.version != version_of(tensor):
        return None
    return origin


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
        arguments = [take(matrix, chunk) for matrix in matrices]
        chunk_outputs = function(*arguments)
        if outputs is None:
            outputs = chunk_outputs.new_empty(len(rows), *chunk_outputs.shape[1:])
        outputs[number * size : (number + 1) * size] = chunk_outputs
    assert outputs is not None
    return outputs
