"""Four targets on one log: how often the ranking is right, and how often paired intervals cover."""

import itertools

import numpy as np

from poml import envs
from poml.policies import Lookup
from scripts.studies.common import Case, parser, print_table, seeds

# The logged action follows the hidden state, so treating looks better than it is, most of all where O = 0.
TARGETS = {"if 0": [1, 0], "30%": [[0.7, 0.3]] * 2, "70%": [[0.3, 0.7]] * 2, "if 1": [0, 1]}
CASE = Case(envs.binary(0.25), {name: Lookup(table) for name, table in TARGETS.items()}, episodes=2000)

if __name__ == "__main__":
    given = parser(__doc__, 30).parse_args()
    right = sorted(CASE.truths, key=lambda name: -CASE.truths[name])
    proximal, naive, covered = [], [], []
    for seed in seeds(given):
        result = CASE.run(seed, baselines=True)
        proximal.append(result.ranking == right)
        naive.append(sorted(right, key=lambda name: -result[name].estimates["dr"].value) == right)
        for first, second in itertools.combinations(right, 2):
            low, high = result.difference(first, second).ci
            covered.append(low <= CASE.truths[first] - CASE.truths[second] <= high)
    shares = [f"{np.sum(hits)}/{len(hits)}" for hits in (proximal, naive, covered)]
    print_table(["PO-DR ranks right", "Naive DR ranks right", "Paired intervals cover"], [shares])
