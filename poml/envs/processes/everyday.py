"""Everyday studies in which a textbook estimator is right. Each shows a fault that a learned one might have."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import expit, logit

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator
from poml.errors import require_choice
from poml.policies import Constant, Policy

SIGN_NOISE = 0.7  # of the observation and of the proxy
JUMP_SIZES = {"hour": 1.0, "month": 1.5, "corner": 1.5}
RUSH_HOURS = (7, 8, 9, 17, 18, 19)
BUSY_MONTHS = (3, 7, 11)


class _OneDecision(Simulator):
    """A hidden number drives the action and the reward. The observation and the proxy are each a noisy sign of it.

    The state is that number, and then the covariates.
    """

    horizon = 1
    effect: float  # what action 1 earns over action 0, on average
    confounding = 0.7  # the hidden number's slope, in the action's log odds and in the reward

    @abstractmethod
    def drawn_covariates(self, count: int, rng: Generator) -> Array:
        """[count, covariates]."""

    @abstractmethod
    def log_odds(self, covariates: Array) -> Array:
        """[count]: what the covariates add to the log odds of action 1."""

    @abstractmethod
    def mean_reward(self, covariates: Array, action: Array) -> Array:
        """[count]: what the covariates and the action add to the reward."""

    def __post_init__(self) -> None:
        self.observation_space = Box(-np.inf, np.inf, (1 + self.covariates,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        return np.column_stack([rng.normal(size=count), self.drawn_covariates(count, rng)])

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        return Outcome(state, rng.normal(self.mean_reward(state[:, 1:], action) + self.confounding * state[:, 0]), True)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return np.hstack([rng.normal(state[:, :1], SIGN_NOISE), state[:, 1:]])

    def proxy(self, state: Array, rng: Generator) -> Array:
        return rng.normal(state[:, :1], SIGN_NOISE)

    def logged_policy(self, state: Array, t: int) -> Array:
        chance = expit(self.log_odds(state[:, 1:]) + self.confounding * state[:, 0])
        return np.column_stack([1 - chance, chance])


@dataclass
class Jagged(_OneDecision):
    """The action and the reward both jump: in rush hours, in three months, or in a corner of two covariates."""

    kind: str = "hour"  # or month, corner

    effect = 0.5

    def __post_init__(self) -> None:
        require_choice("env.kind", self.kind, tuple(JUMP_SIZES))
        self.covariates = 6 if self.kind == "corner" else 7
        super().__post_init__()

    def drawn_covariates(self, count: int, rng: Generator) -> Array:
        plain = rng.normal(size=(count, 6))
        if self.kind == "corner":
            return plain
        return np.column_stack(
            [plain, rng.integers(24, size=count) if self.kind == "hour" else rng.integers(1, 13, count)]
        )

    def log_odds(self, covariates: Array) -> Array:
        return np.where(self._jumps(covariates), 1.5, -0.5)

    def mean_reward(self, covariates: Array, action: Array) -> Array:
        return self.effect * action + JUMP_SIZES[self.kind] * self._jumps(covariates) + covariates[:, 2] / 2

    def _jumps(self, covariates: Array) -> Array:
        if self.kind == "corner":
            return (covariates[:, 0] > 0) & (covariates[:, 1] > -0.3)
        return np.isin(covariates[:, -1], RUSH_HOURS if self.kind == "hour" else BUSY_MONTHS)


@dataclass
class PastSpending(_OneDecision):
    """A log-normal covariate with a long tail adds itself to the reward."""

    effect = 1.0
    confounding = 1.0
    covariates = 1

    def drawn_covariates(self, count: int, rng: Generator) -> Array:
        return rng.lognormal(sigma=1.5, size=(count, 1))

    def log_odds(self, covariates: Array) -> Array:
        return np.log(covariates[:, 0]) / 1.5

    def mean_reward(self, covariates: Array, action: Array) -> Array:
        return self.effect * action + covariates[:, 0]


@dataclass
class NieWager(_OneDecision):
    """Setup A of Nie and Wager (Biometrika 2021), with a hidden confounder added. A wave drives action and reward."""

    effect = 0.5
    covariates = 6

    def drawn_covariates(self, count: int, rng: Generator) -> Array:
        return rng.uniform(size=(count, self.covariates))

    def log_odds(self, covariates: Array) -> Array:
        return logit(self._wave(covariates).clip(0.1, 0.9))

    def mean_reward(self, covariates: Array, action: Array) -> Array:
        baseline = self._wave(covariates) + 2 * (covariates[:, 2] - 0.5) ** 2 + covariates[:, 3:5] @ [1, 0.5]
        return baseline + (action - 0.5) * covariates[:, :2].mean(1)

    @staticmethod
    def _wave(covariates: Array) -> Array:
        return np.sin(np.pi * covariates[:, :2].prod(1))


class FixedTrait(Simulator):
    """A hidden trait of 0 or 1 never changes. Those who have it earn more, and are treated more often.

    Always treating earns 1 a step. The bridge must keep the trait's worth for all steps to come, so it is steep.
    """

    MEAN_REWARDS = np.array([[0, 0.5], [2, 1.5]])  # by the trait, and then the action
    NOISE = 0.5  # of the observation, the proxy and the reward
    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        return rng.integers(2, size=(count, 1))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        return Outcome(state, rng.normal(self.MEAN_REWARDS[state[:, 0], action], self.NOISE))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return rng.normal(state, self.NOISE)

    def proxy(self, state: Array, rng: Generator) -> Array:
        return rng.normal(state, self.NOISE)

    def logged_policy(self, state: Array, t: int) -> Array:
        return np.where(state == [0, 1], 0.75, 0.25)

    def own_target(self) -> Policy:
        return Constant(1)


class SlowState(Simulator):
    """A hidden state of 0 or 1 lasts about 20 steps. Each step's reading, action and reward show it only faintly.

    Treating costs a little, and makes a move from 0 to 1 four times as likely. The staff treat more often in state 0.
    """

    TO_ONE = np.array([[0.02, 0.08], [0.96, 0.96]])  # the chance that the next state is 1, by the state and the action
    MEAN_REWARDS = np.array([[0, -0.1], [1, 0.9]])
    NOISE = 1.0  # of the observation and the reward
    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        return rng.integers(2, size=(count, 1))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        following = rng.random(len(state)) < self.TO_ONE[state[:, 0], action]
        return Outcome(following[:, None].astype(int), rng.normal(self.MEAN_REWARDS[state[:, 0], action], self.NOISE))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return rng.normal(state, self.NOISE)

    def logged_policy(self, state: Array, t: int) -> Array:
        return np.where(state == [1, 0], 0.7, 0.3)

    def own_target(self) -> Policy:
        return Constant(1)
