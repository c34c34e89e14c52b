"""A note or an image that is both observation and proxy. It then shares all its noise with itself."""

import numpy as np

from poml.data.media import fingerprints, kind_of
from poml.data.transitions import Transitions

LEAST_SHARE = 0.03  # of the transitions; fewer repeats do not matter
TIMES_CHANCE = 4.0  # how much commoner repeats must be than between rows taken at random


def repeated_readings(data: Transitions) -> dict[str, float]:
    """For each such column, the share of transitions whose cell is also in their proxy."""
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
