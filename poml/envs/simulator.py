"""A process with a hidden state, stepped for many episodes at once."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.random import Generator

from poml.data.episodes import NO_ACTION, Array, Episodes, Source
from poml.data.media import as_cells, is_image_shape
from poml.data.readers.actions import on_grid
from poml.errors import PomlError
from poml.policies.base import Policy, checked


class Outcome(NamedTuple):
    """One step of many episodes: the next states [episodes, d], and arrays [episodes]."""

    state: Array
    reward: Array
    terminated: Array | bool = False
    truncated: Array | bool = False


@dataclass(frozen=True)
class Task:
    """Which return is wanted."""

    gamma: float = 0.95
    horizon: int | None = None
    burn_in: int = 0  # steps of the logged policy before step 0


@dataclass(frozen=True, eq=False)
class Told(Policy):
    """A policy that is also told each episode's present choice of the staff, or its proxy."""

    policy: Policy
    staff: Array | None
    proxies: pd.DataFrame | None = None

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        return self.policy.probabilities(self._told(log), burn_in, horizon)

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        return self.policy.doses(self._told(log), burn_in, horizon)

    def _told(self, log: Episodes) -> Episodes:
        log = log if self.staff is None else replace(log, staff=self.staff[log.episode])
        return (
            log if self.proxies is None else replace(log, proxies=self.proxies.iloc[log.episode].reset_index(drop=True))
        )


class Simulator(ABC):
    """A process with a hidden state, which steps many episodes at once.

    A subclass implements `start`, `advance`, `observe` and `logged_policy`.

    States are [episodes, d]. Observations are too, or images [episodes, …]. `t` counts from an episode's first step.
    """

    n_actions: int = 2
    covariates: int = 0  # how many of the observation's last columns are covariates, which have no error
    observation_space: gym.Space[Any]
    max_steps: int | None = None
    warm_up: int = 0  # steps of the logged policy that always come before step 0
    horizon: int | None = None  # the horizon that the process is defined with, if any
    notes: tuple[str, ...] = ()  # notes that its logs carry

    @abstractmethod
    def start(self, count: int, rng: Generator) -> Array:
        """[count, d]: the first hidden states."""

    @abstractmethod
    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        """The next states [episodes, d], the rewards [episodes], and which episodes end."""

    @abstractmethod
    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        """The observation of each hidden state: [episodes, columns], or images."""

    @abstractmethod
    def logged_policy(self, state: Array, t: int) -> Array:
        """[episodes, actions] probabilities, which read the hidden state.

        With a further argument named `observation`, it gets that too. That breaks poml's assumptions on purpose.
        """

    def logged_action(self, state: Array, t: int, rng: Generator) -> Array:
        """[episodes]: a draw from the logged policy."""
        return draw(self.logged_policy(state, t), rng)

    def target_action(self, policy: Policy, task: Task, step: int, seen: Array, taken: Array, rng: Generator) -> Array:
        """[episodes]: a draw from `policy`, given what was `seen` and `taken` so far."""
        return draw(self.target(policy, task, step, seen, taken), rng)

    def action_fields(self, action: Array) -> dict[str, Any]:
        """A log's actions, with NaN on closing rows, as arguments of `Episodes`."""
        return {"action": np.nan_to_num(action, nan=NO_ACTION).astype(int), "actions": self.actions}

    def exhausted(self, state: Array) -> Array:
        """[episodes]: which cannot be stepped again, though they have not terminated."""
        return np.zeros(len(state), bool)

    def release(self) -> None:  # noqa: B027  (most simulators hold nothing)
        """Frees what its episodes held, once a log is complete."""

    def stored(self, seen: Array) -> Array:
        """Observations as a simulated log keeps them. `frames` reads this form too."""
        return seen

    def restored(self, state: Array) -> Array:
        """The hidden state of a simulated log, from its `stored` form."""
        return state

    def proxy(self, state: Array, rng: Generator) -> Array:
        """Proxy columns, for a process that logs any."""
        return np.empty((len(state), 0))

    def visible_state(self, state: Array) -> Array:
        """The part of the hidden state that the oracle estimators read."""
        return state

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        """The expected return of `policy`, if you can work it out. With None, poml rolls the policy out.

        `task` has `gamma`, `horizon` and `burn_in`. Return None for whatever your formula does not cover.
        """
        return None

    def own_target(self) -> Policy:
        """The target policy that the process is defined with."""
        raise PomlError(f"{type(self).__name__} has no target policy of its own. Choose one with policy=.")

    def frames(self, seen: Array) -> dict[str, Any]:
        """The observations and the covariates, as arguments of `Episodes`."""
        shape = getattr(getattr(self, "observation_space", None), "shape", None) or seen.shape[1:]
        if is_image_shape(shape):
            return {"observations": pd.DataFrame({"obs_image": as_cells(seen.reshape(-1, *shape))})}
        noisy, exact = np.split(seen, [seen.shape[1] - self.covariates], axis=1)
        return {"observations": self.frame(noisy)} | ({"covariates": self.frame(exact, "cov")} if exact.size else {})

    def frame(self, values: Array, prefix: str = "obs") -> pd.DataFrame:
        """Values [rows, columns] as named columns of a log."""
        return pd.DataFrame(values.astype(float), columns=[f"{prefix}_{at}" for at in range(values.shape[1])])

    @property
    def actions(self) -> tuple[str, ...]:
        """The actions' labels."""
        return tuple(map(str, range(self.n_actions)))

    def target(self, policy: Policy, task: Task, step: int, seen: Array, taken: Array) -> Array:
        """The target's probabilities at a step, given the last observations [n, k + 1, d] and actions [n, k]."""
        log = self._recent(task, step, seen, taken)
        last = log.action < 0
        given = checked(policy.probabilities(log, task.burn_in, task.horizon), log, last)
        if unknown := sorted(set(given.columns) - set(self.actions)):
            raise PomlError(f"The policy takes {unknown}, but the environment's actions are {list(self.actions)}.")
        return given.reindex(columns=self.actions, fill_value=0.0).to_numpy()[last]

    def _recent(self, task: Task, step: int, seen: Array, taken: Array) -> Episodes:
        count, length = seen.shape[:2]
        return Episodes(
            **self.frames(seen.reshape(count * length, *seen.shape[2:])),
            **self.action_fields(np.column_stack([taken, np.full(count, np.nan)]).ravel()),
            episode=np.repeat(np.arange(count), length),
            step=np.tile(np.arange(length) + step + task.burn_in - length + 1, count),
            reward=np.zeros(count * length),
            terminated=np.zeros(count * length, bool),
        )


