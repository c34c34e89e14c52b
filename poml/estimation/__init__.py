"""From a log and some policies to a result. Begin with `pipeline.py`, which calls the rest in this order:

preparation.py   checks the input, and makes a `Study` of it
fitting/         fits the bridges in each fold, and scores the held-out episodes
inference/       turns the scores into standard errors and intervals
checks/          measures what may be wrong, and words the warnings
results/         holds what the user gets, and stores it
"""
