"""Policies that are written down: in the log's own columns, or in a lookup table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import JOINT, MAX_ACTIONS, Array, Episodes, Source, folded, label
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.data.readers.file_types.files import table_of
from poml.data.readers.file_types.tables import Table
from poml.errors import PomlError, require
from poml.policies.base import Policy, as_tuples, certain, require_no_spread


@dataclass(frozen=True, eq=False)
class Probabilities(Policy):
    """A policy whose probabilities are the log's columns `<prefix><action>`.

    With `reads_action`, `prefix` may be a mapping that gives each choice of the staff its own prefix.
    """

    prefix: str | Mapping[Any, str] = "prob_"  # the start of the columns' names

    @property
    def can_vary_with_the_staff(self) -> bool:
        return isinstance(self.prefix, Mapping) or not self.reads_action

    def columns(self, log: Episodes) -> list[str]:
        prefixes = self.prefix.values() if isinstance(self.prefix, Mapping) else [self.prefix]
        return [name for each in prefixes for name in Header(list(log.others.columns), log.source.name).prefixed(each)]

    own_columns = columns

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        if isinstance(self.prefix, Mapping):
            return _by_staff(self, self.prefix, Probabilities, log)
        return _probability_columns(log.others, self.prefix, log.source, log)


@dataclass(frozen=True, eq=False)
class Chosen(Policy):
    """A policy whose action in each row is a column of the log, or several columns if the action has several.

    A dose may have a normal `spread`: a number, or the column that holds one for each row. With `reads_action`,
    `column` may be a mapping that gives each choice of the staff its own column. The mapping is needed if the policy
    reads the observation too.
    """

    column: str | Sequence[str] | Mapping[Any, str]  # a name, a list of names, or a name for each choice of the staff
    spread: float | str = 0.0  # the standard deviation of a dose, or the column that holds it

    @property
    def can_vary_with_the_staff(self) -> bool:
        return isinstance(self.column, Mapping) or not self.reads_action

    def own_columns(self, log: Episodes) -> list[str]:
        if isinstance(self.column, Mapping):
            return [name for each in self.column.values() for name in Chosen(each).own_columns(log)]
        header = Header(list(log.others.columns), log.source.name)
        spread = header.each(self.spread, "policy.spread") if isinstance(self.spread, str) else []
        return (
            header.each(self.column if isinstance(self.column, Sequence) else str(self.column), "policy.column")
            + spread
        )

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array]:
        mean, *spread = (cells.numbers(log.others[name], log.source) for name in self.own_columns(log))
        require(len(spread) == isinstance(self.spread, str), "A dose is one column. Give `policy.column` one name.")
        return mean, spread[0] if spread else np.full(len(log), self.spread, float)

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        require_no_spread(self.spread, log)
        if isinstance(self.column, Mapping):
            return _by_staff(self, self.column, Chosen, log)
        names = self.own_columns(log)
        choices = choices_in(log.others[names], log)
        choices.attrs["columns"] = [", ".join(names)] * choices.shape[1]
        return choices


@dataclass(frozen=True, eq=False)
class Lookup(Policy):
    """A table from what the policy sees to what it does.

    A `table` that is a file or a DataFrame has key columns, and either `action` or `prob_<action>`. For a single
    observation column, a mapping (or a list, for the keys 0, 1, …) gives each value an action or a mapping of
    probabilities.

    With `reads_action`, the key column `logged_action` is the staff's choice, and so is the key of a mapping.
    """

    table: str | Path | pd.DataFrame | Mapping[Any, Any] | Sequence[Any]

    @property
    def is_computed(self) -> bool:
        return True

    @cached_property
    def _tables(self) -> dict[bool, Table]:
        return {}

    def _read(self, joint: bool) -> Table:
        """Where the action has several columns, a tuple is one action, and not a row of probabilities."""
        if isinstance(self.table, str | Path):
            return table_of(self.table, [])
        if isinstance(self.table, pd.DataFrame):
            return _named(table_of(self.table, []))
        rows = []
        for key, entry in self.table.items() if isinstance(self.table, Mapping) else enumerate(self.table):
            one = not np.ndim(entry) or (isinstance(entry, tuple) and joint)
            shares = entry if isinstance(entry, Mapping) else {entry: 1} if one else dict(enumerate(entry))
            names = (JOINT.join(map(label, each)) if isinstance(each, tuple) else each for each in shares)
            rows.append(
                {"key": key, **{f"prob_{name}": share for name, share in zip(names, shares.values(), strict=True)}}
            )
        return _named(table_of(pd.DataFrame(rows).fillna(0), []))

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        joint = bool(log.action_columns)
        table = self._tables[joint] = self._tables.get(joint) or self._read(joint)
        frame, view = table.frame, self.view(log, burn_in, horizon)
        if self.reads_action:
            staff = pd.Series(log.staff_choice(), name="logged_action").map(log.action_label)
            view = staff.to_frame() if isinstance(self.table, Mapping | list | tuple) else view.join(staff)
        source = replace(table.source, decimal=cells.decimal_mark(column for _, column in frame.items()))
        header = Header(list(frame.columns), source.name)
        parts = [own for name in log.action_columns if (own := header.find(name))]
        if outputs := [action] if (action := header.find("action")) else parts:
            answers = choices_in(frame[outputs], log)
        else:
            answers, outputs = _probability_columns(frame, "prob_", source, log), list(header.prefixed("prob_"))
        keys = [name for name in frame.columns if name not in outputs]
        if isinstance(self.table, Mapping | list | tuple):
            require(
                view.shape[1] == 1, f"A mapping has one key, but the policy sees {list(view.columns)}. Give a table."
            )
            read = list(view.columns)
            answers = answers.reindex(columns=list(dict.fromkeys([*log.actions, *answers])), fill_value=0.0)
        else:
            require(keys, f"{source.name} has no key column. Add the observation columns that the policy reads.")
            read = Header(
                list(view.columns), "What the policy sees (see its `memory`, `timed` and `reads_action`)"
            ).each(keys, "table")
        listed = pd.MultiIndex.from_arrays([_keys(frame[name]) for name in keys])
        if listed.has_duplicates:
            raise PomlError(f"{source.at(int(listed.duplicated().argmax()))} repeats an earlier key. Keep one.")
        # A key that is not listed gives NaN, which is refused at the rows where it matters.
        found = listed.get_indexer(pd.MultiIndex.from_arrays([_keys(view[name]) for name in read]))
        given = answers.reindex(found).reset_index(drop=True)
        given.attrs = {"columns": [", ".join(read)] * given.shape[1], "missing": "is not in the lookup table"}
        return given


def _by_staff(policy: Policy, given: Mapping[Any, str], kind: Callable[[str], Policy], log: Episodes) -> pd.DataFrame:
    """Each row from the columns for its staff's choice."""
    require(policy.reads_action, "A column for each of the staff's choices needs reads_action=True.")
    own = {log.action_label(choice): kind(name).probabilities(log) for choice, name in given.items()}
    choices = np.array(log.actions)[(log.chosen if log.staff is None else log.staff).clip(0)]
    absent = sorted(set(choices) - set(own))
    require(not absent, f"The policy has no column for the staff's choice {absent[:1]}. Give one for each.")
    actions = list(dict.fromkeys(action for frame in own.values() for action in frame))
    return pd.concat(
        frame.reindex(columns=actions, fill_value=0.0)[choices == choice] for choice, frame in own.items()
    ).sort_index()


