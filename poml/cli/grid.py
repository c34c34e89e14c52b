"""A grid for Optuna, in an order that a resumed search repeats."""

import math
import random
from collections.abc import Sequence
from typing import Any

from optuna.samplers import BaseSampler


class SeededGrid(BaseSampler):
    """Optuna 2's own grid takes no seed, and cannot mix numbers with words.

    Args:
        keys: The settings, each of which is a choice.
        sizes: How many values each has.
        trials: How many of the grid's points are tried.
    """

    def __init__(self, keys: Sequence[str], sizes: Sequence[int], trials: int) -> None:
        self.keys, self.sizes = list(keys), list(sizes)
        self.points = iter(random.Random(0).sample(range(math.prod(sizes)), trials))
        self.point_of_trial: dict[int, int] = {}

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        return {}

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        return {}

    def sample_independent(self, study: Any, trial: Any, param_name: str, param_distribution: Any) -> Any:
        if trial.number not in self.point_of_trial:
            self.point_of_trial[trial.number] = next(self.points)
        # A point's number has one digit for each key.
        at = self.keys.index(param_name)
        digit = self.point_of_trial[trial.number] // math.prod(self.sizes[:at]) % self.sizes[at]
        return param_distribution.choices[digit]
