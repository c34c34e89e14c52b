"""Stata and SPSS keep codes, and a label for some. A category is read by its labels, and a number by its codes.

A label is free text, so its wording never makes a value missing. Both formats have their own marks for that.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from poml.data.episodes import FileFacts, folded, label
from poml.data.readers import cells
from poml.data.readers.columns import TableOptions
from poml.data.readers.file_types.tables import Table
from poml.data.readers.wide_tables.wide import NUMBERED


def with_value_labels(table: Table, how: TableOptions) -> tuple[Table, FileFacts]:
    """Also returns what it decided."""
    of_columns = table.labels
    if not of_columns:
        return table, FileFacts()
    frame, notes, labels, by_codes = table.frame.copy(), list(table.notes), dict[str, dict[str, str]](), []
    numbers = [how.reward, how.step, *how.endings, how.truncated, how.weight]
    numbers += how.actions * (how.action_kind == "continuous")
    categories = [*how.actions, *([how.categorical] if isinstance(how.categorical, str) else how.categorical)]
    for name in filter(frame.__contains__, of_columns):
        codes, texts = frame[name], labelled(frame[name], of_columns[name])
        own = {label(code): label(text) for code, text in _distinct(of_columns[name]).items()}
        labels |= dict.fromkeys(_with_stem(name), own)
        is_partly_labelled = (codes.notna() & ~codes.isin(of_columns[name])).any()
        is_number = _is_among(name, numbers) or (is_partly_labelled and not _is_among(name, categories))
        if _reads_as_numbers(texts):
            frame[name] = texts
        elif is_number and pd.api.types.is_numeric_dtype(codes):
            by_codes += _with_stem(name)
            meanings = ", ".join(f"{code} is {text}" for code, text in list(own.items())[:6])
            notes.append(
                f"Column {name!r} was read by its codes: {meanings}. If one stands for no answer, make it a missing "
                "value in the file."
            )
        else:
            frame[name] = texts.map(label, "ignore").astype("category")
    return replace(table, frame=frame, notes=notes), FileFacts(labels=labels, by_codes=tuple(by_codes))


def labelled(codes: cells.Column, labels: Mapping[float, str]) -> cells.Column:
    """With each code's label, where it has one."""
    distinct = _distinct(labels)
    return codes.map(lambda code: distinct.get(code, code)).infer_objects()


def _distinct(labels: Mapping[float, str]) -> dict[float, str]:
    """Two codes with one label stay two categories."""
    counts = Counter(labels.values())
    return {code: text if counts[text] == 1 else f"{text} ({label(code)})" for code, text in labels.items()}


def _with_stem(name: str) -> list[str]:
    """A column's name, and what a wide table's reader would call it."""
    numbered = NUMBERED.fullmatch(name)
    return [name, numbered[1]] if numbered else [name]


def _is_among(name: str, wanted: list[str | None] | list[str]) -> bool:
    return bool({folded(each) for each in _with_stem(name)} & {folded(each) for each in wanted if each})


def _reads_as_numbers(texts: cells.Column) -> bool:
    """Labels such as yes and no say more than codes, which may be 1 and 2."""
    words = pd.Series([label(text).lower() for text in texts.dropna().unique()], dtype=cells.TEXT)
    return bool((words.str.fullmatch(cells.NUMBER) | words.isin(cells.TRUTHS)).all())
