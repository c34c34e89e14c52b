"""Chooses which parts of the past are proxies, and which are covariates.

overidentification.py   how well a choice of roles fits the log
summary.py              the few features that it reads
downward.py             finds the most trusting roles that pass
choice.py               keeps what the user set, and says what was chosen
allowance.py            widens the interval where that was a close call
"""
