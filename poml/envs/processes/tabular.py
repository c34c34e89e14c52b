"""A finite POMDP built from arrays, with its presets and exact values."""

from collections import defaultdict
from itertools import count as count_up

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator, Task, Told, draw
from poml.errors import require
from poml.policies.base import Policy

MAX_HISTORIES = 200_000


class Tabular(Simulator):
    """A process with finitely many hidden states S, actions A, observations O and proxy values Z, given as tables.

    The tables are initial [S], transition [S, A, S], reward [S, A], emission [S, O], logged [S, A], stop [S, A] and
    proxy [S, Z]. `logged` is the logged policy, and `stop` the probability of terminating. All but `initial` and
    `proxy` may have a leading time axis, which repeats.

    `warm_up` steps of the logged policy come before step 0. `horizon` is the number of steps, if it has one.
    """

    def __init__(
        self,
        initial: ArrayLike,
        transition: ArrayLike,
        reward: ArrayLike,
        emission: ArrayLike,
        logged: ArrayLike,
        stop: ArrayLike | None = None,
        proxy: ArrayLike | None = None,
        warm_up: int = 0,
        horizon: int | None = None,
    ) -> None:
        self.initial = np.asarray(initial, float)
        self.transition = np.array(transition, float, ndmin=4)
        self.reward, self.emission, self.logged = (np.array(x, float, ndmin=3) for x in (reward, emission, logged))
        self.stop = np.zeros_like(self.reward) if stop is None else np.array(stop, float, ndmin=3)
        self.proxy_emission = None if proxy is None else np.asarray(proxy, float)
        self.warm_up, self.horizon, self.n_actions = warm_up, horizon, self.reward.shape[-1]
        self.observation_space = gym.spaces.Discrete(self.emission.shape[-1])
        states, actions = len(self.initial), self.n_actions
        shapes = {"transition": (states, actions, states), "emission": (states, self.emission.shape[-1])}
        for name in ("transition", "reward", "emission", "logged", "stop"):
            expected, found = shapes.get(name, (states, actions)), getattr(self, name).shape[1:]
            require(found == expected, f"`{name}` has shape {found}; with {states} states it must be {expected}.")
        for name in ("initial", "transition", "emission", "logged", "proxy_emission"):
            table = getattr(self, name)
            valid = table is None or ((table >= 0).all() and np.allclose(table.sum(-1), 1))
            require(valid, f"Each row of `{name}` must be probabilities from 0 to 1 that sum to 1.")

    def start(self, count: int, rng: Generator) -> Array:
        return draw(np.tile(self.initial, (count, 1)), rng)[:, None]

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        pair = state[:, 0], action
        stopped = rng.random(len(state)) < at(self.stop, t)[pair]
        return Outcome(draw(at(self.transition, t)[pair], rng)[:, None], at(self.reward, t)[pair], stopped)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return draw(at(self.emission, t)[state[:, 0]], rng)[:, None]

    def logged_policy(self, state: Array, t: int) -> Array:
        probabilities: Array = at(self.logged, t)[state[:, 0]]
        return probabilities

    def proxy(self, state: Array, rng: Generator) -> Array:
        if self.proxy_emission is None:
            return super().proxy(state, rng)
        return draw(self.proxy_emission[state[:, 0]], rng)[:, None]

    def visible_state(self, state: Array) -> Array:
        return np.eye(len(self.initial))[state[:, 0]]

    def frame(self, values: Array, prefix: str = "obs") -> pd.DataFrame:
        table = self.emission if prefix == "obs" else self.proxy_emission
        if table is None:
            return super().frame(values, prefix)
        levels = pd.RangeIndex(table.shape[-1])
        return pd.DataFrame({f"{prefix}_0": pd.Categorical.from_codes(values[:, 0].astype(int), levels)})

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        """The exact value, by carrying the joint law of the hidden state and the policy's memory forward."""
        lead, depth = max(self.warm_up, task.burn_in), policy.depth(task.burn_in, task.horizon)
        symbols = self.emission.shape[-1]
        if (symbols * self.n_actions) ** depth > MAX_HISTORIES:
            return None
        laws: dict[tuple[tuple[int, int], ...], Array] = {(): self.initial}
        known: dict[object, Array] = {}
        value = 0.0
        for t in count_up():
            step = t - lead
            if step == task.horizon or (step > 0 and task.gamma**step < 1e-15):
                break
            joint = np.array(list(laws.values()))[:, None, :] * at(self.emission, t).T  # [history, o, s]
            if step < 0:
                mass = joint[..., None] * at(self.logged, t)
            else:
                key = (tuple(laws), step if policy.timed else min(step, depth))
                if key not in known:
                    past = np.repeat(np.array(list(laws), int).reshape(len(laws), -1, 2), symbols, 0)
                    seen = np.column_stack([past[:, :, 0], np.tile(np.arange(symbols), len(laws))])
                    told = (Told(policy, np.full(len(seen), choice)) for choice in range(self.n_actions))
                    known[key] = np.array(
                        [self.target(each, task, step, seen[:, :, None], past[:, :, 1]) for each in told]
                    )
                by_staff = known[key].reshape(self.n_actions, len(laws), symbols, -1)
                mass = joint[..., None] * np.einsum("sc,choa->hosa", at(self.logged, t), by_staff)
                value += task.gamma**step * float((mass * at(self.reward, t)).sum())
            moved = np.einsum("hosa,sa,san->hoan", mass, 1 - at(self.stop, t), at(self.transition, t))
            moved /= moved.sum() if step < 0 else 1  # the value is among episodes that got through the burn-in
            histories, laws = list(laws), defaultdict(lambda: np.zeros(len(self.initial)))
            kept = min(depth, step + task.burn_in + 1)
            for history, o, a in np.ndindex(moved.shape[:3]):
                laws[(*histories[history], (o, a))[-kept:] if kept > 0 else ()] += moved[history, o, a]
        return value


