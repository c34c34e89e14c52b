"""A reading that is both observation and proxy. It then shares all its noise with itself."""

import numpy as np
import pandas as pd

from poml.data.episodes import Array
from poml.data.media import fingerprints, kind_of
from poml.data.transitions import Transitions

LEAST_SHARE = 0.03  # of the transitions; fewer repeats do not matter
TIMES_CHANCE = 4.0  # how much commoner repeats must be than between rows taken at random
TIMES_CHANCE_FOR_NUMBERS = 100.0  # two good sensors' rounded readings often agree, so numbers need far more
MOST_ROWS = 2_000  # on which numbers are compared


def repeated_readings(data: Transitions) -> dict[str, float]:
    """For each such column, the share of transitions whose cell is also in their proxy."""
    return _repeated_numbers(data) | _repeated_media(data)


def _repeated_numbers(data: Transitions) -> dict[str, float]:
    """Numbers that are copied into a proxy column.

    A number that stays from step to step does not count, as the state itself may stay. farther_proxy.py tests that.
    """
    log = data.design.log
    if log.proxies.empty:
        return {}
    rows = np.random.default_rng(0).permutation(data.row)[:MOST_ROWS]
    observations = log.observations.iloc[rows].select_dtypes("number")
    proxies = log.proxies.iloc[rows].select_dtypes("number").to_numpy(float)

    shares = {}
    for name, column in observations.items():
        cells = column.to_numpy(float)
        share_of_all_rows = np.mean(cells[:, None] == proxies, 0)
        is_suspect = share_of_all_rows > LEAST_SHARE
        suspects = proxies[:, is_suspect]

        share = _share_of_ties(cells, suspects)
        by_chance = _share_of_ties(np.roll(cells, 1), suspects)  # the rows are in random order
        # Where chance alone gives many ties, only an exact copy counts.
        is_beyond_chance = share >= np.minimum(TIMES_CHANCE_FOR_NUMBERS * by_chance, 1)
        # Constants and rare flags tie almost everywhere, without being copies.
        matters = share - by_chance > LEAST_SHARE
        is_copy = is_beyond_chance & matters
        if is_copy.any():
            shares[str(name)] = float(share_of_all_rows[is_suspect][is_copy].max())
    return shares


def _share_of_ties(cells: Array, columns: Array) -> Array:
    """[rows], [rows, columns] -> [columns]: how often each column equals `cells`, where neither is missing."""
    has_both = pd.notna(cells)[:, None] & pd.notna(columns)
    ties = cells[:, None] == columns
    return np.asarray(ties.sum(0) / np.maximum(has_both.sum(0), 1))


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