def choices_in(columns: pd.DataFrame, log: Episodes) -> pd.DataFrame:
    known = {part for action in log.actions for part in action.split(JOINT)}
    parts = [
        cells.categories(column.mask(cells.is_missing(column) & ~column.astype(str).isin(known)))
        for _, column in columns.items()
    ]
    return certain(parts[0] if len(parts) == 1 else as_tuples(parts), log)


def _keys(column: cells.Column) -> np.ndarray[Any, Any]:
    codes, found = pd.factorize(column)
    words = [folded(value) for value in found]
    spelled = [{"true": "1", "yes": "1", "false": "0", "no": "0"}.get(word, word) for word in words]
    return np.array([*spelled, ""], object)[codes]


def _probability_columns(frame: pd.DataFrame, prefix: str, source: Source, log: Episodes) -> pd.DataFrame:
    names = Header(list(frame.columns), source.name).prefixed(prefix)
    require(
        names or log.dose is None,
        "The action is a dose, so the target must give doses. Use a constant policy, a chosen column or a function.",
    )
    require(
        names,
        f"{source.name} has no column {prefix}<action> with the target policy's probabilities, such as "
        f"{prefix}{log.actions[0].replace(JOINT, '_')}. Add them, or give the policy another way.",
    )
    require(len(names) <= MAX_ACTIONS, f"{source.name} has over {MAX_ACTIONS} {prefix} columns. Use fewer actions.")
    values = np.column_stack([cells.numbers(frame[name], source) for name in names])
    given = pd.DataFrame(values, columns=[log.action_label(action) for action in names.values()])
    given.attrs["columns"] = list(names)
    return given


def _named(table: Table) -> Table:
    return replace(table, source=replace(table.source, name="the lookup table"))
