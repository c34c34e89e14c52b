"""Processes for policies that work with the staff, and for learning a policy."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import expit

from poml.data.episodes import Array
from poml.envs.processes.published import Cui, U, W, X
from poml.envs.simulator import Outcome, Simulator
from poml.errors import require_choice
from poml.policies import Function, Policy

SENSORS, SENSOR_NOISE = 6, 0.8


class Therapy(Simulator):
    """Staff give a therapy to the sick, and it helps only some. The state is (severity, responsiveness)."""

    observation_space = Box(-np.inf, np.inf, (SENSORS,), np.float64)

    def __init__(self) -> None:
        self.loadings = np.random.default_rng(0).normal(size=(2, SENSORS))
        self.loadings /= np.linalg.norm(self.loadings, axis=0)
        self.loadings[:, :2] = np.eye(2)
        precision = self.loadings @ self.loadings.T / SENSOR_NOISE**2 + np.eye(2) / 0.8
        self.responsiveness = np.linalg.solve(precision, self.loadings / SENSOR_NOISE**2)[1]  # its posterior mean

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(0, 0.9, (count, 2))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return rng.normal(state @ self.loadings, SENSOR_NOISE)

    def logged_policy(self, state: Array, t: int) -> Array:
        return 0.05 + 0.9 * expit(np.outer(state @ [2.5, 1], [-1, 1]))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        severity, response = state.T
        reward = rng.normal(3 - 2 * severity + action * (0.9 * response - 0.1) + 0.3 * np.sin(response), 0.5)
        expected = np.column_stack([0.8 * severity - 0.25 * action * np.tanh(response + 0.3), 0.9 * response])
        return Outcome(rng.normal(expected, [0.45, 0.4]), reward)

    def own_target(self, rule: str = "best") -> Policy:
        """`best` treats by the best threshold on the sensors. `override` follows the staff unless those disagree."""
        require_choice("policy.rule", rule, ("best", "override"))

        def override(seen: Array, staff: Array) -> Array:
            return expit(np.outer(3 * (seen @ self.responsiveness + np.where(staff == 1, 0.7, -0.6)), [-1, 1]))

        if rule == "override":
            return Function(override, reads_action=True)
        return Function(lambda seen: 1 * (seen @ self.responsiveness > -0.15))


@dataclass
class Regimes(Cui):
    """The treatment-rule simulations of Qi, Miao and Zhang (JASA 2024). `scenario` is L1, L2, N1 or N2."""

    scenario: str = "L1"

    def __post_init__(self) -> None:
        require_choice("env.scenario", self.scenario, ("L1", "L2", "N1", "N2"))
        super().__post_init__()

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        (first, second), linear = state[:, X][:, :2].T, self.scenario[0] == "L"
        expected = 0.125 * (1 + first + second) + 0.5 * state[:, U]  # of W
        base = 0.25 * (first + second) if linear else first**2 + second**2
        slope = {"L1": 6, "L2": 6, "N1": 2, "N2": 3}[self.scenario]
        reward = 2 + base + 2 * state[:, W] + slope * expected + action * self._effect(first, second, expected)
        return Outcome(state, reward + rng.uniform(-1, 1, len(state)), True)

    def own_target(self) -> Policy:
        """The best rule on the covariates and the proxy."""

        def best(seen: Array) -> Array:
            proxy, first, second = seen[:, :3].T
            mean, treated = 0.25 * (1 + first + second), expit(-0.125 * (first + second))
            treated = expit(np.log(treated / (1 - treated)) + 0.25 * (proxy - mean - 0.125))  # given the proxy
            confounder = mean + 0.5 * (proxy - mean) + 0.125 * treated
            return 1 * (self._effect(first, second, (mean + confounder) / 2) > 0)

        return Function(best, reads_proxy=True)

    def _effect(self, first: Array, second: Array, expected: Array) -> Array:
        if self.scenario == "N1":
            return 2.3 + abs(first - 1) - abs(second + 1) + (np.sin(first) - 2 * np.cos(second) - 2.5) * expected
        if self.scenario == "N2":
            return 0.25 - 6 * first * second
        return 0.5 + 3 * first - 5 * second + 0.25 * expected * (self.scenario == "L1")
