"""What a learned policy reads: the log's columns, the staff's choice, and its encoders' features."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.data.conditions import Condition
from poml.data.episodes import Array, Episodes, label
from poml.data.readers.new_rows import NewRows
from poml.data.readers.reading import Reading, Unmatched, joined_action
from poml.estimation.column_encoders import FEATURES, features_of

STAFF = "logged_action"
LOT = "lot"  # a number from 0 to 1 for each row, which breaks the ties that a budget would leave
MOST_LEVELS = 200  # of a column, that get an input each
EMPTY = 1e-4  # an encoder's feature that varies less than this share of its largest is rounding noise


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a log, or new rows, into a DataFrame of what a rule may read. Both go through the log's `reading`."""

    reading: Reading
    action_columns: list[str]
    sources: dict[str, list[str]] = field(default_factory=dict)  # the columns of each encoder
    encoders: dict[str, nn.Module] = field(default_factory=dict)

    def names_for(self, columns: list[str], reads_action: bool) -> list[str]:
        """What a rule may read, if it is given some of the log's columns."""
        encoded = {column for own in self.sources.values() for column in own}
        names = [name for name in columns if name not in encoded] + list(self._features)
        return [*names, STAFF] if reads_action else names

    def columns_behind(self, names: Iterable[str]) -> list[str]:
        """The log's columns that some of those come from."""
        columns = []
        for name in names:
            if name in self._features:
                columns += self.sources[self._features[name][0]]
            else:
                columns += self.action_columns if name == STAFF else [name]
        return list(dict.fromkeys(columns))

    def of_rows(self, rows: NewRows, names: list[str], unmatched: Unmatched) -> pd.DataFrame:
        columns = rows.read(self.columns_behind(names), unmatched)
        if STAFF in names:
            columns[STAFF] = joined_action(columns[self.action_columns])
        return self._finished(columns, names)

    def of_log(self, log: Episodes, view: pd.DataFrame, names: list[str], unmatched: Unmatched) -> pd.DataFrame:
        """`view` is what a policy may see of the log."""
        plain = [name for name in names if name != STAFF]
        columns = self.reading.of_log(log, view, self.columns_behind(plain), unmatched)
        if STAFF in names:
            choice = log.staff_choice()
            parts = pd.DataFrame(list(choice) if log.action_columns else choice).set_axis(self.action_columns, axis=1)
            columns[STAFF] = joined_action(self.reading.of_log(log, parts, self.action_columns, unmatched))
        return self._finished(columns, names)

    @property
    def _features(self) -> dict[str, tuple[str, int]]:
        """By name, each one's encoder and its place among that encoder's outputs."""
        return {feature_name(name, at): (name, at) for name in self.sources for at in range(FEATURES)}

    def _finished(self, columns: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """With the encoders' features, and the mean for a missing number where no rule could learn what that means."""
        for name, column in self.reading.columns.items():
            own = STAFF if column.role == "action" else name
            if own in columns and column.kind == "number" and not column.has_missing:
                columns[own] = columns[own].fillna(column.mean)
        outputs, seen = {}, dict[str, Any]()
        for name in names:
            if name not in self._features:
                seen[name] = columns[name]
                continue
            encoder, at = self._features[name]
            if encoder not in outputs:
                cells = self.reading.with_known_levels(columns[self.sources[encoder]])
                outputs[encoder] = (
                    features_of(self.encoders[encoder].cpu(), cells, torch.device("cpu")).double().numpy()
                )
            seen[name] = outputs[encoder][:, at]
        return pd.DataFrame(seen, index=columns.index)

    def without_empty_features(self, seen: pd.DataFrame) -> list[str]:
        """The names in `seen`, less those of the features that an encoder had no use for."""
        empty = []
        for encoder in self.sources:
            spreads = seen[[feature_name(encoder, at) for at in range(FEATURES)]].std()
            empty += list(spreads.index[spreads <= EMPTY * spreads.max()])
        return [str(name) for name in seen if name not in empty]


def feature_name(encoder: str, at: int) -> str:
    return f"feature {at + 1} of {encoder}"


@dataclass(frozen=True)
class Input:
    """A number for a linear rule or a network: a column's own, or a flag of one of its levels, or of its absence."""

    column: str
    level: str | None = None
    flags_missing: bool = False
    fill: float = 0.0  # for a missing number, and for a level that none of the column's inputs has
    mean: float = 0.0
    scale: float = 1.0
    low: float | None = None  # values are held to this range, if there is one
    high: float | None = None

    def text(self) -> str:
        if self.flags_missing:
            return f"[{Condition(self.column, missing=True).text()}]"
        return self.column if self.level is None else f"[{Condition(self.column, levels=(self.level,)).text()}]"


def inputs_for(seen: pd.DataFrame, clip: bool) -> list[Input]:
    """With the mean and the scale that each has in these rows. A missing number counts as the mean, beside its flag."""
    inputs = []
    for name, column in seen.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            counts = column.value_counts(sort=False).sort_values(ascending=False, kind="stable")
            inputs += [Input(str(name), label(level)) for level in counts[counts > 0].index[:MOST_LEVELS]]
        elif column.notna().any():
            inputs.append(Input(str(name), fill=float(column.mean())))
        if column.isna().any():
            inputs.append(Input(str(name), flags_missing=True))
    fitted = []
    for each, values in zip(inputs, values_of(inputs, seen).T, strict=True):
        low, high = (float(values.min()), float(values.max())) if clip else (None, None)
        if values.min() < values.max():
            mean, scale = float(values.mean()), float(values.std())
            fitted.append(Input(each.column, each.level, each.flags_missing, each.fill, mean, scale, low, high))
    return fitted


def values_of(inputs: list[Input], seen: pd.DataFrame) -> Array:
    """[rows, inputs], in the columns' own units."""
    levels: dict[str, list[str]] = {}
    for each in inputs:
        if each.level is not None:
            levels.setdefault(each.column, []).append(each.level)
    places = {name: _places(seen[name], own) for name, own in levels.items()}

    values = np.empty((len(seen), len(inputs)))
    for at, each in enumerate(inputs):
        if each.flags_missing:
            own = seen[each.column].isna().to_numpy(float)
        elif each.level is None:
            own = seen[each.column].to_numpy(float)
        else:
            place = places[each.column]
            own = np.where(place < 0, np.nan, place == levels[each.column].index(each.level))
        low, high = -math.inf if each.low is None else each.low, math.inf if each.high is None else each.high
        values[:, at] = np.where(np.isnan(own), each.fill, own.clip(low, high))
    return values


def standardised(inputs: list[Input], seen: pd.DataFrame) -> Tensor:
    """[rows, inputs], in float32."""
    mean, scale = np.array([each.mean for each in inputs]), np.array([each.scale for each in inputs])
    return torch.as_tensor((values_of(inputs, seen) - mean) / scale, dtype=torch.float32)


def _places(column: pd.Series, levels: list[str]) -> Array:
    """[rows]: each cell's place among some levels, or −1."""
    codes, found = pd.factorize(column)
    return np.append(pd.Index(levels).get_indexer(pd.Index([label(each) for each in found])), -1)[codes]
