"""What earlier releases had as members of `Batch`, for poml's own solvers. Code that used them keeps working."""

from collections.abc import Callable
from functools import partial
from typing import Any

from poml.sampling import Batch, building, subsets, summaries

PROPERTIES: dict[str, Callable[[Batch], Any]] = {
    "level": summaries.best_constant,
    "read": subsets.used_rows,
    "return_spread": summaries.return_spread,
    "size": lambda batch: summaries.effective_size(batch.weight),
    "spread": summaries.reward_spread,
}
# Each takes the batch, and then the arguments under their former names.
METHODS: dict[str, Callable[..., Any]] = {
    "among": lambda batch, episodes: subsets.in_episodes(batch, episodes),
    "draw": lambda batch, count, starts, generator: subsets.draw(batch, count, starts, generator),
    "in_measure": summaries.times_base,
    "normalised": subsets.normalised,
    "of_episodes": subsets.subsample_episodes,
    "reading": building.with_columns,
    "scaled": subsets.rescaled,
    "seeing": lambda batch, observation: building.as_observed(batch, observation),
    "select": lambda batch, steps, starts: subsets.select(batch, steps, starts),
    "subsample": subsets.subsample,
    "toward": lambda batch, pi, measure: building.with_target(batch, pi, measure),
}


def former_member(batch: Batch, name: str) -> Any:
    if name in PROPERTIES:
        return PROPERTIES[name](batch)
    if name in METHODS:
        return partial(METHODS[name], batch)
    raise AttributeError(f"'Batch' object has no attribute {name!r}")
