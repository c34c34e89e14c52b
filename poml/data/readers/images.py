"""Images in a table: an array in each cell, or the path of a PNG or JPEG file."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Source
from poml.data.media import as_cells, is_image_shape
from poml.data.readers import cells
from poml.data.readers.files import Table
from poml.errors import PomlError

MOST_PIXELS, MOST_BYTES = 1024 * 1024, 8e9  # of one image, and of a column of files
MARK = "\ue000image "  # begins the cell that stands for an array; not NUL, at which pandas 2 cuts a string's hash
PATH = rf"(?is).+\.(png|jpe?g)|{MARK}\d+"


def set_aside(table: Table) -> tuple[Table, list[Any]]:
    """With a mark in place of each image array, so that the table's other readers see only text and numbers."""
    frame, kept = table.frame, list[Any]()
    for at, (_, column) in enumerate(table.frame.items()):
        first = None if column.dtype != object else column.first_valid_index()
        if first is not None and is_image_shape(np.shape(_array(column[first]))):
            marks = pd.Series([f"{MARK}{len(kept) + row}" for row in range(len(column))], dtype=str)
            frame, kept = frame.copy(deep=False), [*kept, *column]
            frame.isetitem(at, marks.where(column.notna()))  # type: ignore[arg-type]
    return replace(table, frame=frame), kept


def holds_images(column: cells.Column) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    head = column.iloc[:200][~cells.is_missing(column.iloc[:200])]
    return bool(len(head)) and head.astype(str).str.strip().str.fullmatch(PATH).mean() > 0.5


def read(column: cells.Column, kept: list[Any], folder: Path, source: Source) -> "pd.Series[Any]":
    """A path is relative to `folder`, or else to the working folder. A file that several rows name is read once."""
    source.refuse(cells.is_missing(column).to_numpy(), column.name, "the image is missing. Add it, or remove the row.")
    codes, names = pd.factorize(column.astype(str).str.strip())
    images: list[Array] = []
    for name, row in zip(names, np.unique(codes, return_index=True)[1], strict=True):
        try:
            images.append(_checked(kept[int(name[len(MARK) :])] if name.startswith(MARK) else _opened(name, folder)))
            if images[-1].shape != images[0].shape:
                raise ValueError(f"this image has shape {images[-1].shape}, and the first {images[0].shape}. Resize it")
            if not name.startswith(MARK) and images[0].nbytes * len(names) > MOST_BYTES:
                raise ValueError(f"{len(names):,} images of this size are over {MOST_BYTES / 1e9:g} GB. Shrink them")
        except ValueError as error:
            raise PomlError(f"{source.at(row, column.name)}: {error}.") from error
    return pd.Series(as_cells(images)[codes])  # type: ignore[arg-type]


def _array(cell: Any) -> Any:
    """Parquet gives an array of arrays, and a Python list may be ragged."""
    if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.dtype == object):
        parts = [_array(part) for part in cell]
        return np.array(parts) if len({np.shape(part) for part in parts}) == 1 else None
    return np.asarray(cell) if hasattr(cell, "__array_interface__") or hasattr(cell, "__array__") else cell


def _checked(cell: Any) -> Array:
    image = _array(cell)
    if not (isinstance(image, np.ndarray) and image.dtype.kind in "buif" and is_image_shape(image.shape)):
        raise ValueError("this is not an array of numbers with 2 or 3 axes. Give an image like the others")
    _require_small(sorted(image.shape)[-2:])
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        raise ValueError("this image has missing or infinite pixels. Fill them in")
    return image


def _require_small(sides: list[int]) -> None:
    if math.prod(sides) > MOST_PIXELS:
        raise ValueError(f"this image has {sides[0]:,} × {sides[1]:,} pixels; the limit is {MOST_PIXELS:,}. Shrink it")


def _opened(name: str, folder: Path) -> Array:
    from PIL import Image, ImageOps  # slow to import, and seldom needed

    path = folder / Path(name).expanduser()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(path if path.exists() else name, formats=("PNG", "JPEG")) as file,
        ):
            _require_small(list(file.size))  # before any pixel is decoded
            upright = ImageOps.exif_transpose(file)
            modes = {"1": "L", "LA": "L", "P": "RGB", "RGBA": "RGB", "CMYK": "RGB"}
            return np.asarray(upright.convert(modes[file.mode]) if file.mode in modes else upright)
    except FileNotFoundError:
        raise ValueError(f"there is no file {name!r}. Give a path from the table's folder") from None
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{name!r} cannot be read as a PNG or JPEG image ({error}). Replace it") from error
