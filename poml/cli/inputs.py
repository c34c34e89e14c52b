"""The log and the true values that a config asks for, through the cache."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from poml.cli import build
from poml.cli.help import PACKAGE
from poml.data.episodes import Array, Episodes
from poml.data.readers.arrays import read_minari
from poml.data.readers.columns import TableOptions
from poml.data.readers.table import read_table
from poml.envs import Simulator, true_value
from poml.envs.rollouts import NO_BOUND, UnknownReturn, as_episodes, simulate
from poml.errors import require, require_choice, require_count
from poml.estimation.settings import Settings
from poml.io.ownership import POLICY_FILE, file_hash
from poml.learning.learner import LearnerConfig
from poml.policies import Constant, Policy
from poml.runs.cache import cached


@dataclass(frozen=True, eq=False)
class Inputs:
    config: build.Config
    simulator: Simulator | None
    settings: Settings
    policies: dict[str, Policy]
    learner_config: LearnerConfig | None

    @classmethod
    def of(cls, config: build.Config) -> "Inputs":
        simulator = build.simulator_from(config)
        policies = {name: build.policy_from(spec, simulator) for name, spec in build.policy_specs(config).items()}
        return cls(
            config, simulator, build.settings_from(config, simulator), policies, build.learner_config_from(config)
        )

    @classmethod
    def checked(cls, config: build.Config) -> "Inputs":
        """With every setting checked that can be without reading the log, also those that this job leaves unused."""
        require_count("threads", config["threads"])
        for name in ("overwrite", "oracle"):
            require_choice(name, config[name], (True, False))
        require(isinstance(config["cache_dir"] or "", str), "cache_dir must be a folder, or null.")
        inputs, data, env = cls.of(config), config["data"], config["env"]
        build.unused_settings(config)  # refuses a slip in them
        if inputs.simulator is None:
            build.make(TableOptions, "data", inputs._table_options)
            path = Path(str(data["path"])).expanduser()
            require(path.exists() or data["source"] == "minari", f"No file at {path}. Check the path.")
            return inputs
        horizon, steps = inputs.settings.horizon, env.get("steps")
        require_count("data.seed", data["seed"], 0)
        for key in build.SIZE_KEYS:
            if env.get(key) is not None:
                require_count(f"env.{key}", env[key])
        require(horizon or inputs.settings.gamma < 1, NO_BOUND)
        require(
            not (steps and horizon) or horizon <= steps,
            f"horizon={horizon} is longer than the log, whose episodes have env.steps={steps}. Raise that.",
        )
        return inputs

    def read(self) -> tuple[Episodes, Array | None]:
        """The log, and the hidden state if the oracle was asked for."""
        data, env, settings, simulator = self.config["data"], self.config["env"], self.settings, self.simulator
        if simulator is None:
            return (read_table if data["source"] == "table" else read_minari)(
                str(data["path"]), **self._table_options
            ), None
        steps = env.get("steps")
        size = (env.get("episodes"), settings.horizon or steps, env.get("transitions"), settings.burn_in, data["seed"])
        key = [self._key(self._process), size]
        rows = cached(self._cache(self._process), "log", key, lambda: simulate(simulator, *size))
        return as_episodes(simulator, rows), simulator.restored(rows["state"]) if self.config["oracle"] else None

    def truth(self, name: str) -> dict[str, float] | None:
        return _if_known(lambda: self._true_value(self.policies[name], build.policy_specs(self.config)[name]))

    def learned_truth(self, policy: Policy) -> dict[str, float] | None:
        """No config describes it, so it is not cached. A simulator knows nothing of costs."""
        if self.simulator is None or (self.learner_config and self.learner_config.cost is not None):
            return None
        simulator = self.simulator
        return _if_known(lambda: asdict(true_value(simulator, policy, **self._task)))

    @property
    def _task(self) -> dict[str, Any]:
        task = {key: getattr(self.settings, key) for key in ("gamma", "horizon", "burn_in")}
        return task | {"rollouts": self.config["env"].get("rollouts", 20_000)}

    def true_curve(self) -> dict[str, list[float]] | None:
        """Of a bandit with doses, where the simulator says to score it."""
        doses = [float(dose) for dose in getattr(self.simulator, "curve_doses", ())]
        values = [found["value"] for dose in doses if (found := self._true_value(Constant(dose), {"dose": dose}))]
        return {"doses": doses, "values": values} if doses else None

    def _true_value(self, policy: Policy, spec: build.Config) -> dict[str, float] | None:
        simulator = self.simulator
        if simulator is None:
            return None
        task = self._task
        key = self._key([self._process, spec, task])
        found = cached(
            self._cache([self._process, spec]),
            "truth",
            key,
            lambda: {part: np.array(value) for part, value in asdict(true_value(simulator, policy, **task)).items()},
        )
        return {part: float(value) for part, value in found.items()}

    def file_hashes(self) -> dict[str, str]:
        return {str(path): file_hash(path) for path in self.files()}

    def files(self) -> list[Path]:
        """Every file and user's module that the config names."""
        named = [self.config["data"], build.policy_specs(self.config), self._process if self.simulator else {}]
        named += [
            self.config[section] for section in ("solver", "network", "kernel", "encoder") if section in self.config
        ]
        named += [{"function": each} for each in (self.config.get("estimators") or {}).values()]
        return list(_files(named))

    @property
    def _table_options(self) -> build.Config:
        return {key: value for key, value in self.config["data"].items() if key not in ("source", "path", "burn_in")}

    def _cache(self, settings: Any) -> Path | None:
        """What a user's own code makes is never kept: no key can hold all that it imports or reads."""
        folder = self.config["cache_dir"]
        return Path(folder).expanduser() if folder and not _runs_own_code(settings) else None

    @property
    def _process(self) -> build.Config:
        return {key: value for key, value in self.config["env"].items() if key not in build.SIZE_KEYS}

    def _key(self, settings: Any) -> list[Any]:
        """Settings, the files that they name, the code that simulates, and the libraries that draw its numbers."""
        paths = [*(PACKAGE / "envs").rglob("*"), *(PACKAGE / "policies").rglob("*")]
        own = sorted(path for path in paths if path.suffix in (".py", ".safetensors"))
        versions = [metadata.version(name) for name in ("numpy", "gymnasium", "torch")]
        return [settings, [file_hash(path) for path in (*own, *_files(settings))], versions]


