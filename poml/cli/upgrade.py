"""Runs and sweeps that an earlier release began go on under the recipe that they began with."""

from typing import Any

# The defaults of format 1, for the keys that now default to null.
TRAINER = {"steps": 120, "batch_size": 256, "lr": 5e-3, "warm_up": 800, "schedule": "cosine", "eval_every": 15}
RIDGE = 0.1
# What format 1 did, in keys that it lacks.
LATER_KEYS: dict[str, dict[str, Any]] = {
    "kernel": {"metric": "isotropic"},
    "solver": {"weight_penalty": 1.0, "least_rows": 0, "stabilize": False},
}


def stored_config(config: dict[str, Any], stored_format: int) -> dict[str, Any]:
    """A run's own config.yaml, which has every key of its time."""
    if stored_format > 1:
        return config
    return config | {section: config[section] | keys for section, keys in LATER_KEYS.items()}


def unstarted_job(config: dict[str, Any], overrides: list[str], sweep_format: int) -> dict[str, Any]:
    """A job that was just composed from today's defaults."""
    if sweep_format > 1:
        return config
    trainer, solver = dict(config["trainer"]), dict(config["solver"])
    trainer |= {key: value for key, value in TRAINER.items() if trainer.get(key) is None}
    if solver["name"] == "neural":
        if solver.get("solve_last_layer") is None:
            solver["solve_last_layer"] = True
        if solver.get("ridge") == 0.5 and not any(word.lstrip("+").startswith("solver.ridge=") for word in overrides):
            solver["ridge"] = RIDGE
    return stored_config(config | {"trainer": trainer, "solver": solver}, sweep_format)
