"""Processes shaped like clinical logs: a few hidden numbers behind many columns."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import expit, softmax

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator
from poml.errors import require, require_count
from poml.policies import Function, Policy

RISK = np.array([0.5, -0.3, 0.2])  # of the first covariates; the others are useless
LEAVING = 0.03  # the chance that an episode ends after a step


@dataclass
class Clinic(Simulator):
    """Staff treat by a hidden condition, which noisy sensors show. The more sensors there are, the noisier each is.

    `sticky` makes a sensor's error last two steps, and `reads` lets staff see the sensors. Each breaks an assumption.
    """

    sensors: int = 4  # columns of the observation
    covariates: int = 0  # columns with no error
    n_actions: int = 2  # the number of treatments
    hidden: int = 2  # the dimension of the hidden condition
    greedy: bool = False  # whether the target is deterministic
    late: bool = False  # whether the only reward is a 0 or 1 at the end
    sticky: float = 0.0  # the weight of the previous step's error in a sensor's noise
    reads: float = 0.0  # the weight of the sensors, against the true condition, in the staff's choice
    design: int = 0  # the seed of the sensors' loadings and of the actions' effects

    def __post_init__(self) -> None:
        for name, least in (("hidden", 1), ("covariates", 0), ("n_actions", 2), ("design", 0)):
            require_count(f"env.{name}", getattr(self, name), least)
        require_count("env.sensors", self.sensors, self.hidden)
        rng = np.random.default_rng(self.design)
        self.loadings = _unit_length(rng.normal(size=(self.hidden, self.sensors)), axis=0)
        self.loadings[:, : self.hidden] = np.eye(self.hidden)
        effects = rng.normal(size=(self.n_actions, self.hidden))
        self.effects = 0.6 * _unit_length(effects - effects.mean(0), axis=1)
        self.noise = 0.8 * max(1, self.sensors / (2 * self.hidden)) ** 0.5
        self.observation_space = Box(-np.inf, np.inf, (self.sensors + self.covariates,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        traits = rng.normal(size=(count, self.covariates))
        traits[:, 1::2] = traits[:, 1::2] > 0.5
        errors = rng.normal(size=(count, 2 * self.sensors))
        return np.hstack([rng.normal(0, 0.8, (count, self.hidden)), traits, errors])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return np.hstack([self._readings(state), self._parts(state)[1]])

    def logged_policy(self, state: Array, t: int) -> Array:
        belief = (1 - self.reads) * self._parts(state)[0] + self.reads * self._guess(self._readings(state))
        preference = -3 * belief @ self.effects.T
        preference[:, 0] += 0.4 * self._risk(state)
        return 0.2 / self.n_actions + 0.8 * softmax(preference, axis=1)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        (condition, traits, error, _), count = self._parts(state), len(state)
        health = 2 + 0.2 * condition[:, 0] + 0.5 * (np.sin(condition[:, -1]) + self._risk(state))
        health -= 2.5 * (condition * self.effects[action]).sum(1)
        ended = rng.random(count) < (0.15 if self.late else LEAVING)
        recovered = rng.random(count) < expit(1.5 * (health - 2.5))
        reward = 1.0 * (ended & recovered) if self.late else rng.normal(health, 0.5)
        condition = rng.normal(0.7 * condition + self.effects[action], 0.3)
        return Outcome(np.hstack([condition, traits, rng.normal(size=error.shape), error]), reward, ended)

    def visible_state(self, state: Array) -> Array:
        return state[:, : self.hidden + self.covariates]

    def own_target(self) -> Policy:
        def probabilities(seen: Array) -> Array:
            preference = -0.4 * self._guess(seen[:, : self.sensors]) @ self.effects.T
            preference[:, 0] += 0.7
            return np.eye(self.n_actions)[preference.argmax(1)] if self.greedy else softmax(preference, axis=1)

        return Function(probabilities)

    def _parts(self, state: Array) -> list[Array]:
        """The condition, the covariates, and the sensors' errors now and a step ago."""
        return np.split(state, np.cumsum([self.hidden, self.covariates, self.sensors]), axis=1)

    def _readings(self, state: Array) -> Array:
        condition, _, error, earlier = self._parts(state)
        readings: Array = condition @ self.loadings
        return readings + self.noise * (error + self.sticky * earlier) / (1 + self.sticky**2) ** 0.5

    def _guess(self, readings: Array) -> Array:
        return readings @ np.linalg.pinv(self.loadings)

    def _risk(self, state: Array) -> Array:
        return self._parts(state)[1][:, : len(RISK)] @ RISK[: self.covariates]


@dataclass
class Tangle(Simulator):
    """A process whose confounder is a nonlinear function of two hidden numbers.

    A random rotation mixes their noisy readings with useless columns.
    """

    sensors: int = 16  # columns of the observation, with the useless ones
    drift: float = 0.0  # the share of their value that the useless columns keep from step to step
    design: int = 0  # the seed of the rotation

    def __post_init__(self) -> None:
        require_count("env.sensors", self.sensors, 2)
        require(0 <= self.drift <= 1, f"env.drift is {self.drift!r}; give a number from 0 to 1.")
        self.rotation = np.linalg.qr(np.random.default_rng(self.design).normal(size=(self.sensors,) * 2)).Q
        self.observation_space = Box(-np.inf, np.inf, (self.sensors,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(size=(count, self.sensors))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return np.hstack([rng.normal(state[:, :2], 0.5), state[:, 2:]]) @ self.rotation

    def logged_policy(self, state: Array, t: int) -> Array:
        return _two_actions(0.1 + 0.8 * expit(5 * np.tanh(state[:, 0] * state[:, 1])))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        sign, hidden = 2 * action - 1, state[:, :2]
        reward = rng.normal(2 + 2 * sign * np.tanh(hidden.prod(1)) + 0.5 * np.cos(hidden[:, 0]), 0.5)
        hidden = rng.normal(0.9 * hidden + np.outer(sign, [0, 0.15]), 0.4)
        useless = rng.normal(self.drift * state[:, 2:], (1 - self.drift**2) ** 0.5)
        return Outcome(np.hstack([hidden, useless]), reward, rng.random(len(state)) < LEAVING)

    def visible_state(self, state: Array) -> Array:
        return state[:, :2]

    def own_target(self) -> Policy:
        return Function(lambda seen: _two_actions(expit(0.5 * seen @ self.rotation[0])))


def _two_actions(second: Array) -> Array:
    return np.column_stack([1 - second, second])


def _unit_length(vectors: Array, axis: int) -> Array:
    scaled: Array = vectors / np.linalg.norm(vectors, axis=axis, keepdims=True)
    return scaled
