"""Three simulations from the proximal literature, written from their equations.

The logged action depends on the proxy, or the confounder is drawn given that action. So it is part of the state.
"""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import expit

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator
from poml.errors import require_count
from poml.policies import Function, Policy

COVARIANCE = [[1, 0.25, 0.5], [0.25, 1, 0.5], [0.5, 0.5, 1]]  # of the proxy Z, the observation W and the confounder U
LOGGED, Z, W, U, X = 0, 1, 2, 3, slice(4, None)  # the state's columns


class _Published(Simulator):
    def __post_init__(self) -> None:
        self.observation_space = Box(-np.inf, np.inf, (1 + self.covariates,), np.float64)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return np.column_stack([state[:, W], state[:, X]])

    def proxy(self, state: Array, rng: Generator) -> Array:
        return state[:, [Z]]

    def logged_policy(self, state: Array, t: int) -> Array:
        return np.eye(2)[state[:, LOGGED].astype(int)]

    def visible_state(self, state: Array) -> Array:
        return state[:, U:]

    def _state(self, logged: Array, means: Array, covariates: Array, rng: Generator) -> Array:
        noise = rng.multivariate_normal(np.zeros(3), COVARIANCE, len(logged), method="cholesky")
        return np.column_stack([logged, means + noise, covariates])


@dataclass
class Cui(_Published):
    """The bandit of Cui, Pu, Shi, Miao and Tchetgen Tchetgen (JASA 2024). Action 1 earns 2 more than action 0."""

    useless: int = 0  # covariates beyond the two that matter

    def __post_init__(self) -> None:
        require_count("env.useless", self.useless, 0)
        self.covariates, self.horizon = 2 + self.useless, 1
        super().__post_init__()

    def start(self, count: int, rng: Generator) -> Array:
        useful = rng.normal(0.25, 0.25, (count, 2))
        total = useful.sum(1, keepdims=True)
        logged = rng.random((count, 1)) < expit(-0.125 * total)
        state = self._state(logged, 0.25 * (1 + total) + logged * [0.25, 0.125, 0.25], useful, rng)
        return np.hstack([state, rng.spawn(1)[0].normal(size=(count, self.useless))])  # the other columns stay the same

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        total = state[:, X][:, :2].sum(1)
        expected = 0.125 * (1 + total) + 0.5 * state[:, U]  # of W
        reward = rng.normal(2 + 2 * action + 0.25 * total + 2 * (expected + state[:, W]), 0.25)
        return Outcome(state, reward, True)


@dataclass
class Zivich(_Published):
    """The linear study of Zivich and others, "Introducing Proximal Causal Inference for Epidemiologists" (AJE 2023)."""

    effect = -1.0  # what action 1 earns over action 0
    covariates = 1
    horizon = 1

    def start(self, count: int, rng: Generator) -> Array:
        age = rng.normal(size=count)
        confounder = rng.normal(age)
        proxy, observation = rng.normal(confounder, size=(2, count))
        logged = rng.random(count) < expit(proxy + confounder + age)
        return np.column_stack([logged, proxy, observation, confounder, age])

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        return Outcome(state, rng.normal(self.effect * action + state[:, W:].sum(1)), True)


@dataclass
class MiaoQiZhang(_Published):
    """The finite-horizon task of Miao, Qi and Zhang (NeurIPS 2022)."""

    horizon: int = 3  # the number of steps
    epsilon: float = 0.2  # how often the target departs from its rule

    def __post_init__(self) -> None:
        require_count("env.horizon", self.horizon)
        self.covariates = 2
        super().__post_init__()

    def start(self, count: int, rng: Generator) -> Array:
        return self._at(rng.normal(size=(count, 2)), rng)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        sign, position = 2 * action - 1, state[:, X]
        reward = expit(sign * (state[:, U] + position @ [1, -2]) / 2) + rng.uniform(-0.05, 0.05, len(state))
        return Outcome(self._at(rng.normal(position + (sign * state[:, U])[:, None]), rng), reward)

    def own_target(self) -> Policy:
        def probabilities(seen: Array) -> Array:
            second = np.where(1 + seen[:, 1] - seen[:, 2] > 0, 1 - self.epsilon, self.epsilon)
            return np.column_stack([1 - second, second])

        return Function(probabilities)

    def _at(self, position: Array, rng: Generator) -> Array:
        logged = rng.integers(2, size=(len(position), 1))
        means = position.mean(1, keepdims=True) + (2 * logged - 1) * [0.5, -0.25, -0.5]
        return self._state(logged, means, position, rng)
