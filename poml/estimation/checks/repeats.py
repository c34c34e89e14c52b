"""A note or an image that is both observation and proxy. It then shares all its noise with itself."""

import numpy as np

from poml.data.media import fingerprints, kind_of
from poml.data.transitions import Transitions

MATERIAL, TIMES_CHANCE = 0.03, 4.0  # the share of rows, and against rows taken at random


def repeated_readings(data: Transitions) -> dict[str, float]:
    """For each such column, the share of transitions whose cell is also a proxy's, or that of the step before."""
    log, layout, found = data.design.log, data.layout, {}
    proxies = [fingerprints(column) for _, column in log.proxies.items() if kind_of(column)]
    for name, column in log.observations.items():
        if not kind_of(column):
            continue
        own, before = fingerprints(column), log.earlier(layout.skip + 1)
        others = proxies + [np.where(before < 0, 0, own[before])] * (
            "observation" in layout.fields and layout.lags > layout.skip
        )
        shuffled = np.random.default_rng(0).permutation(own)
        for other in others:
            same, chance = (np.mean((each == other)[data.row]) for each in (own, shuffled))
            if same > max(MATERIAL, min(TIMES_CHANCE * chance, (1 + chance) / 2)):
                found[str(name)] = float(same)
    return found
