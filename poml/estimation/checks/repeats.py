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


def repeated_readings(data: Transitions) -> dict[str, float]:
    """For each such column, the share of transitions whose cell is also in their proxy."""
    return _repeated_values(data) | _repeated_media(data)


def _repeated_values(data: Transitions) -> dict[str, float]:
    """Numbers and categories that are copied into a proxy column.

    A value that stays from step to step does not count, as the state itself may stay. farther_proxy.py tests that.
    """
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
            shares[str(name)] = float(share_of_ties[closest])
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


def _repeated_media(data: Transitions) -> dict[str, float]:
    """Notes and images that are in a proxy column, or in the earlier observation that the proxy holds."""
    log = data.design.log
    layout = data.layout
    proxy_columns = [fingerprints(column) for _, column in log.proxies.items() if kind_of(column)]
    proxy_has_earlier_observation = "observation" in layout.fields and layout.lags > layout.skip

    shares = {}
    for name, column in log.observations.items():
        if not kind_of(column):
            continue
        cells = fingerprints(column)
        proxies = list(proxy_columns)
        if proxy_has_earlier_observation:
            earlier_row = log.earlier(layout.skip + 1)
            proxies.append(np.where(earlier_row < 0, 0, cells[earlier_row]))

        shuffled = np.random.default_rng(0).permutation(cells)
        for proxy in proxies:
            share = np.mean((cells == proxy)[data.row])
            by_chance = np.mean((shuffled == proxy)[data.row])
            # Where chance alone gives many repeats, halfway from there to all rows is enough.
            beyond_chance = min(TIMES_CHANCE * by_chance, (1 + by_chance) / 2)
            if share > max(LEAST_SHARE, beyond_chance):
                shares[str(name)] = float(share)
    return shares
