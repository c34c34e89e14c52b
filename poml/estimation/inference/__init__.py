"""From per-episode scores to standard errors, intervals and tests. `scores.py` adds up the variance."""
