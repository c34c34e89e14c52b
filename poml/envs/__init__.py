"""Environments with a hidden state. Importing this registers them with Gymnasium, as `poml/<name>-v0`."""

from functools import partial
from typing import Any

import gymnasium as gym

from poml.envs.confounding import Confounded
from poml.envs.gym_simulator import gymnasium_env
from poml.envs.pole import cartpole
from poml.envs.processes.clinic import Clinic, Tangle
from poml.envs.processes.continuous import ContinuousBandit, Process1d
from poml.envs.processes.control import Control
from poml.envs.processes.dosing import Demand, Dosing
from poml.envs.processes.everyday import FixedTrait, Jagged, NieWager, PastSpending, SlowState
from poml.envs.processes.messy import Retention, Triage
from poml.envs.processes.published import Cui, MiaoQiZhang, Zivich
from poml.envs.processes.random_processes import zoo
from poml.envs.processes.scans import Notes, Scans
from poml.envs.processes.stages import Neglect, Stages
from poml.envs.processes.tabular import Tabular, binary, noisy_obs, tabular_bandit, time_varying
from poml.envs.processes.therapy import Regimes, Therapy
from poml.envs.rollouts import Truth, collect, true_value
from poml.envs.simulator import DoseSimulator, HiddenStateEnv, Outcome, Simulator, Task

__all__ = [
    "Clinic",
    "Confounded",
    "ContinuousBandit",
    "Control",
    "Cui",
    "Demand",
    "DoseSimulator",
    "Dosing",
    "FixedTrait",
    "HiddenStateEnv",
    "Jagged",
    "MiaoQiZhang",
    "Neglect",
    "NieWager",
    "Notes",
    "Outcome",
    "PastSpending",
    "Process1d",
    "Regimes",
    "Retention",
    "Scans",
    "Simulator",
    "SlowState",
    "Stages",
    "Tabular",
    "Tangle",
    "Task",
    "Therapy",
    "Triage",
    "Truth",
    "Zivich",
    "binary",
    "cartpole",
    "collect",
    "gymnasium_env",
    "noisy_obs",
    "tabular_bandit",
    "time_varying",
    "true_value",
    "zoo",
]

_PRESETS: dict[str, Any] = {
    "binary": binary,
    "process1d": Process1d,
    "noisy_obs": noisy_obs,
    "cartpole_noise": partial(cartpole, noise=0.1),
    "cartpole_mask": partial(cartpole, mask=(0,)),
    "time_varying": time_varying,
    "bandit_tabular": tabular_bandit,
    "bandit_continuous": ContinuousBandit,
    "clinic": Clinic,
    "tangle": Tangle,
    "dosing": Dosing,
    "therapy": Therapy,
}


def _make(preset: str, **options: Any) -> HiddenStateEnv:
    return HiddenStateEnv(_PRESETS[preset](**options))


for _name in _PRESETS:
    gym.register(f"poml/{_name}-v0", "poml.envs:_make", kwargs={"preset": _name})