def _if_known(truth: Callable[[], dict[str, float] | None]) -> dict[str, float] | None:
    """An estimate needs no true value, so a job goes on without one."""
    try:
        return truth()
    except UnknownReturn as error:
        print(f"poml: There is no true value. {error}", file=sys.stderr)
        return None


def _runs_own_code(settings: Any, key: str = "") -> bool:
    if isinstance(settings, dict | list):
        parts = settings.items() if isinstance(settings, dict) else enumerate(settings)
        return any(_runs_own_code(value, str(name)) for name, value in parts)
    if key == "id":
        entry = getattr(gymnasium.registry.get(settings), "entry_point", None)
        return not str(entry).startswith(("gymnasium.", "poml."))
    return key in ("_target_", "function", "logged") and bool(settings) and not str(settings).startswith("poml.")


def _files(settings: Any, key: str = "") -> Iterator[Path]:
    if isinstance(settings, dict | list):
        for name, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
            yield from _files(value, str(name))
    elif key in ("_target_", "function", "logged", *build.OWN_PARTS) and settings:
        module = sys.modules.get(settings.partition(":")[0]) or sys.modules.get(settings.rpartition(".")[0])
        if module and module.__name__.partition(".")[0] not in ("poml", "torch") and getattr(module, "__file__", None):
            yield Path(str(module.__file__))
    elif isinstance(settings, str) and len(settings) < 250 and ("." in settings or key == "path"):
        path = Path(settings).expanduser()
        parts = sorted([*path.rglob("*.parq*"), *path.glob(POLICY_FILE)]) if key == "path" and path.is_dir() else [path]
        yield from (part for part in parts if part.is_file())
