"""Readings that are missing together. Such a row shows its hidden state on neither side, and stays confounded."""

import numpy as np

from poml.data.transitions import Transitions

TOGETHER = 0.03  # the share of rows that lack both, beyond what independent gaps would give
CORRELATION = 0.3  # gaps that only follow the hidden state go together less than this


def missing_together(data: Transitions) -> float:
    """The share of transitions that lack the observation and the proxy's readings too, or 0 if chance explains it."""
    log, row = data.design.log, data.row
    seen = log.observations.isna().to_numpy()
    if not seen.any():
        return 0.0
    lacking = seen.mean(1)
    if log.proxies.shape[1]:
        other = log.proxies.isna().to_numpy().mean(1)[row]
    else:
        before = log.earlier(data.layout.skip + 1)
        row = row[before[row] >= 0] if "observation" in data.layout.fields else row[:0]
        other = lacking[before[row]]
    if len(row) < 2 or not (np.ptp(lacking[row]) and np.ptp(other)):
        return 0.0
    covariance = np.cov(lacking[row], other)
    together = covariance[0, 1] > max(TOGETHER, CORRELATION * np.sqrt(covariance[0, 0] * covariance[1, 1]))
    return float(np.mean(np.minimum(lacking[row], other))) * bool(together)
