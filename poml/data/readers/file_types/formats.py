"""Binary files -> a DataFrame, through the libraries that keep up with them. No formula or macro is ever run."""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable
from importlib import import_module
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from poml.data.readers.file_types.folders import by_numbers
from poml.errors import PomlError, require

SAS_MARK = bytes(12) + b"\xc2\xea\x81\x60"
SAS_ZERO = 1e-78  # a transport file's 0 is read as 5.4e-79
REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls). Save it as .xlsx or CSV",
    **dict.fromkeys(
        [bytes([0x80, protocol]) for protocol in range(2, 6)],
        "a pickle, which is never loaded, as it can run code. Save it as CSV or Parquet",
    ),
}


def read_binary(path: Path, raw: bytes) -> pd.DataFrame | None:
    """Parquet, Arrow, Stata, SAS or SPSS, known by their first bytes; None for anything else."""
    for mark, kind in REFUSED.items():
        require(not raw.startswith(mark), f"{path} is {kind}.")
    old_stata = path.name.lower().endswith((".dta", ".dta.gz")) and raw[1:3] in (b"\x01\x01", b"\x02\x01")
    readers: list[tuple[bool, Callable[[], pd.DataFrame]]] = [
        (raw.startswith(b"PAR1"), lambda: from_arrow(pyarrow.parquet.read_table(pa.BufferReader(raw)))),
        (raw.startswith(b"ARROW1"), lambda: from_arrow(pa.ipc.open_file(pa.BufferReader(raw)).read_all())),
        (raw.startswith(b"<stata_dta>") or old_stata, lambda: _stata(raw)),
        (raw.startswith(SAS_MARK), lambda: _sas(raw, "sas7bdat")),
        (raw.startswith(b"HEADER RECORD*******LIBRARY"), lambda: _sas(raw, "xport")),
        (raw.startswith((b"$FL2", b"$FL3", b"HEADER RECORD*******LIBV8")), lambda: _by_readstat(path, raw)),
    ]
    return next((undamaged(path, read) for matches, read in readers if matches), None)


def workbook_as_text(path: Path, raw: bytes, sheet: str | int | None, notes: list[str]) -> bytes:
    """A sheet as CSV, so that its titles, units and totals are found as in any text file."""
    names = undamaged(path, lambda: zipfile.ZipFile(io.BytesIO(raw)).namelist())
    require("xl/workbook.xml" in names, f"{path} is a zip archive. Unpack it, and give the table inside.")
    _extra("openpyxl", path, "excel")
    book = undamaged(path, lambda: pd.ExcelFile(io.BytesIO(raw), engine="openpyxl"))  # stored values, not formulas
    sheets = [str(name) for name in book.sheet_names]
    if sheet is None:
        filled = [name for name in sheets if undamaged(path, lambda: not book.parse(name, header=None, nrows=50).empty)]  # noqa: B023
        require(len(filled) < 2, f"{path} has the sheets {filled}. Name the log's with `sheet`.")
        sheet = (filled or sheets)[0]
    if str(sheet) not in sheets and isinstance(sheet, int) and 0 <= sheet < len(sheets):
        notes.append(f"Sheet {sheet}, counted from 0, is {sheets[sheet]!r}.")
        sheet = sheets[sheet]
    require(str(sheet) in sheets, f"{path} has no sheet {sheet!r}. It has {sheets}.")
    cells = undamaged(path, lambda: book.parse(str(sheet), header=None, dtype=object, keep_default_na=False))
    text: str = cells.to_csv(header=False, index=False)
    return text.encode()


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table, or anything that exports one, as Polars does."""
    table = table.collect() if hasattr(table, "collect") and hasattr(table, "lazy") else table
    frame: pd.DataFrame = pa.table(table).to_pandas(date_as_object=False)
    return frame


def undamaged(path: Path, read: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read()
    except PomlError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file, and some raise anything
        raise PomlError(f"{path} is damaged ({' '.join(str(error).split())[:200]}). Export it again.") from error


def parquet_parts(folder: Path) -> tuple[pd.DataFrame, tuple[tuple[str, int], ...]]:
    """In the order of their numbers, as a flat log's episodes run on from one part to the next. See `Source.parts`."""
    parts = pyarrow.dataset.dataset(folder, format="parquet", partitioning="hive")
    fragments = sorted(parts.get_fragments(), key=lambda fragment: by_numbers(fragment.path))
    tables = [fragment.to_table(schema=parts.schema) for fragment in fragments]
    starts = zip((fragment.path for fragment in fragments), accumulate(map(len, tables), initial=0), strict=False)
    return _plain(from_arrow(pa.concat_tables(tables))), tuple(starts)


