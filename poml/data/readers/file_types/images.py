"""Images in a table: an array in each cell, or the path of an image file."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Source
from poml.data.media import as_cells, is_image_shape
from poml.data.readers import cells
from poml.data.readers.file_types.tables import Table
from poml.errors import PomlError

if TYPE_CHECKING:
    from PIL.Image import Image as Picture

MOST_PIXELS, MOST_BYTES = 1024 * 1024, 8e9  # of one image, and of a column of files
MARK = "\ue000image "  # begins the cell that stands for an array; not NUL, at which pandas 2 cuts a string's hash
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000")  # as Pillow names them
ENDINGS = r"a?png|jpe?g|jpe|jfif|tiff?|bmp|gif|webp|p[bgpn]m|jp2|j2k"
UNREAD_ENDINGS = r"dcm|dicom|nii|nii\.gz|nrrd|svs|hei[cf]|avif|jxl|svg|tga|ico|psd|exr"  # refused, lest they be labels
PATH = rf"(?is).+\.({ENDINGS}|{UNREAD_ENDINGS})|{MARK}\d+"
BACKDROP = 128  # behind what is transparent: on mid-grey, both black and white ink show
DEPTH_RATIO = 257  # 65,535 / 255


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
            if name.startswith(MARK):
                image = _checked(kept[int(name[len(MARK) :])])
                if images and image.shape != images[0].shape:
                    raise ValueError(f"this image has shape {image.shape}, and the first {images[0].shape}. Resize it")
            else:
                image = _checked(_opened(name, folder))
                _require_like_first(image, images[0] if images else image, len(names))
        except ValueError as error:
            raise PomlError(f"{source.at(row, column.name)}: {error}.") from error
        images.append(image)
    if not names[0].startswith(MARK):
        images = _in_one_mode(_on_one_scale(images))
    return pd.Series(as_cells(images)[codes])  # type: ignore[arg-type]


def _require_like_first(image: Array, first: Array, count: int) -> None:
    """Of a column of `count` files. They may differ in their channels, and between 8 and 16 bits."""
    if image.shape[:2] != first.shape[:2]:
        raise ValueError(f"this image has shape {image.shape[:2]}, and the first {first.shape[:2]}. Resize it")
    if image.dtype.kind != first.dtype.kind:  # signed and floating pixels have no agreed range
        raise ValueError(f"this image's pixels are {image.dtype}, and the first's {first.dtype}. Save all in one type")
    if image.nbytes * count > MOST_BYTES:
        raise ValueError(f"{count:,} images of this size are over {MOST_BYTES / 1e9:g} GB. Shrink them")


def _on_one_scale(images: list[Array]) -> list[Array]:
    """A pixel is a share of its depth's range. So among 8-bit files, those of 16 bits run to 255 too."""
    if not any(image.dtype == np.uint8 for image in images):
        return images
    return [image.astype(np.float32) / DEPTH_RATIO if image.dtype == np.uint16 else image for image in images]


def _in_one_mode(images: list[Array]) -> list[Array]:
    """A mix of grey and RGB files is grey, unless some pixel has a colour."""
    if len({image.ndim for image in images}) == 1:
        return images
    has_colour = any((image != image[..., :1]).any() for image in images if image.ndim == 3)
    if has_colour:
        return [np.dstack([image] * 3) if image.ndim == 2 else image for image in images]
    return [image[..., 0].copy() if image.ndim == 3 else image for image in images]


def _array(cell: Any) -> Any:
    """Parquet gives an array of arrays, and a Python list may be ragged."""
    if hasattr(cell, "getpalette"):  # a picture of Pillow's, whose array may hold places in a palette
        return _pixels(cell)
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
            Image.open(path if path.exists() else name, formats=FORMATS) as file,
        ):
            _require_small(list(file.size))  # before any pixel is decoded
            # A camera's JPEG and an animated PNG name their main picture. A stack of slices has none.
            if file.format not in ("MPO", "PNG") and getattr(file, "is_animated", False):
                raise ValueError(f"{name!r} holds several frames. Give one, or put them in the cell as an array")
            return _pixels(ImageOps.exif_transpose(file))
    except FileNotFoundError:
        raise ValueError(
            f"there is no file {name!r}. Give a path from the table's folder, or name a column of labels under "
            "`categorical`"
        ) from None
    except (OSError, SyntaxError, EOFError, TypeError, Image.DecompressionBombError) as error:
        raise ValueError(f"{name!r} cannot be read as an image ({error}). Save it as PNG, JPEG or TIFF") from error


def _pixels(image: "Picture") -> Array:
    """[height, width] or [height, width, 3], as the image looks on the backdrop."""
    if image.mode.startswith("I;16"):  # Pillow's conversions would clip it at 255
        deep = np.array(image, np.uint16)
        if "transparency" in image.info:
            deep[deep == image.info["transparency"]] = BACKDROP * DEPTH_RATIO
        return deep
    if image.mode in ("I", "F"):
        return np.asarray(image)
    is_grey = image.mode in ("1", "L", "LA")
    if not image.has_transparency_data:
        return np.asarray(image.convert("L" if is_grey else "RGB"))
    layers = np.asarray(image.convert("RGBA"))
    opacity = layers[..., 3:] / 255
    shown = np.rint(opacity * layers[..., :3] + (1 - opacity) * BACKDROP).astype(np.uint8)
    if np.ptp(opacity) > 0.5 and (shown == BACKDROP).all():
        raise ValueError("this drawing is of the grey that stands for transparency. Save it on a background")
    return shown[..., 0].copy() if is_grey else shown
