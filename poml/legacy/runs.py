"""Runs that an earlier release began are finished with their log, their config and their seed, by today's solvers."""

from typing import Any

SOLVERS_SINCE = 7  # the format whose checkpoints and keys today's solvers can go on from
PRIOR_SINCE = 5  # the format from which `ridge` is the prior's precision
# Defaults whose meaning has changed: the format since which it has, and the solver under which.
FORMER_DEFAULTS = (
    (PRIOR_SINCE, "neural", "solver.ridge", 0.5),
    (PRIOR_SINCE, "neural", "solver.weight_penalty", 0.5),
    (SOLVERS_SINCE, "paper", "trainer.start_batch_size", 64),
    (SOLVERS_SINCE, "paper", "trainer.average_last", 0),
)
DROPPED_KEYS = (
    *("solver.least_rows", "solver.stabilize", "solver.share_steps", "solver.ridge_growth"),
    *("trainer.patience", "trainer.patient_rows"),
)
REFITTED = "An earlier release began this run. Its checkpoints cannot be carried over, so its bridges were fitted anew."


def stored_config(config: dict[str, Any], stored_format: int, overrides: list[str]) -> dict[str, Any]:
    """The config of a run of that format, without the keys that are gone and the defaults that mean something else."""
    if stored_format >= SOLVERS_SINCE:
        return config
    given = {word.lstrip("+").partition("=")[0] for word in overrides}
    outdated = set(DROPPED_KEYS)
    for since, solver, key, value in FORMER_DEFAULTS:
        section, name = key.split(".")
        is_default = key not in given and config[section].get(name) == value
        if stored_format < since and config["solver"].get("name") == solver and is_default:
            outdated.add(key)
    return config | {
        section: {name: value for name, value in config[section].items() if f"{section}.{name}" not in outdated}
        for section in ("solver", "trainer")
    }


def stored_arguments(arguments: list[str]) -> list[str]:
    """A sweep's command, with the keys that are gone forced on Hydra. They may be what tells its jobs apart."""
    return [
        f"++{word.lstrip('+')}" if word.lstrip("+").partition("=")[0] in DROPPED_KEYS else word for word in arguments
    ]
