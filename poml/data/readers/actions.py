"""The action columns -> labels. Several columns join into one label, and a dose gets the nearest of a grid."""

import numpy as np
import pandas as pd

from poml.data.episodes import JOINT, MAX_ACTIONS, Array, Source, label
from poml.data.readers import cells
from poml.errors import PomlError, require

GRID = 64  # doses; rounding to them is far finer than any curve that a log can show
MANY_NUMBERS = 100
FRACTION = r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?"
AS_DOSES = "For a dose or a price, set `action_kind` to continuous."


def labels_of(
    columns: list[cells.Column], reward: Array, source: Source, declared: list[str], notes: list[str]
) -> pd.Categorical:
    """`declared` are the columns that the user called categorical. A closing row's label is missing."""
    parts = [_labels(column, reward, source, column.name in declared, notes) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = np.column_stack([part.codes for part in parts])
    acted = (codes >= 0).any(1)
    for column, own in zip(columns, codes.T, strict=True):
        source.refuse(acted & (own < 0), column.name, "this part of the action is missing. Fill it in.")
    found, joint = np.unique(codes[acted], axis=0, return_inverse=True)
    require(
        len(found) <= MAX_ACTIONS,
        f"{source.name}: the action's columns make {len(found):,} combinations, above the limit of {MAX_ACTIONS:,}. "
        "Bin them more coarsely.",
    )
    levels = [[level.replace(JOINT, JOINT.strip()) for level in part.categories] for part in parts]
    names = [JOINT.join(own[code] for own, code in zip(levels, row, strict=True)) for row in found]
    every = np.full(len(codes), -1)
    every[acted] = joint.ravel()
    return pd.Categorical.from_codes(every, pd.Index(names, dtype=object))


def doses_of(columns: list[cells.Column], source: Source) -> Array:
    """NaN on a closing row."""
    require(
        len(columns) == 1,
        f"A continuous action is one column, but `action` names {len(columns)}. Evaluate one dose at a time, or bin "
        "them all and leave `action_kind` unset.",
    )
    doses = cells.numbers(columns[0], source)
    source.refuse(np.isinf(doses), columns[0].name, "the dose is infinite. Correct it.")
    return doses


def on_grid(doses: Array, source: Source) -> pd.Categorical:
    """Each dose as the nearest of a grid of logged ones. The grid is finer where doses are common."""
    known = np.sort(doses[~np.isnan(doses)])
    grid = np.unique(known)
    require(len(grid) > 1, f"{source.name} holds {len(grid)} distinct dose(s), so no effect of the dose is identified.")
    if len(grid) > GRID:
        low, high = np.quantile(known, [0.001, 0.999])
        along = np.searchsorted(known, grid) / len(known) + ((grid - low) / (high - low or 1)).clip(0, 1)
        grid = grid[np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], GRID)).clip(max=len(grid) - 1))]
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, doses)
    return pd.Categorical.from_codes(
        np.where(np.isnan(doses), -1, nearest), pd.Index([label(dose) for dose in grid], dtype=object)
    )


def _labels(column: cells.Column, reward: Array, source: Source, declared: bool, notes: list[str]) -> pd.Categorical:
    # "None" and "-" can be real actions. They mark a closing row only where the reward is missing too.
    codes, found = pd.factorize(column)
    if len(found) > 4 * MAX_ACTIONS:  # so many are not worth spelling out
        raise _too_many(column, source, len(found), pd.Series(found[:MAX_ACTIONS]).map(label))
    words = pd.Series([str(each).strip() for each in found], dtype=cells.TEXT)
    loose, strict = words.str.lower().isin(cells.MISSING), words.str.fullmatch(cells.MISSING_MARKS) & (not declared)
    absent = (np.append(loose, False)[codes] & np.isnan(reward)) | np.append(strict, False)[codes]
    kept = pd.Categorical.from_codes(np.where(absent, -1, codes), pd.Index(found, dtype=object))
    action = cells.categories(pd.Series(kept))  # counted and sorted by its codes, which is many times faster
    labels = pd.Series(action.categories, dtype=cells.TEXT)
    fractional = 0 if declared else labels.str.fullmatch(FRACTION).sum()
    if len(labels) > MAX_ACTIONS or fractional > min(MANY_NUMBERS, max(5, len(column) / 2)):
        raise _too_many(column, source, len(labels), labels)
    if len(labels) > MANY_NUMBERS and not declared and labels.str.fullmatch(r"[-+]?[\d.,]+").all():
        notes.append(f"The {len(labels):,} numbers in {column.name!r} were read as labels, with no order. {AS_DOSES}")
    notes += cells.lookalikes(action, column.name)
    return action


def _too_many(column: cells.Column, source: Source, count: int, labels: cells.Column) -> PomlError:
    place = f"{source.at(0, column.name)}: the {count:,} distinct actions, such as {label(column.iloc[0])!r},"
    if labels.str.fullmatch(FRACTION).any():
        other = "list it under `categorical`" if count <= MAX_ACTIONS else "bin them"
        return PomlError(f"{place} look continuous. {AS_DOSES} If they are labels, {other}.")
    numeric = bool(labels.str.contains(r"\d").all())
    return PomlError(f"{place} exceed the limit of {MAX_ACTIONS:,}. Group the rare ones." + f" {AS_DOSES}" * numeric)
