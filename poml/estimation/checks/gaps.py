"""Readings that are missing together. Such a row shows its hidden state on neither side, and stays confounded."""

import numpy as np

from poml.data.transitions import Transitions

LEAST_COVARIANCE = 0.03  # the share of rows that lack both, beyond what independent gaps would give
LEAST_CORRELATION = 0.3  # gaps that only follow the hidden state go together less than this


def missing_together(data: Transitions) -> float:
    """The share of transitions that lack the observation and the proxy's readings too, or 0 if chance explains it."""
    log = data.design.log
    is_missing = log.observations.isna().to_numpy()
    if not is_missing.any():
        return 0.0
    missing_share = is_missing.mean(1)  # of each row's observation

    if log.proxies.shape[1]:
        observation_gaps = missing_share[data.row]
        proxy_gaps = log.proxies.isna().to_numpy().mean(1)[data.row]
    elif "observation" in data.layout.fields:  # the proxy's readings are an earlier observation
        earlier_row = log.earlier(data.layout.skip + 1)
        rows = data.row[earlier_row[data.row] >= 0]
        observation_gaps = missing_share[rows]
        proxy_gaps = missing_share[earlier_row[rows]]
    else:
        return 0.0

    if len(observation_gaps) < 2 or np.ptp(observation_gaps) == 0 or np.ptp(proxy_gaps) == 0:
        return 0.0
    covariance = np.cov(observation_gaps, proxy_gaps)
    product_of_spreads = np.sqrt(covariance[0, 0] * covariance[1, 1])
    if covariance[0, 1] <= max(LEAST_COVARIANCE, LEAST_CORRELATION * product_of_spreads):
        return 0.0
    return float(np.mean(np.minimum(observation_gaps, proxy_gaps)))
