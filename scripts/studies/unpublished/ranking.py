"""Four targets on one log: how often the ranking is right, and how often paired intervals cover."""

import itertools

import numpy as np

from scripts.studies.common import Case, parser, print_table, seeds
from tests.ranking import PROCESS, TARGETS

CASE = Case(PROCESS, TARGETS, episodes=2000)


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
