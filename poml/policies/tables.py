"""Policies that are written down: in the log's own columns, or in a lookup table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data import cells
from poml.data.columns import Header
from poml.data.episodes import MAX_ACTIONS, Episodes, Source, folded
from poml.data.files import Table, from_frame, read_file
from poml.errors import PomlError, require
from poml.policies.base import Policy, certain


@dataclass(frozen=True, eq=False)
class Probabilities(Policy):
    """The log's columns `<prefix><action>`."""

    prefix: str = "prob_"

    def columns(self, log: Episodes) -> list[str]:
        return list(Header(list(log.others.columns), log.source.name).prefixed(self.prefix))

    own_columns = columns

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        return _probability_columns(log.others, self.prefix, log.source, log)


@dataclass(frozen=True, eq=False)
class Chosen(Policy):
    """The log's column with the action that the policy would take."""

    column: str

    def own_columns(self, log: Episodes) -> list[str]:
        return [Header(list(log.others.columns), log.source.name).need(self.column, "policy.column")]

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        [name] = self.own_columns(log)
        marked = cells.is_missing(log.others[name]) & ~log.others[name].astype(str).isin(log.actions)
        choices = certain(cells.categories(log.others[name].mask(marked)), log)
        choices.attrs["columns"] = [name] * choices.shape[1]
        return choices


@dataclass(frozen=True, eq=False)
class Lookup(Policy):
    """A table from what the policy sees to what it does.

    A file or DataFrame has key columns, and either `action` or `prob_<action>`. For a single observation column, a
    mapping (or a list, for the keys 0, 1, …) gives each value an action or a mapping of probabilities.
    """

    table: str | Path | pd.DataFrame | Mapping[Any, Any] | Sequence[Any]

    @cached_property
    def _read(self) -> Table:
        if isinstance(self.table, str | Path):
            return read_file(self.table)
        if isinstance(self.table, pd.DataFrame):
            return from_frame(self.table, "the lookup table")
        rows = []
        for key, entry in self.table.items() if isinstance(self.table, Mapping) else enumerate(self.table):
            shares = entry if isinstance(entry, Mapping) else dict(enumerate(entry)) if np.ndim(entry) else {entry: 1}
            rows.append({"key": key, **{f"prob_{action}": share for action, share in shares.items()}})
        return from_frame(pd.DataFrame(rows).fillna(0), "the lookup table")

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        frame, view = self._read.frame, self.view(log, burn_in, horizon)
        source = replace(self._read.source, decimal=cells.decimal_mark(column for _, column in frame.items()))
        header = Header(list(frame.columns), source.name)
        if action := header.find("action"):
            answers, outputs = certain(cells.categories(frame[action]), log), [action]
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
            read = Header(list(view.columns), "What the policy sees (see its `memory` and `timed`)").each(keys, "table")
        listed = pd.MultiIndex.from_arrays([_keys(frame[name]) for name in keys])
        if listed.has_duplicates:
            raise PomlError(f"{source.at(int(listed.duplicated().argmax()))} repeats an earlier key. Keep one.")
        # A key that is not listed gives NaN, which is refused at the rows where it matters.
        found = listed.get_indexer(pd.MultiIndex.from_arrays([_keys(view[name]) for name in read]))
        given = answers.reindex(found).reset_index(drop=True)
        given.attrs = {"columns": [", ".join(read)] * given.shape[1], "missing": "is not in the lookup table"}
        return given


def _keys(column: cells.Column) -> np.ndarray[Any, Any]:
    codes, found = pd.factorize(column)
    words = [folded(value) for value in found]
    spelled = [{"true": "1", "yes": "1", "false": "0", "no": "0"}.get(word, word) for word in words]
    return np.array([*spelled, ""], object)[codes]


def _probability_columns(frame: pd.DataFrame, prefix: str, source: Source, log: Episodes) -> pd.DataFrame:
    names = Header(list(frame.columns), source.name).prefixed(prefix)
    require(
        names,
        f"{source.name} has no column {prefix}<action> with the target policy's probabilities, such as "
        f"{prefix}{log.actions[0]}. Add them, or give the policy another way.",
    )
    require(len(names) <= MAX_ACTIONS, f"{source.name} has over {MAX_ACTIONS} {prefix} columns. Use fewer actions.")
    values = np.column_stack([cells.numbers(frame[name], source) for name in names])
    given = pd.DataFrame(values, columns=[log.action_label(action) for action in names.values()])
    given.attrs["columns"] = list(names)
    return given
