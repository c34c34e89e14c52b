"""The one function that turns scores into an action, and the limits that it keeps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poml.data.episodes import Array

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly between 0 and 1
LOT_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Limits:
    """Masks [rows, actions]."""

    allowed: Array  # by the user's rule, which is never broken
    supported: Array  # by the log, which took the action in such rows

    @property
    def open(self) -> Array:
        """What a row may get: what is allowed and supported, or if nothing is both, what is allowed."""
        both = self.allowed & self.supported
        return np.where(both.any(1, keepdims=True), both, self.allowed)


def decide(scores: Array, is_open: Array) -> Array:
    """[rows]: the open action with the best score [rows, actions]. Prices are already taken off."""
    return np.where(is_open, scores, -np.inf).argmax(1)


def lots_of(rows: pd.DataFrame) -> Array:
    """[rows] from 0 to 1. A row's lot follows from its own cells, and equal rows get lots that are evenly spread."""
    cells = {}
    for name, column in rows.items():
        is_number = not isinstance(column.dtype, pd.CategoricalDtype)
        # Few digits, so that a file's format does not matter.
        cells[name] = column.astype(np.float32).astype(float).map("{:.4g}".format) if is_number else column.astype(str)
    keys = pd.util.hash_pandas_object(pd.DataFrame(cells, rows.index).assign(any_row=0), index=False)
    earlier_copies = keys.groupby(keys).cumcount().to_numpy()
    return np.round((keys.to_numpy() / 2.0**64 + GOLDEN * earlier_copies) % 1, LOT_DIGITS)
