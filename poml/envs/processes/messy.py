"""Processes whose logs have categories, heavy tails and missing values."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import expit, softmax

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator, draw
from poml.errors import require, require_count
from poml.policies import Function, Policy


@dataclass
class _Messy(Simulator):
    levels: ClassVar[dict[str, int]]  # of each categorical column

    missing: float = 0.2  # the share of readings that were not taken
    useless: int = 2  # heavy-tailed covariates that matter to nothing

    def __post_init__(self) -> None:
        require(0 <= self.missing < 1, f"env.missing is {self.missing!r}; give a share from 0 to below 1.")
        require_count("env.useless", self.useless, 0)
        self.covariates = 2 + self.useless
        self.observation_space = Box(-np.inf, np.inf, (4 + self.covariates,), np.float64)

    def frames(self, seen: Array) -> dict[str, Any]:
        frames = super().frames(seen)
        for frame in frames.values():
            for name in self.levels.keys() & set(frame):
                codes = frame[name].fillna(-1).astype(int)
                frame[name] = pd.Categorical.from_codes(codes, pd.Index(list("abcdefghijkl"[: self.levels[name]])))
        return frames

    def _with_gaps(self, readings: Array, rng: Generator) -> Array:
        return np.where(rng.random(readings.shape) < self.missing, np.nan, readings)


class Triage(_Messy):
    """Staff give one of three doses by a hidden severity. Three skewed tests and a grade show it; wards differ."""

    n_actions = 3
    levels: ClassVar = {"obs_3": 4, "cov_0": 8}

    def start(self, count: int, rng: Generator) -> Array:
        ward, age = rng.integers(8, size=count), rng.normal(size=count)
        return np.column_stack([rng.normal(0.3 * age), ward, age, rng.standard_t(3, (count, self.useless))])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        tests = state[:, :1] * [1, -0.7, 0.5] + rng.standard_t(4, (len(state), 3)) * [0.6, 0.6, 0.3]
        tests[:, 2] = np.exp(tests[:, 2].clip(max=5))
        grade = np.digitize(rng.normal(state[:, 0], 0.7), [-0.8, 0, 0.8])
        return np.column_stack([self._with_gaps(tests, rng), grade, state[:, 1:]])

    def logged_policy(self, state: Array, t: int) -> Array:
        return 0.05 + 0.85 * softmax(np.outer(1.5 * state[:, 0] + 0.1 * (state[:, 1] - 3.5), [-1, 0, 1]), axis=1)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        severity, count = state[:, 0], len(state)
        reward = 3 + severity * (action - 1.5) + 0.3 * np.sin(state[:, 1]) + 0.4 * rng.standard_t(3, count)
        following = 0.75 * severity + 0.25 * (1 - action) + 0.35 * rng.standard_t(5, count)
        ended = rng.random(count) < 0.08 * expit(severity)
        return Outcome(np.column_stack([following, state[:, 1:]]), reward, ended)

    def own_target(self) -> Policy:
        def probabilities(view: pd.DataFrame) -> Array:
            return softmax(np.outer(0.3 * (view["obs_3"].cat.codes - 1), [-1, 0, 1]), axis=1)

        return Function(probabilities, frame=True)


class Retention(_Messy):
    """Agents make one of four offers by a customer's hidden mood: cold, lukewarm or keen. Spending is log-normal."""

    n_actions = 4
    levels: ClassVar = {"obs_3": 3, "cov_0": 12}
    OFFERS = np.array([[0.1, 0.1, 0.2, 0.6], [0.15, 0.45, 0.3, 0.1], [0.65, 0.15, 0.1, 0.1]])  # by mood
    MARGIN = np.array([[0.2, 0.5, 0.9, 1.2], [1.2, 1.8, 1.4, 0.8], [3.5, 2.6, 1.8, 1.0]])

    def start(self, count: int, rng: Generator) -> Array:
        region = np.minimum(rng.geometric(0.25, count) - 1, 11)
        covariates = [region, rng.exponential(size=count), rng.pareto(3, (count, self.useless))]
        return np.column_stack([rng.integers(3, size=count), *covariates])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        mood = state[:, 0]
        visits = rng.negative_binomial(3, 3 / (4 + 3 * mood))
        minutes, complaints = rng.lognormal(0.8 * mood, 0.8), rng.poisson(np.where(mood == 1, 2.0, 0.6))
        survey = np.where(rng.random(len(mood)) < 0.6, mood, rng.integers(3, size=len(mood)))
        return np.column_stack(
            [self._with_gaps(np.column_stack([visits, minutes, complaints, survey]), rng), state[:, 1:]]
        )

    def logged_policy(self, state: Array, t: int) -> Array:
        return self.OFFERS[state[:, 0].astype(int)]

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        mood = state[:, 0].astype(int)
        reward = self.MARGIN[mood, action] * rng.lognormal(0.2 * np.cos(state[:, 1]), 0.7)
        pull = 2.5 * np.eye(3)[mood] + np.outer(0.3 * (action - 1.5), [-1, 0, 1])
        ended = rng.random(len(mood)) < np.array([0.08, 0.03, 0.01])[mood]
        return Outcome(np.column_stack([draw(softmax(pull, axis=1), rng), state[:, 1:]]), reward, ended)

    def own_target(self) -> Policy:
        def probabilities(view: pd.DataFrame) -> Array:
            return softmax(np.outer(view["obs_0"].fillna(3).clip(upper=8) - 3, [0.15, 0.05, -0.05, -0.15]), axis=1)

        return Function(probabilities, frame=True)
