"""A folder of tables as one: the parts of a log, or a file for each episode."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from poml.data.episodes import Source, folded
from poml.data.readers.file_types.tables import Table
from poml.errors import require

SUFFIXES = r"\.(csv|tsv|jsonl|ndjson|xlsx|dta|sav|feather|arrow)(\.gz)?"


def by_numbers(name: str) -> list[str]:
    """A key under which part2 comes before part10."""
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def tables_in(folder: Path) -> list[Path]:
    """Less hidden files, and those that a spreadsheet keeps beside an open one."""
    paths = [path for path in folder.iterdir() if re.fullmatch(rf"[^.~].*{SUFFIXES}", path.name, re.IGNORECASE)]
    return sorted(paths, key=lambda path: by_numbers(path.name))


def joined(folder: Path, read: Callable[[Path], Table]) -> Table:
    """The tables one below the other. Their rows are numbered on from file to file."""
    paths = tables_in(folder)
    require(paths, f"{folder} holds no table. Give a file, or a folder of CSV or Parquet files.")
    tables = [read(path) for path in paths]
    names = {folded(name): name for name in tables[0].frame}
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
    table = Table(pd.concat(frames, ignore_index=True), replace(source, delimiter=tables[0].source.delimiter), notes)
    return replace(table, labels=tables[0].labels)
