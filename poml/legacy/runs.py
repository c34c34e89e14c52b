"""Runs that an earlier release began are finished with their log, their config and their seed, by today's solvers."""

from typing import Any

SOLVERS_SINCE = 7  # the format whose checkpoints today's solvers can go on from
PRIOR_SINCE = 5  # the format from which `ridge` is the prior's precision
FORMER_DEFAULTS = {"ridge": 0.5, "weight_penalty": 0.5}  # of the neural solver, on the scale of its former penalty
REFITTED = "An earlier release began this run. Its checkpoints cannot be carried over, so its bridges were fitted anew."


def stored_config(config: dict[str, Any], stored_format: int, overrides: list[str]) -> dict[str, Any]:
    """A run's own config.yaml, which has every key of its time. A default that has changed its meaning gives way."""
    if stored_format >= PRIOR_SINCE or config["solver"].get("name") != "neural":
        return config
    given = {word.lstrip("+").partition("=")[0] for word in overrides}
    outdated = [
        key
        for key, value in FORMER_DEFAULTS.items()
        if config["solver"].get(key) == value and f"solver.{key}" not in given
    ]
    return config | {"solver": {key: value for key, value in config["solver"].items() if key not in outdated}}
