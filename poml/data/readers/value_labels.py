"""Stata and SPSS keep codes, and a label for some. A category is read by its labels, and a number by its codes."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from poml.data.episodes import folded, label
from poml.data.readers import cells
from poml.data.readers.columns import TableOptions
from poml.data.readers.files import Table
from poml.data.readers.wide import NUMBERED

NO_ANSWER = r"(.*\b)?(missing|unknown|refused|declined|no answer|n/?a|do(n.?t| not) know|not (applicable|asked))"


def with_value_labels(table: Table, how: TableOptions) -> Table:
    """The file's reader leaves each labelled column's {code: label} in the frame's `attrs`."""
    labelled = table.frame.attrs.get("value_labels")
    if not labelled:
        return table
    frame, notes = table.frame.copy(), list(table.notes)
    frame.attrs = {}
    numbers = [how.reward, how.step, *how.endings, how.truncated, how.weight]
    numbers += how.actions * (how.action_kind == "continuous")
    labels = [*how.actions, *([how.categorical] if isinstance(how.categorical, str) else how.categorical)]
    for name in filter(frame.__contains__, labelled):
        codes, names = frame[name], _distinct(labelled[name])
        texts = codes.map(lambda code, names=names: names.get(code, code)).infer_objects()
        partly = (codes.notna() & ~codes.isin(names)).any()
        is_number = _is_among(name, numbers) or (partly and not _is_among(name, labels))
        if not (is_number and pd.api.types.is_numeric_dtype(codes)) or _reads_as_numbers(texts):
            frame[name] = texts
            continue
        unanswered = [code for code, text in labelled[name].items() if re.fullmatch(NO_ANSWER, text.lower().strip())]
        frame[name] = codes.mask(codes.isin(unanswered))
        meanings = [f"{label(code)} is {'missing' if code in unanswered else text}" for code, text in names.items()]
        notes.append(f"Column {name!r} was read by its codes: {', '.join(meanings[:6])}.")
    return replace(table, frame=frame, notes=notes)


def _distinct(names: Mapping[float, str]) -> dict[float, str]:
    """Two codes with one label stay two categories."""
    counts = Counter(names.values())
    return {code: text if counts[text] == 1 else f"{text} ({label(code)})" for code, text in names.items()}


def _is_among(name: str, wanted: list[str | None] | list[str]) -> bool:
    numbered = NUMBERED.fullmatch(name)
    return bool({folded(name), folded(numbered[1] if numbered else name)} & {folded(each) for each in wanted if each})


def _reads_as_numbers(texts: cells.Column) -> bool:
    """Labels such as yes and no say more than codes, which may be 1 and 2."""
    words = pd.Series([label(text).lower() for text in texts.dropna().unique()], dtype=cells.TEXT)
    return bool((words.str.fullmatch(cells.NUMBER) | words.isin([*cells.TRUTHS, *cells.MISSING])).all())
