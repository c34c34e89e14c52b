"""What a learned policy reads, as numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.data.embeddings import MANY
from poml.data.episodes import Source, label
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.estimation.column_encoders import FEATURES, features_of

STAFF = "logged_action"


@dataclass(frozen=True)
class Input:
    """A number: a column's own, a flag of one of its levels, or one of an encoder's features.

    A missing value counts as the mean. So does a level that the learner never met, or met too seldom.
    """

    column: str
    level: str | None = None
    feature: int | None = None
    mean: float = 0.0
    scale: float = 1.0
    low: float = 0.0  # values are held to the range that the learner saw
    high: float = 1.0

    def test(self, threshold: float) -> str:
        """In words, that it is above a threshold on its own scale."""
        if self.level is not None:
            return f"{self.column} is {self.level}"
        name = self.column if self.feature is None else f"feature {self.feature + 1} of {self.column}"
        return f"{name} > {threshold * self.scale + self.mean:.4g}"


@dataclass(frozen=True, eq=False)
class Reader:
    inputs: list[Input]
    sources: dict[str, list[str]]  # the columns of each encoder
    encoders: dict[str, nn.Module]

    @classmethod
    def fit(cls, seen: pd.DataFrame, sources: dict[str, list[str]], encoders: dict[str, nn.Module]) -> "Reader":
        encoded = {column for columns in sources.values() for column in columns}
        inputs = [Input(name, feature=at) for name in sources for at in range(FEATURES)]
        for name, column in seen.items():
            if name not in encoded and isinstance(column.dtype, pd.CategoricalDtype):
                counts = column.value_counts()
                inputs += [Input(str(name), label(level)) for level in counts[counts > 0].index[:MANY]]
            elif name not in encoded:
                inputs.append(Input(str(name)))
        values = pd.DataFrame(cls(inputs, sources, encoders).values(seen))
        facts = zip(
            inputs,
            values.mean().fillna(0),
            values.std(ddof=0).fillna(0),
            values.min().fillna(0),
            values.max().fillna(0),
            strict=True,
        )
        return cls(
            [
                Input(each.column, each.level, each.feature, mean, scale or 1.0, low, high)
                for each, mean, scale, low, high in facts
            ],
            sources,
            encoders,
        )

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(name for each in self.inputs for name in self.sources.get(each.column, [each.column]))
        )

    def __call__(self, seen: pd.DataFrame, source: Source = Source()) -> Tensor:
        """[rows, inputs], standardised."""
        mean, scale, low, high = (
            np.array([getattr(each, name) for each in self.inputs]) for name in ("mean", "scale", "low", "high")
        )
        return torch.as_tensor(
            np.nan_to_num((self.values(seen, source).clip(low, high) - mean) / scale), dtype=torch.float32
        )

    def values(self, seen: pd.DataFrame, source: Source = Source()) -> Any:
        header, found = Header(list(map(str, seen)), source.name), dict[str, Any]()
        names = {name: header.find(name) for name in self.columns}
        absent = [name for name, own in names.items() if own is None]
        if absent:
            source.refuse_columns(absent)
        for name, columns in self.sources.items():
            frame = seen[[names[each] for each in columns]]
            found[name] = features_of(self.encoders[name].cpu(), frame, torch.device("cpu")).numpy()
        values = np.empty((len(seen), len(self.inputs)))
        for at, each in enumerate(self.inputs):
            if each.feature is not None:
                values[:, at] = found[each.column][:, each.feature]
            elif each.level is None:
                values[:, at] = cells.numbers(seen[names[each.column]], source)
            else:
                if each.column not in found:
                    found[each.column] = self._levels(each.column, seen[names[each.column]])
                values[:, at] = found[each.column][each.level]
        return values

    def _levels(self, name: str, column: "pd.Series[Any]") -> pd.DataFrame:
        known, (codes, present) = [each.level for each in self.inputs if each.column == name], pd.factorize(column)
        places = np.append(pd.Index(known).get_indexer(pd.Index([label(each) for each in present])), -1)[codes]
        return pd.DataFrame(np.vstack([np.eye(len(known)), np.full(len(known), np.nan)])[places], columns=known)
