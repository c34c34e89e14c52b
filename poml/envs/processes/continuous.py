"""Processes with one continuous hidden number, whose true values come by quadrature."""

import gymnasium as gym
import numpy as np
from numpy.random import Generator
from scipy.special import expit

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator, Task
from poml.errors import require_choice, require_positive
from poml.policies.base import Policy

UNBOUNDED = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
STATES = np.linspace(-8, 8, 641)
STEP_NOISE = 0.5


class Process1d(Simulator):
    """The paper's one-dimensional process, with a hidden state S and an action A of 0 or 1.

    The next state is S⁺ = persistence · S + push · (2A − 1) + N(0, 0.5²), and the observation is O = S + N(0, σ²).

    `version` is the process behind the paper's figures (as_run) or the one in its text (as_printed).
    With persistence and push at 0 the state is drawn afresh at each step, and the past is no proxy.
    """

    observation_space = UNBOUNDED

    def __init__(
        self, sigma: float = 1.0, version: str = "as_run", persistence: float = 0.5, push: float = 1.0
    ) -> None:
        require_choice("env.version", version, ("as_run", "as_printed"))
        require_positive("env.sigma", sigma, or_zero=True)
        self.sigma, self.as_run, self.persistence, self.push = sigma, version == "as_run", persistence, push
        self.initial_sd = 0.1 if self.as_run else 0.5

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(0, self.initial_sd, (count, 1))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        sign = 2 * action[:, None] - 1
        following = self.persistence * state + self.push * sign + rng.normal(0, STEP_NOISE, state.shape)
        return Outcome(following, ((following if self.as_run else state) + sign)[:, 0])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return state + self.sigma * rng.normal(size=state.shape)

    def logged_policy(self, state: Array, t: int) -> Array:
        one = expit((state + 1) * (1 if self.as_run else -1))
        return np.hstack([1 - one, one])

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        reach = abs(self.push) + 4 * STEP_NOISE
        if policy.memory or policy.timed or reach > STATES[-1] * (1 - abs(self.persistence)):
            return None
        signs = np.array([-1.0, 1.0])
        means = self.persistence * STATES[:, None] + self.push * signs
        moves = _normal(means, STEP_NOISE, STATES)  # [s, a, s⁺]
        law = _normal(np.zeros(()), self.initial_sd, STATES)
        for t in range(task.burn_in):
            law = np.einsum("s,sa,san->n", law, self.logged_policy(STATES[:, None], t), moves)
        pi = _policy_given_state(self, policy, task, self.sigma)
        reward = (pi * ((means if self.as_run else STATES[:, None]) + signs)).sum(1)
        chain = task.gamma * np.einsum("sa,san->sn", pi, moves)
        if task.horizon is None:
            return float(law @ np.linalg.solve(np.eye(len(STATES)) - chain, reward))
        value = np.zeros(len(STATES))
        for _ in range(task.horizon):
            value = reward + chain @ value
        return float(law @ value)


class ContinuousBandit(Simulator):
    """A bandit whose hidden state S ~ N(0, 1) is seen twice, as observation and as proxy, with noise `sigma`.

    The logged action has P(A = 1) = sigmoid(S), and the reward is R = 2 − 2S + A (1 + S/2) + N(0, 0.5²).
    """

    observation_space = UNBOUNDED
    horizon = 1

    def __init__(self, sigma: float = 0.75) -> None:
        require_positive("env.sigma", sigma, or_zero=True)
        self.sigma = sigma

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(size=(count, 1))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        return Outcome(state, self._mean_reward(state[:, 0], action) + rng.normal(0, 0.5, len(state)), True)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return state + self.sigma * rng.normal(size=state.shape)

    def proxy(self, state: Array, rng: Generator) -> Array:
        return self.observe(state, 0, rng)

    def logged_policy(self, state: Array, t: int) -> Array:
        return expit(state * np.array([-1, 1]))

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        rewards = self._mean_reward(STATES[:, None], np.arange(2)) * _policy_given_state(self, policy, task, self.sigma)
        return float(_normal(np.zeros(()), 1.0, STATES) @ rewards.sum(1))

    @staticmethod
    def _mean_reward(state: Array, action: Array) -> Array:
        reward: Array = 2 - 2 * state + action * (1 + state / 2)
        return reward


def _normal(mean: Array, deviation: float, grid: Array) -> Array:
    """Normal laws on a grid, along a new last axis."""
    density = np.exp(-0.5 * ((grid - mean[..., None]) / deviation) ** 2)
    law: Array = density / density.sum(-1, keepdims=True)
    return law


def _policy_given_state(simulator: Simulator, policy: Policy, task: Task, sigma: float) -> Array:
    """E[π(a | S + noise)] at each grid state. The grid is fine, as a policy may jump."""
    sigma = max(sigma, 1e-3)
    seen = (np.arange(8000) - 3999.5) * (STATES[-1] + 6 * sigma) / 4000
    pi = simulator.target(policy, task, 0, seen[:, None, None], np.empty((len(seen), 0)))
    averaged: Array = _normal(STATES, sigma, seen) @ pi
    return averaged
