"""Visits with names, such as Baseline, Week 4 and Month 3 -> numbers in their order."""

import re

import numpy as np
import pandas as pd

from poml.data.episodes import Array
from poml.data.readers import cells

DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30, "quarter": 91, "year": 365}
SHORT = {"h": "hour", "hr": "hour", "d": "day", "w": "week", "wk": "week", "m": "month", "mo": "month", "y": "year"}
BEFORE = ("screening", "enrolment", "enrollment", "baseline", "bl", "randomisation", "randomization")  # in this order
AFTER = ("end of treatment", "eot", "end of study", "eos", "final", "final visit")
MONTHS = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NAMED = re.compile(r"([^\d]*?)((?<= )-)?(\d+(?:\.\d+)?)(?:st|nd|rd|th)?([^\d]*)")


def visit_numbers(column: cells.Column) -> Array | None:
    """None unless the names have one plain order."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        is_text = pd.api.types.is_string_dtype(column.cat.categories)
        return column.cat.codes.where(column.notna()).to_numpy(float) if is_text else None
    if pd.api.types.is_numeric_dtype(column) or not column.iloc[:50].astype(str).str.contains(r"[^\W\d]").any():
        return None
    codes, found = pd.factorize(column)
    names = [" ".join(str(name).lower().replace("_", " ").split()) for name in found]
    parts = {name: NAMED.fullmatch(name) for name in names if name not in BEFORE + AFTER}
    if not parts or not all(parts.values()):
        return None
    words = {name: re.sub(r"\W", "", part[1] + part[4]).removesuffix("s") for name, part in parts.items() if part}
    units = {name: DAYS.get(SHORT.get(word, word)) for name, word in words.items()}
    mixed = len(set(words.values())) > 1
    if (mixed and not all(units.values())) or any(re.fullmatch(MONTHS, word) for word in words.values()):
        return None
    numbers = {
        name: float((part[2] or "") + part[3]) * ((units[name] or 1) if mixed else 1)
        for name, part in parts.items()
        if part
    }
    ordered = np.unique(list(numbers.values()))
    interval = float(np.diff(ordered).min()) if len(ordered) > 1 else 1.0
    for outer, end, direction in ((BEFORE[::-1], ordered[0], -1), (AFTER, ordered[-1], 1)):
        present = [name for name in outer if name in names]
        numbers |= {name: end + direction * interval * count for count, name in enumerate(present, 1)}
    return np.array([*(numbers[name] for name in names), np.nan])[codes]
