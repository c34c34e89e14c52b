"""What a learned policy reads: the log's columns, the staff's choice, and its encoders' features."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.data.conditions import Condition
from poml.data.episodes import Array, Episodes, label
from poml.data.readers.new_rows import NewRows
from poml.data.readers.reading import Reading, Unmatched, joined_action
from poml.estimation.fitting.column_encoders import FEATURES, features_of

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
        """Lists what a rule may read, given some of the log's columns. An encoder's features replace its columns."""
        encoded = set()
        for source_columns in self.sources.values():
            encoded.update(source_columns)
        names = [name for name in columns if name not in encoded] + list(self._features)
        if reads_action:
            names.append(STAFF)
        return names

    def columns_behind(self, names: Iterable[str]) -> list[str]:
        """Lists the log's columns that these names of `names_for` come from."""
        columns = []
        for name in names:
            if name in self._features:
                encoder, _ = self._features[name]
                columns += self.sources[encoder]
            elif name == STAFF:
                columns += self.action_columns
            else:
                columns.append(name)
        return list(dict.fromkeys(columns))

    def of_rows(self, rows: NewRows, names: list[str], unmatched: Unmatched) -> pd.DataFrame:
        columns = rows.read(self.columns_behind(names), unmatched)
        if STAFF in names:
            columns[STAFF] = joined_action(columns[self.action_columns])
        return self._imputed_and_encoded(columns, names)

    def of_log(self, log: Episodes, view: pd.DataFrame, names: list[str], unmatched: Unmatched) -> pd.DataFrame:
        """Reads the `names` from a log, of which `view` is what a policy may see."""
        plain = [name for name in names if name != STAFF]
        columns = self.reading.of_log(log, view, self.columns_behind(plain), unmatched)
        if STAFF in names:
            choice = log.staff_choice()
            parts = pd.DataFrame(list(choice) if log.action_columns else choice).set_axis(self.action_columns, axis=1)
            columns[STAFF] = joined_action(self.reading.of_log(log, parts, self.action_columns, unmatched))
        return self._imputed_and_encoded(columns, names)

    @property
    def _features(self) -> dict[str, tuple[str, int]]:
        """Maps each feature's name to its encoder, and to its place among that encoder's outputs."""
        features = {}
        for encoder in self.sources:
            for at in range(FEATURES):
                features[feature_name(encoder, at)] = (encoder, at)
        return features

    def _imputed_and_encoded(self, columns: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """Fills in missing numbers, runs the encoders, and returns the `names` in their order."""
        # If the log had no missing number in a column, no rule could learn what one means. It counts as the mean.
        for log_name, column in self.reading.columns.items():
            name = STAFF if column.role == "action" else log_name
            if name in columns and column.kind == "number" and not column.has_missing:
                columns[name] = columns[name].fillna(column.mean)

        outputs = {}
        seen: dict[str, Any] = {}
        for name in names:
            if name not in self._features:
                seen[name] = columns[name]
                continue
            encoder, at = self._features[name]
            if encoder not in outputs:
                cells = self.reading.with_known_levels(columns[self.sources[encoder]])
                features = features_of(self.encoders[encoder].cpu(), cells, torch.device("cpu"))
                outputs[encoder] = features.double().numpy()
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
    """Lists the inputs that vary in these rows, each with its mean and scale, and with its range if `clip`."""
    unscaled = _unscaled_inputs(seen)
    inputs = []
    for term, values in zip(unscaled, values_of(unscaled, seen).T, strict=True):
        if values.min() < values.max():
            scaled = replace(term, mean=float(values.mean()), scale=float(values.std()))
            if clip:
                scaled = replace(scaled, low=float(values.min()), high=float(values.max()))
            inputs.append(scaled)
    return inputs


def _unscaled_inputs(seen: pd.DataFrame) -> list[Input]:
    """Codes categories one-hot. A missing number counts as the mean, and its column gets a flag of what is missing."""
    inputs = []
    for name, column in seen.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            counts = column.value_counts(sort=False).sort_values(ascending=False, kind="stable")
            inputs += [Input(str(name), label(level)) for level in counts[counts > 0].index[:MOST_LEVELS]]
        elif column.notna().any():
            inputs.append(Input(str(name), fill=float(column.mean())))
        if column.isna().any():
            inputs.append(Input(str(name), flags_missing=True))
    return inputs


def values_of(inputs: list[Input], seen: pd.DataFrame) -> Array:
    """Returns the design matrix [rows, inputs], in the columns' own units."""
    levels: dict[str, list[str]] = {}
    for term in inputs:
        if term.level is not None:
            levels.setdefault(term.column, []).append(term.level)
    places = {name: _places(seen[name], levels[name]) for name in levels}

    matrix = np.empty((len(seen), len(inputs)))
    for at, term in enumerate(inputs):
        if term.flags_missing:
            values = seen[term.column].isna().to_numpy(float)
        elif term.level is None:
            values = seen[term.column].to_numpy(float)
        else:
            place = places[term.column]
            values = np.where(place < 0, np.nan, place == levels[term.column].index(term.level))
        low = -math.inf if term.low is None else term.low
        high = math.inf if term.high is None else term.high
        matrix[:, at] = np.where(np.isnan(values), term.fill, values.clip(low, high))
    return matrix


def means_and_scales(inputs: list[Input]) -> tuple[Array, Array]:
    return np.array([term.mean for term in inputs]), np.array([term.scale for term in inputs])


def standardised(inputs: list[Input], seen: pd.DataFrame) -> Tensor:
    """Returns (values − mean) / scale [rows, inputs], in float32."""
    mean, scale = means_and_scales(inputs)
    return torch.as_tensor((values_of(inputs, seen) - mean) / scale, dtype=torch.float32)


def _places(column: pd.Series, levels: list[str]) -> Array:
    """Returns each cell's place among the `levels`, or −1 if it is missing or none of them."""
    codes, distinct = pd.factorize(column)
    places = pd.Index(levels).get_indexer(pd.Index([label(value) for value in distinct]))
    return np.append(places, -1)[codes]  # a missing cell has the code −1, which picks the appended place
