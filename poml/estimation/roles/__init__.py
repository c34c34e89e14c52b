"""Chooses which parts of the past are proxies, and which are covariates.

overidentification.py   how well a choice of roles fits the log
choice.py               takes the most trusting roles that pass, and says why
allowance.py            widens the interval where that was a close call
"""