def _stata(raw: bytes) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        frame, labels = (
            reader.read(  # type: ignore[attr-defined]
            ),
            reader.value_labels(),
        )
        # Columns may share a set of labels, and pandas has no public name for which one each has.
        sets = dict(zip(frame, getattr(reader, "_lbllist", frame), strict=True))
    frame.attrs["value_labels"] = {name: labels[own] for name, own in sets.items() if own in labels}
    return frame


def _sas(raw: bytes, kind: Any) -> pd.DataFrame:
    frame = pd.read_sas(io.BytesIO(raw), format=kind)
    for name, column in frame.items():
        if column.dtype == object:
            frame[name] = column.map(_decoded)
        elif column.dtype == float:
            frame[name] = column.mask(column.abs() < SAS_ZERO, 0.0)
    return frame


def _decoded(cell: Any) -> Any:
    if not isinstance(cell, bytes):
        return cell
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")


def _by_readstat(path: Path, raw: bytes) -> pd.DataFrame:
    readstat = _extra("pyreadstat", path, "spss")
    with TemporaryDirectory() as folder:  # it reads only from a path, and that may be of a gzip
        unpacked = Path(folder, "table")
        unpacked.write_bytes(raw)
        frame, about = (readstat.read_sav if raw.startswith(b"$FL") else readstat.read_xport)(str(unpacked))
    frame.attrs["value_labels"] = about.variable_value_labels
    return frame


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Partition keys are cells like any other: numbers among them stay numbers."""
    labelled = [name for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)]
    return frame.astype(dict.fromkeys(labelled, object)).infer_objects()


def _extra(module: str, path: Path, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise PomlError(f"Reading {path} needs an extra: install poml-ope[{extra}].") from None


def read_json(path: Path, text: bytes) -> pd.DataFrame | None:
    """JSON Lines, or a list of rows; None for other text. A bracket is not enough: a title may begin with one."""
    if not re.match(rb"\s*[\[{]", text):
        return None
    is_named_so = re.search(r"\.(json|jsonl|ndjson)(\.gz)?$", path.name, re.IGNORECASE)
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    has_lines = len(lines) > 1 and all(line.startswith(b"{") and _is_json(line) for line in lines[:2])
    if not (has_lines or is_named_so or _is_json(text)):
        return None
    # pandas' own reader would take the labels "1.1" and "1.10" for one number, and round the others.
    if has_lines:
        rows = [_parsed(line, path, f", row {number}") for number, line in enumerate(lines, 1)]
    else:
        rows = _parsed(text, path)
    rows = (
        [rows] if isinstance(rows, dict) and not any(isinstance(part, dict | list) for part in rows.values()) else rows
    )
    is_a_list_of_rows = isinstance(rows, list) and all(isinstance(row, dict) for row in rows)
    require(is_a_list_of_rows, f"{path} is JSON, but no list of rows. Save it with orient='records', or as CSV.")
    frame = pd.json_normalize(rows, sep="_")
    return frame.mask(frame.isna()).infer_objects()  # null is None


def _parsed(text: bytes, path: Path, where: str = "") -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        problem = getattr(error, "msg", error) if where else error  # it would call every row line 1
        raise PomlError(f"{path}{where} is JSON, but damaged ({problem}). Export it again.") from error


def _is_json(text: bytes) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True