def at(table: Array, t: int) -> Array:
    entry: Array = table[t % len(table)]
    return entry


def _noisy(size: int, wrong: float) -> Array:
    return np.where(np.eye(size, dtype=bool), 1 - wrong, wrong / (size - 1))


def binary(epsilon: float = 0.25, flip: float = 0.2) -> Tabular:
    """The paper's binary example, with two hidden states.

    The observation and the logged action each differ from the state with probability `epsilon`. `flip` is the chance
    that the state changes.
    """
    require(0 <= epsilon <= 1 and 0 <= flip <= 1, "env.epsilon and env.flip are probabilities; give 0 to 1.")
    flips = np.repeat(_noisy(2, flip)[:, None], 2, 1)
    return Tabular([0.5, 0.5], flips, [[0, 0], [0, 1]], _noisy(2, epsilon), _noisy(2, epsilon))


def noisy_obs(epsilon: float = 0.2) -> Tabular:
    """The NoisyObs process of Bennett and Kallus, "Proximal Reinforcement Learning".

    The observation shows another of the three states with probability `epsilon`.
    """
    transition, reward = np.eye(3)[np.array([[1, 0], [0, 2], [0, 1]])], np.array([[3, 0], [1, -2], [8, -2]])
    logged = [[0.8, 0.2], [0.8, 0.2], [0.2, 0.8]]
    return Tabular([0.5, 0.3, 0.2], transition, reward, _noisy(3, epsilon), logged, warm_up=1)


def time_varying(stop: float = 0.05) -> Tabular:
    """Two states, three observations; dynamics, rewards, noise and the logged policy repeat every three steps.

    Each step ends its episode with probability `stop`.
    """
    keep = np.array([[[0.9, 0.7], [0.8, 0.9]], [[0.7, 0.9], [0.9, 0.8]], [[0.85, 0.8], [0.75, 0.9]]])
    transition = np.where(np.eye(2, dtype=bool)[:, None, :], keep[..., None], 1 - keep[..., None])
    reward = [[[1, 0], [2, 4]], [[0, -1], [3, 4]], [[1, 2], [5, 3]]]
    emission = [[[right, 0.9 - right, 0.1], [0.1, 0.9 - right, right]] for right in (0.7, 0.6, 0.65)]
    logged = [_noisy(2, wrong) for wrong in (0.25, 0.3, 0.2)]
    return Tabular([0.6, 0.4], transition, reward, emission, logged, np.full((2, 2), stop), warm_up=1, horizon=5)


def tabular_bandit() -> Tabular:
    """Two states behind three observations and three proxy values; the worse state is treated more often."""
    emission, proxy = [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], [[0.6, 0.3, 0.1], [0.15, 0.15, 0.7]]
    stay, logged = np.repeat(np.eye(2)[:, None], 2, 1), [[0.8, 0.2], [0.25, 0.75]]
    return Tabular([0.55, 0.45], stay, [[4.0, 4.5], [0.0, 2.0]], emission, logged, np.ones((2, 2)), proxy, horizon=1)
