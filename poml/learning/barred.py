"""Which actions a policy's `allowed` rule leaves to new rows. Where that cannot be told, an action is barred."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from poml.data.allowed import flags_of
from poml.data.episodes import JOINT, Array, Episodes, Source, folded, label
from poml.data.readers import cells
from poml.data.readers.new_rows import NewRows
from poml.data.readers.reading import Unmatched
from poml.errors import PomlError, require

Rule = Callable[[Any], Any]
PROBED_ROWS = 5000


@dataclass(frozen=True)
class Bars:
    """Holds what the log showed of an `allowed` function, as no file can hold the function itself."""

    columns: list[str] = field(default_factory=list)  # that it reads
    actions: list[int] = field(default_factory=list)  # that it barred in some row

    @classmethod
    def of(cls, rule: Rule, log: Episodes) -> "Bars":
        """Probes a rule on the log. It reads a column if it asks for that by name, or if shuffling that matters."""
        assert log.allowed is not None
        frames = [frame for frame in (log.observations, log.covariates) if frame.shape[1]]
        seen = pd.concat(frames, axis=1).drop(columns=list(log.unseen_by_policies))
        stride = len(log) // PROBED_ROWS + 1
        seen = seen.iloc[::stride].reset_index(drop=True)
        order = np.random.default_rng(0).permutation(len(seen))
        actions = list(log.actions)

        def mask(frame: pd.DataFrame) -> Array:
            return as_mask(flags_of(rule, frame, actions), len(frame), actions, Unmatched(Source()))

        unshuffled = mask(seen)
        columns = []
        for name in map(str, seen):
            shuffled = seen.assign(**{name: seen[name].iloc[order].set_axis(seen.index)})
            if _asks_for(rule, seen, name, actions) or (mask(shuffled) != unshuffled).any():
                columns.append(name)
        return cls(columns, np.flatnonzero(~log.allowed.all(0)).tolist())


def allowed_by_columns(rows: NewRows, columns: Mapping[str, str], actions: list[str], unmatched: Unmatched) -> Array:
    """Returns the mask [rows, actions] of what is allowed, from each action's column of flags."""
    flags = {action: rows.flags(name) for action, name in columns.items()}
    return as_mask(flags, len(rows.index), actions, unmatched)


def allowed_by_function(rows: NewRows, rule: Rule, bars: Bars, actions: list[str], unmatched: Unmatched) -> Array:
    """Returns the mask [rows, actions] of what the function allows.

    A row with an unknown value in a column that it reads gets none of the actions that it bars anywhere.
    """
    mismatches = Unmatched(rows.source)  # of all columns; only those that the function reads are passed on
    seen, errors = _table_for_rule(rows, mismatches)
    # The policy was stored without its log's columns, or this is a new function, which reads others.
    if seen.columns.empty or _asks_for(rule, seen, None, actions):
        seen = pd.concat([seen, rows.others(seen.columns)], axis=1)

    def is_read(name: str) -> bool:
        return name in bars.columns or _asks_for(rule, seen, name, actions)

    for name, unreadable in errors.items():
        if is_read(name):
            raise unreadable
    try:
        flags = flags_of(rule, seen, actions)
    except (KeyError, AttributeError, IndexError) as error:
        raise PomlError(
            f"The `allowed` function fails on {rows.source.name} ({error!r}). Add what it reads."
        ) from error
    allowed = as_mask(flags, len(seen), actions, unmatched)

    barred_somewhere = np.asarray(~allowed.all(0))
    barred_somewhere[bars.actions] = True
    for name, problem, where in mismatches.found:
        if not is_read(name):
            continue
        column = rows.reading.columns[name]
        is_known = seen[name].isin(column.levels) if column.kind == "category" else seen[name].notna()
        is_unknown = where & ~is_known.to_numpy()
        allowed[is_unknown] &= ~barred_somewhere
        unmatched.add(name, "it is missing or new, so what `allowed` bars anywhere counts as barred", is_unknown)
        unmatched.add(name, problem, where & ~is_unknown)
    return allowed


def _table_for_rule(rows: NewRows, unmatched: Unmatched) -> tuple[pd.DataFrame, dict[str, PomlError]]:
    """Reads the log's observations and covariates, in the order and types that the function saw in learning.

    Also returns the error of each column that could not be read.
    """
    columns: dict[str, Any] = {}
    errors = {}
    for name in rows.reading.named("observation", "covariate"):
        try:
            columns[name] = rows.read([name], unmatched)[name]
        except PomlError as error:
            columns[name] = np.nan  # it keeps its place, for a function that goes by position
            errors[name] = error
    return pd.DataFrame(columns, pd.RangeIndex(len(rows.index))), errors


def _asks_for(rule: Rule, seen: pd.DataFrame, name: str | None, actions: list[str]) -> bool:
    """Says whether the function misses a column by name, once `name` is taken away. None takes nothing away."""
    try:
        flags_of(rule, seen.head(2).rename(columns={name: ""}), actions)
    except (KeyError, AttributeError):
        return True
    except (IndexError, TypeError, ValueError, PomlError):  # it fails for another reason, which will show by itself
        return False
    return False


def require_one(allowed: Array, source: Source) -> Array:
    source.refuse(allowed.sum(1) == 0, None, "no action is allowed. Allow at least one, or fill in what is missing.")
    return allowed


def as_mask(columns: Mapping[Any, pd.Series], rows: int, actions: list[str], unmatched: Unmatched) -> Array:
    """Turns the columns of flags of some actions into a mask [rows, actions]. The other actions are allowed."""
    places = {folded(action): at for at, action in enumerate(actions)}
    places |= {action: at for at, action in enumerate(actions)}
    allowed = np.ones((rows, len(actions)), bool)
    for name, column in columns.items():
        text = JOINT.join(map(label, name)) if isinstance(name, tuple) else label(name)
        place = places.get(text, places.get(folded(text)))
        require(place is not None, f"`allowed` names the action {name!r}, but the policy has {actions[:20]}.")
        flags = cells.flags(column, unmatched.source)
        unmatched.add(str(column.name), f"it is missing, so {text!r} counts as barred", np.isnan(flags))
        allowed[:, place] = flags == 1
    return allowed
