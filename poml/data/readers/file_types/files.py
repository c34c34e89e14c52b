"""A file as people save it -> a table of untouched cells, with the row number of each."""

import csv
import gzip
import io
import json
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from poml.data.episodes import Source, folded
from poml.data.readers.cells import TEXT
from poml.data.readers.file_types import folders, formats
from poml.data.readers.file_types.tables import NOT_UTF8, Table
from poml.errors import PomlError, require

DELIMITERS = ",;\t|"
MAX_FILE_COLUMNS = 10_000
HEAD_LINES, HEAD_BYTES = 100, 1 << 22  # where the header is looked for
LONG_DECIMAL = re.compile(r"-?\d{1,6}\.\d{4,}(e[-+]?\d+)?")


def table_of(
    given: Any,
    expected: Collection[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    keep_blank: bool = False,
) -> Table:
    """From a path, a DataFrame, or anything that exports an Arrow table. With `keep_blank`, blank rows stay."""
    table = _as_it_is(given, expected, encoding, delimiter, sheet)
    require(len(table.frame), f"{table.source.name} has a header but no rows. Give one row a step.")
    return table if keep_blank else _without_blank_rows(table)


def _as_it_is(
    given: Any, expected: Collection[str], encoding: str | None, delimiter: str | None, sheet: str | int | None
) -> Table:
    if isinstance(given, str | os.PathLike):
        return _read_file(Path(given), expected, encoding, delimiter, sheet)
    require(sheet is None, "`sheet` is for an Excel workbook, and this is a table. Remove it.")
    if isinstance(given, pd.DataFrame):
        return _from_frame(given)
    require(
        hasattr(given, "__arrow_c_stream__") or hasattr(given, "lazy"),
        f"Cannot read a {type(given).__name__}. Give a DataFrame or a path, or use from_arrays or read_minari.",
    )
    return _from_frame(formats.from_arrow(given), "the table")


def _read_file(
    path: Path, expected: Collection[str], encoding: str | None, delimiter: str | None, sheet: str | int | None
) -> Table:
    """`expected` names columns by which the header is known. Cells of a text file that may be labels stay text."""
    path, notes = Path(path).expanduser(), list[str]()
    require(path.exists(), f"No file at {path}. Check the path.")
    if path.is_dir() and any(path.rglob("*.parq*")):
        others = [other.name for other in folders.tables_in(path)]
        require(not others, f"{path} holds {others[:5]} beside Parquet files. Keep one kind of table in the folder.")
        frame, parts = formats.undamaged(path, lambda: formats.parquet_parts(path))
        table = _from_frame(frame, str(path))
        return replace(table, source=replace(table.source, parts=parts))
    if path.is_dir():
        return folders.joined(path, lambda part: _read_file(part, expected, encoding, delimiter, sheet))
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = formats.undamaged(path, lambda: gzip.decompress(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _text_table(formats.workbook_as_text(path, raw, sheet, notes), path, expected, "utf-8", ",", notes)
    require(sheet is None, f"`sheet` is for an Excel workbook, which {path} is not. Remove it.")
    frame = formats.read_binary(path, raw)
    if frame is None:
        return _text_table(raw, path, expected, encoding, delimiter, notes)
    labels = frame.attrs.pop("value_labels", {})  # pandas would copy them in every operation
    return replace(_from_frame(frame, str(path)), labels=labels)


def _text_table(
    raw: bytes, path: Path, expected: Collection[str], encoding: str | None, delimiter: str | None, notes: list[str]
) -> Table:
    text = _utf8(raw, encoding, path, notes)
    require(re.search(rb"[^\s,;]", text), f"{path} is empty. Give a table with a header and one row a step.")
    require(b"\0" not in text, f"{path} is not a text table. Save it as CSV or Parquet, or set encoding.")
    if (records := formats.read_json(path, text)) is not None:
        return replace(_from_frame(records, str(path)), notes=notes)
    if b"\n" not in text[:HEAD_BYTES]:
        text = text.replace(b"\r", b"\n")
    if text.endswith((b"\n\n", b"\n\r\n")):  # empty lines at the end are no rows
        text = text.rstrip(b"\r\n") + b"\n"
    lines = io.BytesIO(text[:HEAD_BYTES]).readlines()[:HEAD_LINES]
    at, delimiter, header = _find_header([line.decode(errors="ignore") for line in lines], expected, delimiter)
    require(len(header) <= MAX_FILE_COLUMNS, f"{path} has over {MAX_FILE_COLUMNS:,} columns. Keep those that matter.")
    if at:
        notes.append(f"Skipped {at} line(s) above the header.")
    below = [row for line in lines[at + 1 :] if any(row := _split(line.decode(errors="ignore"), delimiter))]
    if below and all(len(row) == len(header) + 1 for row in below) and _are_row_names(below):
        notes.append("Each row begins with a name that the header lacks, as R writes them. It is left out.")
        header = ["", *header]
    measured = _measurements(below, len(header)) if delimiter != ";" else []
    body = memoryview(text)[sum(map(len, lines[: at + 1])) :]
    frame = _cells(body, delimiter, len(header), measured, Source(str(path)), at + 2)
    frame.columns = pd.Index(header)
    decimal = "." if any(map(pd.api.types.is_float_dtype, frame.dtypes)) else None
    return _tidy(Table(frame, Source(str(path), np.arange(len(frame)) + at + 2, decimal, delimiter), notes))


def _measurements(rows: list[list[str]], width: int) -> list[int]:
    """Columns whose first cells are long decimals, nearly all distinct. No label looks so, and they are read faster."""
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    long = ({cell for cell in column if LONG_DECIMAL.fullmatch(cell)} for column in columns)
    return [at for at, found in enumerate(long) if len(found) > HEAD_LINES * 0.7]


def _from_frame(frame: pd.DataFrame, name: str = "the DataFrame") -> Table:
    """Rows are numbered from 1. Named index levels count as columns."""
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return _tidy(Table(frame, Source(name, np.arange(len(frame)) + 1, None), []))


def _tidy(table: Table) -> Table:
    frame = table.frame.set_axis([str(name).strip().strip("\ufeff\u200b") for name in table.frame.columns], axis=1)
    return replace(table, frame=frame.loc[:, frame.columns != ""])


def _without_blank_rows(table: Table) -> Table:
    frame, blank = table.frame, np.arange(len(table.frame))
    for _, column in frame.items():
        cells = column if len(blank) == len(frame) else column.iloc[blank]
        empty = cells.isna() | (cells.str.strip() == "") if isinstance(cells.dtype, pd.StringDtype) else cells.isna()
        blank = blank[empty.to_numpy(bool)]
    require(len(blank) < len(frame), f"{table.source.name} has a header but no rows. Give one row a step.")
    if not len(blank):
        return table
    kept = np.delete(np.arange(len(frame)), blank)
    note = f"Skipped {len(blank):,} blank row(s): {table.source.listing(blank[:20])}{', …' * (len(blank) > 20)}."
    return Table(frame.iloc[kept].reset_index(drop=True), table.source.take(kept), [*table.notes, note], table.labels)


def _utf8(raw: bytes, encoding: str | None, path: Path, notes: list[str]) -> bytes:
    marked = encoding or json.detect_encoding(raw)  # UTF-8, 16 or 32, by a byte-order mark or by where the zeros are
    try:
        return raw.decode(marked).removeprefix("\ufeff").rstrip("\x1a").encode()
    except (UnicodeDecodeError, LookupError) as error:
        is_a_guess = encoding is None and marked.startswith("utf-8")
        require(is_a_guess, f"{path} cannot be read as {marked} ({error}). Set the right encoding.")
    # Any one-byte code page gives the same numbers and the same distinct labels; only their spelling can differ.
    notes.append(NOT_UTF8)
    # Byte by byte, so that one stray byte does not garble the UTF-8 around it.
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
    return raw.decode(errors="surrogateescape").removeprefix("\ufeff").translate(strays).encode()


def _find_header(lines: list[str], expected: Collection[str], delimiter: str | None) -> tuple[int, str, list[str]]:
    """The first line with the most expected names; failing that, the first that is as wide as the table."""
    wanted = {folded(name) for name in expected}
    candidates = []
    for mark in {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or DELIMITERS + " ":
        rows = [_split(line, mark) for line in lines]
        usual = Counter(len(row) for row in rows if any(row)).most_common(1) or [(0, 0)]
        for at, row in enumerate(rows):
            full = sum(map(bool, row)) > max(usual[0][0] // 2, 1) and not row[0].startswith("# ")
            known = len(wanted & {folded(cell) for cell in row[:200]}) if wanted else 0
            # Titles and labels hold spaces too, so spaces are the delimiter only where nothing else fits.
            candidates.append(((known, full, mark != " ", -at, len(row)), (at, mark, row)))
    return max(candidates)[1]


def _are_row_names(rows: list[list[str]]) -> bool:
    """A trailing delimiter also gives a cell too many, but an empty one."""
    return any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [
            cell.strip()
            for cell in next(
                csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True), []
            )
        ]
    except csv.Error:
        return []


def _cells(
    body: memoryview, delimiter: str, width: int, measured: list[int], source: Source, first_row: int
) -> pd.DataFrame:
    names = [str(at) for at in range(width)]
    quoted = b'"' in body.obj  # type: ignore[operator]
    if delimiter != " " and not (quoted and re.search(re.escape(delimiter).encode() + rb' +"', body)):
        text = dict.fromkeys(names, pa.large_string())
        for types in [text | {names[at]: pa.float64() for at in measured}] * bool(measured) + [text]:
            try:
                cells: pd.DataFrame = pyarrow.csv.read_csv(
                    pa.BufferReader(pa.py_buffer(body)),
                    pyarrow.csv.ReadOptions(column_names=names),
                    pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quoted),
                    pyarrow.csv.ConvertOptions(column_types=types, null_values=["", "NA"]),
                ).to_pandas(types_mapper={pa.large_string(): TEXT}.get)
                return cells
            except pa.ArrowInvalid:
                pass  # a cell that needs care, or rows of uneven length, which the slower reader pads or points at
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(str(body, "utf-8"), newline=""), delimiter=delimiter, skipinitialspace=True):
            require(
                not "".join(row[width:]).strip(),
                f"{source.name}, row {first_row + len(rows)}: {len(row)} cells under a header of {width}. Put quotes "
                f"around cells that hold {delimiter!r}.",
            )
            rows.append(row[:width] + [""] * (width - len(row)))
    except csv.Error as error:
        raise PomlError(f"{source.name}, row {first_row + len(rows)}: {error}. Look for an unclosed quote.") from error
    return pd.DataFrame(rows, columns=names, dtype=TEXT)
