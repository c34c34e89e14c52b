"""A folder of tables as one: the parts of a log, or a file for each episode."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from poml.data.episodes import Source, folded
from poml.data.readers.file_types.tables import Table, ValueLabels
from poml.errors import require

TABLE = r".*\.(csv|tsv|txt|json|jsonl|ndjson|xlsx|dta|sav|sas7bdat|xpt|feather|arrow)(\.gz)?"
DESCRIPTION = r"(read_?me|licen[cs]e|notes|config|meta|metadata|.*info|_.*)\.(txt|json)"  # of the tables beside it
HIDDEN = (".", "~")  # a spreadsheet keeps such a file beside an open one


def by_numbers(name: str) -> list[str]:
    """A key under which part2 comes before part10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def tables_in(folder: Path) -> list[Path]:
    paths = [path for path in _files_in(folder) if re.fullmatch(f"(?!{DESCRIPTION}){TABLE}", path.name, re.IGNORECASE)]
    return sorted(paths, key=lambda path: by_numbers(path.name))


def _files_in(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(HIDDEN)]


def joined(folder: Path, read: Callable[[Path], Table]) -> Table:
    """The tables one below the other. Their rows are numbered on from file to file."""
    paths = tables_in(folder)
    require(paths, f"{folder} holds no table. Give a file, or a folder of CSV or Parquet files.")
    tables = [read(path) for path in paths]
    names = {folded(name): str(name) for name in tables[0].frame}
    frames, rows, parts, before = [], [], [], 0
    for path, table in zip(paths, tables, strict=True):
        odd = sorted(set(map(folded, table.frame)) ^ set(names))
        require(not odd, f"Only one of {paths[0]} and {path} has {odd[:5]}. Move what is no part of the log elsewhere.")
        frames.append(table.frame.rename(columns=lambda name: names[folded(name)]))
        rows.append(before + np.asarray(table.source.rows))
        parts.append((str(path), before))
        before = int(rows[-1].max(initial=before))
    marks = {table.source.decimal for table in tables}
    source = Source(str(folder), np.concatenate(rows), marks.pop() if len(marks) == 1 else None, parts=tuple(parts))
    notes = [f"Read {len(paths):,} files.", *dict.fromkeys(note for table in tables for note in table.notes)]
    if others := sorted({path.name for path in _files_in(folder)} - {path.name for path in paths}):
        notes[0] += f" {len(others):,} other(s) were not read as tables: {', '.join(others[:5])}."
    table = Table(pd.concat(frames, ignore_index=True), replace(source, delimiter=tables[0].source.delimiter), notes)
    return replace(table, labels=_shared_labels(paths, tables, names))


def _shared_labels(paths: list[Path], tables: list[Table], names: dict[str, str]) -> ValueLabels:
    """Stata and SPSS files hold codes, so all must mean the same by them. One may lack some of another's labels."""
    shared: ValueLabels = {}
    for path, table in zip(paths, tables, strict=True):
        for column, own in table.labels.items():
            name = names.get(folded(column), column)
            fewer, more = sorted([own, shared.get(name, {})], key=len)
            require(
                fewer.items() <= more.items(),
                f"{path} labels the codes of {column!r} differently from the files before it. Give all files the same "
                "value labels, or join them in pandas, which goes by the labels.",
            )
            shared[name] = more
    return shared
