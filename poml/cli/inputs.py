"""The log and the true values that a config asks for, through the cache."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from poml.cli import build
from poml.cli.sources import cache_key, files_of, runs_own_code
from poml.data.episodes import Array, Episodes
from poml.data.readers.arrays import read_minari
from poml.data.readers.columns import TableOptions
from poml.data.readers.table import read_table
from poml.envs import Simulator
from poml.envs.rollouts import NO_BOUND, as_episodes, simulate
from poml.errors import require, require_choice, require_count
from poml.estimation.settings import Settings
from poml.io.ownership import file_hash
from poml.learning.learner import LearnerConfig
from poml.policies import Policy
from poml.runs.cache import cached
from poml.runs.truths import NO_TRUTH_TO_STATE, stated_truths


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
        require(inputs.learner_config is None or config.get("truth") is None, NO_TRUTH_TO_STATE)
        stated_truths(config.get("truth"), list(inputs.policies))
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
        key = [cache_key(self.process), size]
        rows = cached(self.cache_for(self.process), "log", key, lambda: simulate(simulator, *size))
        return as_episodes(simulator, rows), simulator.restored(rows["state"]) if self.config["oracle"] else None

    def file_hashes(self) -> dict[str, str]:
        return {str(path): file_hash(path) for path in self.files()}

    def files(self) -> list[Path]:
        """Every file and user's module that the config names."""
        named = [self.config["data"], build.policy_specs(self.config), self.process if self.simulator else {}]
        named += [
            self.config[section] for section in ("solver", "network", "kernel", "encoder") if section in self.config
        ]
        named += [{"function": each} for each in (self.config.get("estimators") or {}).values()]
        return list(files_of(named))

    @property
    def _table_options(self) -> build.Config:
        return {key: value for key, value in self.config["data"].items() if key not in ("source", "path", "burn_in")}

    def cache_for(self, settings: Any) -> Path | None:
        """What a user's own code makes is not kept there: no key can hold all that it imports or reads."""
        folder = self.config["cache_dir"]
        return Path(folder).expanduser() if folder and not runs_own_code(settings) else None

    @property
    def process(self) -> build.Config:
        """The keys of `env` that make the simulator."""
        return {key: value for key, value in self.config["env"].items() if key not in build.SIZE_KEYS}
