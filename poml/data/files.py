"""A file as people save it -> a table of untouched cells, with the row number of each."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from poml.data.episodes import Source, folded
from poml.errors import PomlError, require

DELIMITERS = ",;\t|"
MAX_FILE_COLUMNS = 10_000
HEAD_LINES, HEAD_BYTES = 100, 1 << 22  # where the header is looked for
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded, as it can run code" for protocol in range(2, 6)},
}


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    source: Source
    notes: list[str]


def read_file(
    path: str | Path, expected: Collection[str] = (), encoding: str | None = None, delimiter: str | None = None
) -> Table:
    """`expected` names columns by which the header is known. Cells of a text file stay text."""
    path = Path(path).expanduser()
    require(path.is_file(), f"No file at {path}. Check the path.")
    raw, notes = path.read_bytes(), list[str]()
    try:
        if raw.startswith(b"PAR1"):
            return from_frame(pyarrow.parquet.read_table(pa.BufferReader(raw)).to_pandas(), str(path))
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (pa.ArrowException, OSError, EOFError) as error:
        raise PomlError(f"{path} is damaged ({error}). Export it again.") from error
    for magic, kind in FOREIGN.items():
        require(not raw.startswith(magic), f"{path} is {kind}. Save it as CSV or Parquet.")
    text = _utf8(raw, encoding, path, notes)
    require(re.search(rb"[^\s,;]", text), f"{path} is empty. Give a table with a header and one row a step.")
    require(b"\0" not in text, f"{path} is not a text table. Save it as CSV or Parquet, or set encoding.")
    if b"\n" not in text[:HEAD_BYTES]:
        text = text.replace(b"\r", b"\n")
    lines = io.BytesIO(text[:HEAD_BYTES]).readlines()[:HEAD_LINES]
    at, delimiter, header = _find_header([line.decode(errors="ignore") for line in lines], expected, delimiter)
    require(len(header) <= MAX_FILE_COLUMNS, f"{path} has over {MAX_FILE_COLUMNS:,} columns. Keep those that matter.")
    if at:
        notes.append(f"Skipped {at} line(s) above the header.")
    frame = _cells(
        memoryview(text)[sum(map(len, lines[: at + 1])) :], delimiter, len(header), Source(str(path)), at + 2
    )
    frame.columns = pd.Index(header)
    return _tidy(Table(frame, Source(str(path), np.arange(len(frame)) + at + 2, None, delimiter), notes))


def from_frame(frame: pd.DataFrame, name: str = "the DataFrame") -> Table:
    """Rows are numbered from 1. Named index levels count as columns."""
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return _tidy(Table(frame, Source(name, np.arange(len(frame)) + 1, None), []))


def _tidy(table: Table) -> Table:
    frame = table.frame.set_axis([str(name).strip().strip("\ufeff\u200b") for name in table.frame.columns], axis=1)
    blank = np.arange(len(frame))
    for _, column in frame.items():
        cells = column if len(blank) == len(frame) else column.iloc[blank]
        empty = cells.isna() | (cells.str.strip() == "") if isinstance(cells.dtype, pd.StringDtype) else cells.isna()
        blank = blank[empty.to_numpy(bool)]
    require(len(blank) < len(frame), f"{table.source.name} has a header but no rows. Give one row a step.")
    frame = frame.loc[:, frame.columns != ""]
    if not len(blank):
        return Table(frame, table.source, table.notes)
    kept = np.delete(np.arange(len(frame)), blank)
    note = f"Skipped {len(blank):,} blank row(s): {table.source.listing(blank[:20])}{', …' * (len(blank) > 20)}."
    return Table(frame.iloc[kept].reset_index(drop=True), table.source.take(kept), [*table.notes, note])


def _utf8(raw: bytes, encoding: str | None, path: Path, notes: list[str]) -> bytes:
    encoding = encoding or next((name for mark, name in MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding is not None:
            return raw.decode(encoding).removeprefix("\ufeff").encode()
        if not raw.isascii():
            raw.decode()
        return raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    except (UnicodeDecodeError, LookupError) as error:
        require(encoding is None, f"{path} cannot be read as {encoding} ({error}). Set the right encoding.")
    # Any one-byte code page gives the same numbers and the same distinct labels; only their spelling can differ.
    notes.append("The file is not UTF-8, and was read as Windows-1252. If labels look wrong, set encoding.")
    # Byte by byte, so that one stray byte does not garble the UTF-8 around it.
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
    return raw.decode(errors="surrogateescape").removeprefix("\ufeff").translate(strays).encode()


def _find_header(lines: list[str], expected: Collection[str], delimiter: str | None) -> tuple[int, str, list[str]]:
    """The first line with the most expected names; failing that, the first that is as wide as the table."""
    wanted = {folded(name) for name in expected}
    candidates = []
    for mark in {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or DELIMITERS:
        rows = [_split(line, mark) for line in lines]
        usual = Counter(len(row) for row in rows if any(row)).most_common(1) or [(0, 0)]
        for at, row in enumerate(rows):
            full = sum(map(bool, row)) > max(usual[0][0] // 2, 1) and not row[0].startswith("# ")
            known = len(wanted & {folded(cell) for cell in row[:200]}) if wanted else 0
            candidates.append(((known, full, -at, len(row)), (at, mark, row)))
    return max(candidates)[1]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _cells(body: memoryview, delimiter: str, width: int, source: Source, first_row: int) -> pd.DataFrame:
    names = [str(at) for at in range(width)]
    quoted = b'"' in body.obj  # type: ignore[operator]
    if not (quoted and re.search(re.escape(delimiter).encode() + rb' +"', body)):
        try:
            cells: pd.DataFrame = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(body)),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            ).to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow", na_value=np.nan))
            return cells
        except pa.ArrowInvalid:
            pass  # rows of uneven length, which the slower reader pads or points at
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
    return pd.DataFrame(rows, columns=names, dtype=pd.StringDtype("pyarrow", na_value=np.nan))
