"""A reading that is both observation and proxy. It then shares all its noise with itself."""

from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array
from poml.data.media import fingerprints, kind_of, plain
from poml.data.transitions import Transitions

LEAST_SHARE = 0.03  # of the transitions; fewer repeats do not matter
TIMES_CHANCE = 4.0  # how much commoner repeats must be than between rows taken at random
TIMES_CHANCE_FOR_VALUES = 100.0  # two good sensors often agree, so numbers and categories need far more
MOST_ROWS = 2_000  # on which numbers and categories are compared


def copied_readings(data: Transitions) -> dict[str, tuple[str, float]]:
    """For each observation that is copied into a proxy column: that column, and the share of the transitions."""
    log = data.design.log
    copies = _copied_values(data)
    for name, cells in _media(log.observations).items():
        for proxy, proxy_cells in _media(log.proxies).items():
            if share := _repeated_share(cells, proxy_cells, data):
                copies[name] = (proxy, share)
    return copies


def lasting_media(data: Transitions) -> dict[str, float]:
    """For each note or image that stays from step to step, the share of transitions whose proxy holds it too."""
    log, layout = data.design.log, data.layout
    if "observation" not in layout.fields or layout.lags <= layout.skip:
        return {}
    earlier_row = log.earlier(layout.skip + 1)
    shares = {}
    for name, cells in _media(log.observations).items():
        if share := _repeated_share(cells, np.where(earlier_row < 0, 0, cells[earlier_row]), data):
            shares[name] = share
    return shares


def _copied_values(data: Transitions) -> dict[str, tuple[str, float]]:
    """Numbers and categories. One that stays from step to step does not count, as the state itself may stay."""
    log = data.design.log
    if plain(log.proxies).empty:
        return {}
    rows = np.random.default_rng(0).permutation(data.row)[:MOST_ROWS]
    proxies = np.stack([_as_numbers(column) for _, column in plain(log.proxies).iloc[rows].items()])  # [columns, rows]

    shares = {}
    for name, column in plain(log.observations).iloc[rows].items():
        cells = _as_numbers(column)
        share_of_ties = np.mean(cells == proxies, 1)
        closest = share_of_ties.argmax()
        if share_of_ties[closest] > LEAST_SHARE and _is_copy(cells, proxies[closest]):
            shares[str(name)] = (str(plain(log.proxies).columns[closest]), float(share_of_ties[closest]))
    return shares


def _as_numbers(column: "pd.Series[Any]") -> Array:
    """[rows]: numbers as they are, and a fingerprint for each category. What is missing is NaN."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, fingerprints(column))
    return column.to_numpy(float)


def _is_copy(first: Array, second: Array) -> bool:
    """Whether two columns agree far more than two good sensors would, on the rows that have both."""
    pairs = pd.DataFrame({"first": first, "second": second}).dropna()
    share = float(np.mean(pairs["first"] == pairs["second"]))
    # Rows taken at random tie with probability Σᵥ P(first = v) P(second = v).
    by_chance = (pairs["first"].value_counts(normalize=True) * pairs["second"].value_counts(normalize=True)).sum()
    if share - by_chance <= LEAST_SHARE:  # as for constants and rare flags, which tie almost everywhere
        return False
    ties_far_more = share >= TIMES_CHANCE_FOR_VALUES * by_chance
    differs_far_less = 1 - share <= (1 - by_chance) / TIMES_CHANCE_FOR_VALUES
    return bool(ties_far_more or differs_far_less)


def _media(frame: pd.DataFrame) -> dict[str, Array]:
    """The fingerprints [rows] of each column of notes or images."""
    return {str(name): fingerprints(column) for name, column in frame.items() if kind_of(column)}


def _repeated_share(cells: Array, proxy: Array, data: Transitions) -> float:
    """The share of the transitions in which two columns of fingerprints agree, or 0 if chance explains it."""
    share = np.mean((cells == proxy)[data.row])
    by_chance = np.mean((np.random.default_rng(0).permutation(cells) == proxy)[data.row])
    # Where chance alone gives many repeats, halfway from there to all rows is enough.
    beyond_chance = min(TIMES_CHANCE * by_chance, (1 + by_chance) / 2)
    return float(share) if share > max(LEAST_SHARE, beyond_chance) else 0.0
