"""Runs and sweeps that an earlier release began go on under the recipe that they began with."""

from typing import Any

# The defaults of format 1, for the keys that now default to null.
TRAINER = {"steps": 120, "batch_size": 256, "lr": 5e-3, "warm_up": 800, "schedule": "cosine", "eval_every": 15}
RIDGE = 0.1
# What each format and those before it did, in keys that they lack.
LATER_KEYS: dict[int, dict[str, dict[str, Any]]] = {
    1: {"kernel": {"metric": "isotropic"}, "solver": {"weight_penalty": 1.0, "least_rows": 0, "stabilize": False}},
    2: {"solver": {"share_labels": False}, "trainer": {"patient_rows": 500_000}},
    3: {"solver": {"share_steps": False, "compress_tails": False}},
}


def stored_config(config: dict[str, Any], stored_format: int) -> dict[str, Any]:
    """A run's own config.yaml, which has every key of its time."""
    for last, sections in LATER_KEYS.items():
        if stored_format <= last:
            config = config | {section: config[section] | keys for section, keys in sections.items()}
    if stored_format <= 2 and config["solver"]["name"] == "linear":
        config["solver"]["ridge_growth"] = 1.0
    return config


def unstarted_job(config: dict[str, Any], overrides: list[str], sweep_format: int) -> dict[str, Any]:
    """A job that was just composed from today's defaults."""
    trainer, solver = dict(config["trainer"]), config["solver"]
    if sweep_format == 1:
        trainer |= {key: value for key, value in TRAINER.items() if trainer.get(key) is None}
    if sweep_format == 1 and solver["name"] == "neural":
        from poml.solvers.neural import NeuralSolver  # slow to import

        given = any(word.lstrip("+").startswith("solver.ridge=") for word in overrides)
        solver = solver | ({"ridge": RIDGE} if solver.get("ridge") == NeuralSolver.ridge and not given else {})
        solver |= {"solve_last_layer": True} if solver.get("solve_last_layer") is None else {}
    return stored_config(config | {"trainer": trainer, "solver": solver}, sweep_format)
