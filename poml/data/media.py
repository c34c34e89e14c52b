"""Columns of images and of free text. Their cells stay as they are, and only an encoder reads them."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

SMALLEST_SIDE = 8  # a smaller matrix is read as so many numbers


def is_image_shape(shape: Sequence[int]) -> bool:
    """[height, width], with any channels first or last."""
    return len(shape) in (2, 3) and sorted(shape)[-2] >= SMALLEST_SIDE


def as_cells(images: NDArray[Any]) -> NDArray[Any]:
    """[rows, …] -> [rows] of views, so that nothing is copied."""
    return np.fromiter(images, object, len(images))


def kind_of(column: "pd.Series[Any]") -> str | None:
    """image or text. Every other column with a role is numbers or categories."""
    return None if column.dtype != object else "text" if isinstance(column.iloc[0], str) else "image"


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Its numbers and categories."""
    raw = [dtype == np.dtype(object) for dtype in frame.dtypes]
    return frame.loc[:, np.logical_not(raw)] if any(raw) else frame


def fingerprints(column: "pd.Series[Any]") -> NDArray[Any]:
    """A number for each cell, which equal cells share."""
    if kind_of(column) != "image":
        return np.asarray(pd.util.hash_pandas_object(column, index=False))
    digests = (hashlib.blake2b(np.ascontiguousarray(cell).tobytes(), digest_size=8).digest() for cell in column)
    return np.frombuffer(b"".join(digests), np.uint64)
