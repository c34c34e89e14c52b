"""The log and the true values that a config asks for, through the cache."""

import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from poml.cli import build
from poml.cli.help import PACKAGE
from poml.data.arrays import read_minari
from poml.data.episodes import Array, Episodes
from poml.data.table import read_table
from poml.envs import Simulator, true_value
from poml.envs.rollouts import as_episodes, simulate
from poml.errors import require, require_count
from poml.estimation.settings import Settings
from poml.policies import Policy
from poml.runs.cache import cached, file_hash


@dataclass(frozen=True, eq=False)
class Inputs:
    config: build.Config
    simulator: Simulator | None
    settings: Settings
    policies: dict[str, Policy]

    @classmethod
    def of(cls, config: build.Config) -> "Inputs":
        simulator = build.simulator_from(config)
        policies = {name: build.policy_from(spec, simulator) for name, spec in build.policy_specs(config).items()}
        return cls(config, simulator, build.settings_from(config, simulator), policies)

    def read(self) -> tuple[Episodes, Array | None]:
        """The log, and the hidden state if the oracle was asked for."""
        data, env, settings, simulator = self.config["data"], self.config["env"], self.settings, self.simulator
        if simulator is None:
            options = {key: value for key, value in data.items() if key not in ("source", "path", "burn_in")}
            return (read_table if data["source"] == "table" else read_minari)(str(data["path"]), **options), None
        require_count("data.seed", data["seed"], 0)
        steps = env.get("steps")
        require(
            not (steps and settings.horizon) or settings.horizon <= steps,
            f"horizon={settings.horizon} is longer than the log, whose episodes have env.steps={steps}. Raise that.",
        )
        size = (env.get("episodes"), settings.horizon or steps, env.get("transitions"), settings.burn_in, data["seed"])
        rows = cached(self._cache, "log", [self._key(self._process), size], lambda: simulate(simulator, *size))
        return as_episodes(simulator, rows), simulator.restored(rows["state"]) if self.config["oracle"] else None

    def truth(self, name: str) -> dict[str, float] | None:
        simulator, policy = self.simulator, self.policies[name]
        if simulator is None:
            return None
        task = {key: getattr(self.settings, key) for key in ("gamma", "horizon", "burn_in")}
        task["rollouts"] = self.config["env"].get("rollouts", 20_000)
        key = self._key([self._process, build.policy_specs(self.config)[name], task])
        found = cached(
            self._cache,
            "truth",
            key,
            lambda: {part: np.array(value) for part, value in asdict(true_value(simulator, policy, **task)).items()},
        )
        return {part: float(value) for part, value in found.items()}

    def file_hashes(self) -> dict[str, str]:
        """Of every file and user's module that the config names."""
        named = [self.config["data"], build.policy_specs(self.config), self._process if self.simulator else {}]
        named += [self.config[section] for section in ("solver", "network", "kernel")]
        return {str(path): file_hash(path) for path in _files(named)}

    @property
    def _cache(self) -> Path | None:
        return Path(self.config["cache_dir"]).expanduser() if self.config["cache_dir"] else None

    @property
    def _process(self) -> build.Config:
        return {key: value for key, value in self.config["env"].items() if key not in build.SIZE_KEYS}

    def _key(self, settings: Any) -> list[Any]:
        """Settings, the files that they name, the code that simulates, and the libraries that draw its numbers."""
        own = sorted(path for part in ("envs", "policies") for path in (PACKAGE / part).glob("*.*") if path.is_file())
        versions = [metadata.version(name) for name in ("numpy", "gymnasium", "torch")]
        return [settings, [file_hash(path) for path in (*own, *_files(settings))], versions]


def _files(settings: Any, key: str = "") -> Iterator[Path]:
    if isinstance(settings, dict | list):
        for name, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
            yield from _files(value, str(name))
    elif key in ("_target_", "function", *build.OWN_PARTS):
        module = sys.modules.get(settings.partition(":")[0]) or sys.modules.get(settings.rpartition(".")[0])
        if module and module.__name__.partition(".")[0] not in ("poml", "torch") and getattr(module, "__file__", None):
            yield Path(str(module.__file__))
    elif isinstance(settings, str) and len(settings) < 250 and ("." in settings or key == "path"):
        path = Path(settings).expanduser()
        parts = sorted(path.rglob("*.parq*")) if key == "path" and path.is_dir() else [path]
        yield from (part for part in parts if part.is_file())
