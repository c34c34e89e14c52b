"""Retired settings. They are still accepted, in Python and in configs, and they have no effect."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from poml.errors import require_choice, require_count, require_positive

RETIRED = {
    "solver": ("least_rows", "stabilize", "share_steps", "ridge_growth"),
    "trainer": ("patience", "patient_rows"),
}
ADVICE = {
    "solver": "one prior sets the penalties. Use solver.ridge",
    "trainer": "every step is taken. Use trainer.steps",
}
UNSET = "retired and unset"
PRINTING_FLAGS = ("--cfg", "-c")  # of Hydra, which print the config and run nothing


@dataclass(frozen=True, kw_only=True)
class RetiredSolverKeys:
    """Every solver of poml's inherits these. `Trainer` keeps its own two, as its arguments may be given in order."""

    least_rows: int = 3000
    stabilize: bool = True
    share_steps: bool | None = None
    ridge_growth: float = 3.0

    def __post_init__(self) -> None:
        require_count("solver.least_rows", self.least_rows, 0)
        require_choice("solver.share_steps", self.share_steps, (None, True, False))
        require_positive("solver.ridge_growth", self.ridge_growth)


def notes_on_retired_keys(section: str, settings: object) -> list[str]:
    """A note for each retired key of a solver or a trainer that was changed from its default."""
    notes = []
    for key in RETIRED[section]:
        value = getattr(settings, key)
        asks_for_nothing = section == "trainer" and value == 0  # patience=0 always took every step
        if value != getattr(type(settings), key) and not asks_for_nothing:
            notes.append(f"{section}.{key} has no effect: {ADVICE[section]}.")
    return notes


@contextmanager
def accepted_by_hydra(arguments: list[str]) -> Iterator[None]:
    """Adds the retired keys to the config, as Hydra refuses to set a key that no config has.

    configs/train.yaml includes them as `legacy: retired_keys`. A config that is only printed has just those that
    the `arguments` name.
    """
    from hydra.core.config_store import ConfigStore  # the Python API works without importing Hydra

    is_printed = any(word.partition("=")[0] in PRINTING_FLAGS for word in arguments)
    unset: dict[str, dict[str, str]] = {}
    for section, keys in RETIRED.items():
        for key in keys:
            if not is_printed or any(f"{section}.{key}" in word for word in arguments):
                unset.setdefault(section, {})[key] = UNSET

    store = ConfigStore.instance()
    store.store("retired_keys", unset, group="legacy", package="_global_")
    try:
        yield
    finally:
        store.store("retired_keys", {}, group="legacy", package="_global_")


def without_unset_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Takes out again those that nobody gave a value."""
    config = dict(config)
    for section in RETIRED:
        if isinstance(config.get(section), dict):
            config[section] = {key: value for key, value in config[section].items() if value != UNSET}
    return config
