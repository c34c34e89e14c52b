"""Rows that need no action and no reward, read as a log was. Each row of the input stays one row."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Source, folded, label
from poml.data.readers import cells, shapes
from poml.data.readers.columns import Header, TableOptions
from poml.data.readers.file_types import images
from poml.data.readers.file_types.files import table_of
from poml.data.readers.file_types.tables import Table
from poml.data.readers.file_types.value_labels import labelled
from poml.data.readers.reading import Reading, Unmatched
from poml.errors import PomlError, require, require_choice

FILE_OPTIONS = ("encoding", "delimiter", "decimal", "sheet")
ID_NAME = r"(.*_)?(id|key|name|no\.?|nr|number|ref|mrn|episode|patient|subject|person|user|customer)|id_.*"


@dataclass(frozen=True, eq=False)
class NewRows:
    """Only the columns that are asked for are parsed, so nothing in another can stop the reading."""

    reading: Reading
    table: Table  # its cells are untouched
    folder: Path  # where the paths of images begin
    index: pd.Index  # of the user's own DataFrame, or from 0
    skipped: list[str]  # a note on each row of units or of totals

    @classmethod
    def of(cls, given: Any, reading: Reading, needed: list[str], **options: Any) -> "NewRows":
        """`options` are for this file. Without them, it is read as it shows by itself, or else as the log's was."""
        for name in options:
            require_choice("An option for new rows", name, FILE_OPTIONS)
        if isinstance(given, pd.Series):
            is_a_column = given.name is not None and [folded(given.name)] == [folded(name) for name in needed]
            given = given.to_frame() if is_a_column else pd.DataFrame([given.to_dict()])
        is_file = isinstance(given, str | os.PathLike)
        table = _from_file(Path(given), reading, needed, options) if is_file else table_of(given, [], keep_blank=True)

        stated = TableOptions(decimal=options.get("decimal")).decimal_mark
        columns = (column for _, column in table.frame.items())
        decimal = stated or table.source.decimal or cells.decimal_mark(columns)
        if table.source.delimiter == reading.options.get("found_delimiter"):  # a file like the log's
            decimal = decimal or reading.options.get("decimal")
        table = replace(table, source=replace(table.source, decimal=decimal))
        margins = _margins(table, reading) if is_file else {}
        skipped = [f"Skipped row {table.source.number(at)}, which holds {what}." for at, what in margins.items()]
        if margins:
            kept = np.delete(np.arange(len(table.frame)), list(margins))
            table = Table(table.frame.iloc[kept].reset_index(drop=True), table.source.take(kept), [], table.labels)
        index = given.index if isinstance(given, pd.DataFrame) else pd.RangeIndex(len(table.frame))
        return cls(reading, table, Path(given).expanduser().parent if is_file else Path(), index, skipped)

    @property
    def source(self) -> Source:
        return self.table.source

    def has(self, name: str) -> bool:
        return self._cells(name) is not None

    def raw(self, name: str) -> pd.Series:
        """A column's cells, with a Stata or SPSS file's labels in place of their codes unless the log's were not."""
        values = self._cells(name)
        if values is None:
            self.source.refuse_columns([name])
        own = self.table.labels.get(str(values.name))
        column = self.reading.columns.get(name)
        if own and not (column and column.by_codes):
            values = labelled(values, own)
        return values.rename(name)

    def read(self, names: Iterable[str], unmatched: Unmatched) -> pd.DataFrame:
        """Some of the log's columns, in its own types and spellings."""
        names = list(names)
        if absent := [name for name in names if not self.has(name)]:
            self.source.refuse_columns(absent)
        read = {}
        for name in names:
            column, values = self.reading.columns[name], self.raw(name)
            if column.kind == "image":
                marked, arrays = images.set_aside(Table(values.to_frame(), self.source, []))
                values = images.read(marked.frame[name], arrays, self.folder, self.source).rename(name)
            read[name] = column.read(values, self.source, unmatched)
        return pd.DataFrame(read, index=pd.RangeIndex(len(self.index)))

    def flags(self, name: str) -> pd.Series:
        """The cells of a column of yes and no. If they are all codes that had labels in the log, they get those."""
        values, column = self.raw(name), self.reading.columns.get(name)
        labels = column.labels if column and not column.by_codes else self.reading.other_labels.get(name, {})
        codes = values[~cells.is_missing(values)].map(folded)
        if labels and codes.isin(labels).all() and set(map(folded, labels.values())) <= cells.TRUTHS.keys():
            return codes.map(labels).reindex(values.index)
        return values

    def others(self, known: Iterable[object]) -> pd.DataFrame:
        """All columns but some, as numbers where they are."""
        left_out, read = {folded(name) for name in known}, dict[Any, Any]()
        for name, values in self.table.frame.items():
            if folded(name) not in left_out:
                try:
                    is_text = (
                        not pd.api.types.is_numeric_dtype(values) and cells.yes_no(values.dropna().unique()) is not None
                    )
                    read[name] = values.to_numpy() if is_text else cells.numbers(values, self.source)
                except PomlError:
                    read[name] = values.to_numpy()
        return pd.DataFrame(read, index=pd.RangeIndex(len(self.index)))

    def ids(self) -> list[str]:
        """The columns that tell the rows apart: the log's own, those named so, and labels that seldom repeat."""
        with_a_role, found = {folded(name) for name in self.reading.columns}, []
        for name, values in self.table.frame.items():
            has_no_role = folded(name) not in with_a_role
            if _is_named_as_id(str(name), self.reading) or (has_no_role and _are_distinct_labels(values)):
                found.append(str(name))
        return found

    def _cells(self, name: str) -> pd.Series | None:
        """Of a column, or of the entry of a vector that the log's reader spread to this name."""
        frame = self.table.frame
        header = Header(list(frame.columns), self.source.name)
        if found := header.find(name):
            return frame[found]
        stem, _, place = name.rpartition("_")
        if place.isdigit() and (found := header.find(stem)):
            spread = shapes.with_vectors_spread(Table(frame[[found]], self.source, []))[0].frame
            return spread.get(f"{found}_{place}")
        return None


