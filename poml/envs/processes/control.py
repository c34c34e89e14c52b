"""Random control problems, in which the target's value is not shaped like the log's returns."""

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import softmax

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator
from poml.errors import require_count
from poml.policies import Function, Policy

EDGE = 1.3  # beyond it, an episode ends


class Control(Simulator):
    """A body must be kept from an edge, near which the value falls steeply. The state is its position and its speed.

    The staff steer toward the middle by the true state. The target steers toward another place by noisy sensors.
    `number` draws the process, its target, `gamma` and `episodes`.
    """

    observation_space = Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, number: int = 0) -> None:
        require_count("env.number", number, 0)
        rng = np.random.default_rng([21, number])
        self.n_actions = int(rng.choice([2, 2, 3]))
        self.gamma = float(rng.choice([0.9, 0.95]))
        self.noise = rng.uniform(0.1, 0.3)
        self.episodes = int(rng.choice([1000, 2000, 4000]))
        self.directions = np.linspace(-1, 1, self.n_actions)  # in which each action pushes
        self.force, self.slope, self.wind, self.bend = rng.uniform([0.2, 0.05, -0.05, -0.4], [0.35, 0.2, 0.05, 0.4])
        self.staff_gains = rng.uniform(0.8, 1.5, 2)
        self.target_gains = rng.uniform(0.3, 3, 2)
        self.aim, self.best_place = rng.uniform(-0.8, 0.8, 2)

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(0, 0.4, (count, 2))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        position, speed = state.T
        reward = rng.normal(1 + np.exp(-4 * (position - self.best_place) ** 2), 0.3)
        speed = 0.9 * speed + self.force * self.directions[action] + self.slope * np.sin(position) + self.wind
        following = rng.normal(np.column_stack([position + 0.3 * speed, speed]), 0.1)
        return Outcome(following, reward, np.abs(following[:, 0] + self.bend * following[:, 1] ** 2) > EDGE)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return rng.normal(state, self.noise)

    def logged_policy(self, state: Array, t: int) -> Array:
        return 0.2 / self.n_actions + 0.8 * self._steering(state @ self.staff_gains)

    def own_target(self) -> Policy:
        return Function(lambda seen: self._steering((seen - [self.aim, 0]) @ self.target_gains))

    def _steering(self, error: Array) -> Array:
        """[n, actions]: the chances of a controller that pushes against an `error` [n]."""
        return softmax(-error[:, None] * self.directions, axis=1)
