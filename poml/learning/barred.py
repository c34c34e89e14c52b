"""Which actions a policy's `allowed` rule leaves to new rows. Where that cannot be told, an action is barred."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from poml.data.allowed import flags_of
from poml.data.episodes import JOINT, Array, Source, folded, label
from poml.data.readers import cells
from poml.data.readers.new_rows import NewRows
from poml.data.readers.reading import Column, Unmatched
from poml.errors import PomlError, require

Rule = Callable[[Any], Any]
PROBED_LEVELS = 20


def allowed_in(rows: NewRows, rule: Mapping[str, str] | Rule, actions: list[str], unmatched: Unmatched) -> Array:
    """[rows, actions], from each action's column or from a function."""
    if callable(rule):
        allowed = _by_function(rows, rule, actions, unmatched)
    else:
        columns = {action: rows.raw(name) for action, name in rule.items()}
        allowed = as_mask(columns, len(rows.index), actions, unmatched)
    return require_one(allowed, rows.source)


def require_one(allowed: Array, source: Source) -> Array:
    source.refuse(allowed.sum(1) == 0, None, "no action is allowed. Allow at least one.")
    return allowed


def as_mask(columns: Mapping[Any, pd.Series], rows: int, actions: list[str], unmatched: Unmatched) -> Array:
    """[rows, actions], from a column of flags for some actions."""
    places = {folded(action): at for at, action in enumerate(actions)} | {
        action: at for at, action in enumerate(actions)
    }
    allowed = np.ones((rows, len(actions)), bool)
    for name, column in columns.items():
        text = JOINT.join(map(label, name)) if isinstance(name, tuple) else label(name)
        place = places.get(text, places.get(folded(text)))
        require(place is not None, f"`allowed` names the action {name!r}, but the policy has {actions[:20]}.")
        flags = cells.flags(column, unmatched.source)
        unmatched.add(str(column.name), f"it is missing, so {text!r} counts as barred", np.isnan(flags))
        allowed[:, place] = flags == 1
    return allowed


def _by_function(rows: NewRows, rule: Rule, actions: list[str], unmatched: Unmatched) -> Array:
    """It gets the log's observations and covariates, in their order and types, as it did when the policy was learned.

    Nothing tells which of them it reads. So where a column is absent or a value is unknown, it is tried on others.
    """
    reading, columns, unusable, amiss = rows.reading, {}, {}, Unmatched(rows.source)
    for name in reading.named("observation", "covariate"):
        try:
            columns[name] = rows.read([name], amiss)[name]
        except PomlError as error:
            columns[name], unusable[name] = pd.Series(np.nan, range(len(rows.index))), error
    seen = pd.DataFrame(columns)

    def mask(frame: pd.DataFrame) -> Array:
        try:
            flags = flags_of(rule, frame, actions)
        except (KeyError, AttributeError, IndexError):  # it reads more, or the policy was stored without those columns
            flags = _with_other_columns(rule, frame, rows, actions, unusable)
        return as_mask(flags, len(frame), actions, Unmatched(rows.source))

    for name in unusable:
        seen[name] = next(iter(_probes(reading.columns[name], len(seen))), seen[name])
    allowed = mask(seen)
    for name in [*unusable, *(column for column, _, _ in amiss.found)]:
        tried = [mask(seen.assign(**{name: probe})) for probe in _probes(reading.columns[name], len(seen))]
        matters = np.any([each != allowed for each in tried] or [np.zeros_like(allowed)], axis=(0, 2))
        if name in unusable and matters.any():
            raise unusable[name]
        for column, problem, where in amiss.found:
            is_unknown = where & matters & ~seen[name].isin(_known(reading.columns[name], seen[name])).to_numpy()
            if column == name and is_unknown.any():
                allowed[is_unknown] &= np.all(tried, axis=0)[is_unknown]
                unmatched.add(name, f"{problem.partition(',')[0]}, so what it might bar counts as barred", is_unknown)
    return allowed


def _with_other_columns(
    rule: Rule, seen: pd.DataFrame, rows: NewRows, actions: list[str], unusable: dict[str, PomlError]
) -> dict[Any, Any]:
    try:
        return flags_of(rule, pd.concat([seen, rows.others()], axis=1), actions)
    except (KeyError, AttributeError, IndexError) as error:
        absent = f" Of the log's columns, these rows lack {', '.join(map(repr, unusable))}." if unusable else ""
        raise PomlError(f"The `allowed` function fails on {rows.source.name} ({error!r}).{absent}") from error


def _probes(column: Column, count: int) -> list[pd.Series]:
    """Columns of one value each, which span what the log held."""
    if column.kind == "category":
        return [pd.Series(pd.Categorical([level] * count, column.levels)) for level in column.levels[:PROBED_LEVELS]]
    if column.kind == "number":
        return [pd.Series(np.full(count, value)) for value in (*column.extent, column.mean)]
    return []


def _known(column: Column, values: pd.Series) -> Any:
    """The values that a function can be trusted with: the log's own levels, or any number."""
    return column.levels if column.kind == "category" else values.dropna()