def _from_file(path: Path, reading: Reading, needed: list[str], options: dict[str, Any]) -> Table:
    """The first way to read it that shows the needed columns and is no guess."""
    own = {name: options.get(name) for name in ("encoding", "delimiter", "sheet")}
    attempts = [own]
    for name in own:
        if own[name] is None and reading.options.get(name) is not None:
            attempts += [each | {name: reading.options[name]} for each in attempts]
    tables, errors = [], []
    for attempt in attempts:
        try:
            tables.append(table_of(path, [*needed, *reading.ids] or list(reading.columns), keep_blank=True, **attempt))
        except PomlError as error:
            errors.append(error)
            continue
        header = Header(list(tables[-1].frame.columns), str(path))
        if all(map(header.find, needed)) and not (tables[-1].guessed_encoding and reading.options.get("encoding")):
            return tables[-1]
    require(tables, str(errors[0]) if errors else "")
    return tables[0]


def _margins(table: Table, reading: Reading) -> dict[int, str]:
    """The rows of units and of totals. Units other than the log's are refused.

    A patient with no numbers may look like a row of units, and is told by an id, a category or blank cells.
    """
    header = Header(list(table.frame.columns), table.source.name)
    present = {own: column for name, column in reading.columns.items() if (own := header.find(name))}
    numbers = [name for name, column in present.items() if column.kind == "number"]
    margins, first = shapes.margins(table, None), table.frame.iloc[0]
    units = {name: shapes.unit_in(first[name]) for name in numbers}
    if any(unit and unit == present[name].unit for name, unit in units.items()):
        margins[0] = "units"
    if 0 in margins:
        ids = [str(name) for name in table.frame if _is_named_as_id(str(name), reading)]
        has_an_id = any(label(cell).lower() not in cells.MISSING for cell in first[ids])
        has_a_level = any(label(first[name]) in column.levels for name, column in present.items())
        if has_an_id or has_a_level or cells.is_missing(first[numbers]).all():
            del margins[0]
    for name in numbers if 0 in margins else ():
        if present[name].unit:
            present[name].require_unit(units[name], table.source.at(0, name))
    return margins


def _is_named_as_id(name: str, reading: Reading) -> bool:
    if folded(name) in map(folded, reading.ids):
        return True
    return name not in reading.columns and bool(re.fullmatch(ID_NAME, folded(name)) or re.search("[a-z]I[dD]$", name))


def _are_distinct_labels(values: pd.Series) -> bool:
    """Whole numbers or words, of which there are more than a flag has, and over half as many as rows."""
    texts = values[~cells.is_missing(values)].map(label).astype(str)
    if texts.str.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?").any():
        return False
    return not texts.str.lower().isin(["0", "1", *cells.TRUTHS]).all() and texts.nunique() > len(texts) / 2