class DoseSimulator(Simulator):
    """A process whose action is a number."""

    curve_doses: tuple[float, ...] = ()  # where a bandit's dose–response curve is scored

    @abstractmethod
    def logged_dose(self, state: Array, t: int, rng: Generator) -> Array:
        """[episodes]: the logged policy's doses, which depend on the hidden state."""

    def logged_policy(self, state: Array, t: int) -> Array:
        raise PomlError(f"{type(self).__name__} has doses, which have no probabilities. Use `logged_dose`.")

    def logged_action(self, state: Array, t: int, rng: Generator) -> Array:
        return self.logged_dose(state, t, rng)

    def target_action(self, policy: Policy, task: Task, step: int, seen: Array, taken: Array, rng: Generator) -> Array:
        log = self._recent(task, step, seen, taken)
        doses = policy.doses(log, task.burn_in, task.horizon)
        if doses is None:
            raise PomlError(f"{type(self).__name__} needs a target that gives doses, such as policy.action=2.5.")
        return rng.normal(*(each[log.action < 0] for each in doses))

    def action_fields(self, action: Array) -> dict[str, Any]:
        if len(np.unique(action[~np.isnan(action)])) < 2:  # a target's first step, which has no past
            return {"action": np.where(np.isnan(action), NO_ACTION, 0), "actions": ("0",), "dose": action}
        grid = on_grid(action, Source("the simulated log"))
        return {"action": grid.codes.astype(int), "actions": tuple(grid.categories), "dose": action}


def asks_for_the_observation(logged_policy: Callable[..., Array]) -> bool:
    return "observation" in inspect.signature(logged_policy).parameters


def draw(probabilities: Array, rng: Generator) -> Array:
    """One index for each row of probabilities."""
    index: Array = (rng.random((len(probabilities), 1)) >= probabilities.cumsum(1)[:, :-1]).sum(1)
    return index


class HiddenStateEnv(gym.Env[Any, Any]):
    """A simulator as a Gymnasium environment. The hidden state is `info["state"]`."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.observation_space = simulator.observation_space
        doses = isinstance(simulator, DoseSimulator)
        self.action_space = (
            gym.spaces.Box(-np.inf, np.inf, (), np.float64) if doses else gym.spaces.Discrete(simulator.n_actions)
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.t = self.simulator.start(1, self.np_random), 0
        return self._observe()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        outcome = self.simulator.advance(self.state, np.array([action]), self.t, self.np_random)
        self.state, self.t = outcome.state, self.t + 1
        truncated = bool(np.any(outcome.truncated)) or self.t == self.simulator.max_steps
        observation, info = self._observe()
        return observation, float(outcome.reward[0]), bool(np.any(outcome.terminated)), truncated, info

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        seen = self.simulator.observe(self.state, self.t, self.np_random)[0]
        discrete = isinstance(self.observation_space, gym.spaces.Discrete)
        return int(seen[0]) if discrete else seen, {"state": self.simulator.visible_state(self.state)[0].copy()}
