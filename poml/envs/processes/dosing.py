"""Processes whose action is a number: a dose over time or once, and a price."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator

from poml.data.episodes import Array
from poml.envs.simulator import DoseSimulator, Outcome, Task
from poml.errors import require, require_choice
from poml.policies import Constant, Function, Policy, Scale

BEST_DOSE, PER_SEVERITY, HARM = 5.0, 1.0, 0.2


@dataclass
class Dosing(DoseSimulator):
    """Sicker patients get higher doses, need them, and fare worse all the same. Two sensors show how sick they are.

    With `once`, there is one dose for each patient, and two earlier readings are the proxy.
    """

    once: bool = False

    def __post_init__(self) -> None:
        require_choice("env.once", self.once, (True, False))
        self.observation_space = Box(-np.inf, np.inf, (2,), np.float64)
        self.horizon = 1 if self.once else None
        self.curve_doses = tuple(np.linspace(3, 7, 9))

    def start(self, count: int, rng: Generator) -> Array:
        return rng.normal(size=(count, 1))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return state + rng.normal(size=(len(state), 2))

    def proxy(self, state: Array, rng: Generator) -> Array:
        return self.observe(state, 0, rng) if self.once else super().proxy(state, rng)

    def logged_dose(self, state: Array, t: int, rng: Generator) -> Array:
        return rng.normal(BEST_DOSE + state[:, 0], 1.2)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        severity = state[:, 0]
        reward = rng.normal(3 - 1.5 * severity - HARM * (action - BEST_DOSE - PER_SEVERITY * severity) ** 2, 0.5)
        following = rng.normal(0.8 * severity - 0.15 * (action - BEST_DOSE), 0.6)
        return Outcome(following[:, None], reward, self.once)

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        if not (self.once and isinstance(policy, Constant) and isinstance(policy.action, int | float)):
            return None
        return 3 - HARM * ((policy.action - BEST_DOSE) ** 2 + policy.spread**2 + PER_SEVERITY**2)

    def own_target(self) -> Policy:
        return Function(lambda seen: BEST_DOSE + 0.5 + 0.3 * seen.mean(1), spread=0.8)


@dataclass
class Demand(DoseSimulator):
    """The ticket-demand task of Xu, Kanagawa and Gretton (NeurIPS 2021). The action is a price.

    Page views are the observation, and two fuel costs the proxy. The costs move the price, so they are in the state.
    """

    cost_noise: float = 1.0
    view_noise: float = 1.0

    horizon = 1
    curve_doses = tuple(np.linspace(10, 30, 10))
    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __post_init__(self) -> None:
        for name in ("cost_noise", "view_noise"):
            noise = getattr(self, name)
            require(isinstance(noise, int | float) and noise >= 0, f"env.{name} is {noise!r}; give 0 or more.")

    def start(self, count: int, rng: Generator) -> Array:
        season = rng.uniform(0, 10, count)
        demand = 2 * ((season - 5) ** 4 / 600 + np.exp(-4 * (season - 5) ** 2) + season / 10 - 2)
        angle = 2 * np.pi * season / 10
        noise = [[self.view_noise], [self.cost_noise], [self.cost_noise]]
        return np.column_stack([demand, rng.normal([7 * demand + 45, 2 * np.sin(angle), 2 * np.cos(angle)], noise).T])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return state[:, [1]]

    def proxy(self, state: Array, rng: Generator) -> Array:
        return state[:, 2:]

    def visible_state(self, state: Array) -> Array:
        return state[:, :2]

    def logged_dose(self, state: Array, t: int, rng: Generator) -> Array:
        demand, _, first, second = state.T
        return rng.normal(35 + (first + 3) * demand + second)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        demand, views = state[:, 0], state[:, 1]
        return Outcome(state, rng.normal(action * np.minimum(np.exp((views - action) / 10), 5) - 5 * demand), True)

    def own_target(self, rule: str = "fixed") -> Policy:
        """A `fixed` price of 25, or one of the authors' two policies: by the `costs`, or a `discount` on the price."""
        require_choice("policy.rule", rule, ("fixed", "costs", "discount"))
        if rule == "costs":
            return Function(lambda costs: 23 + costs.prod(1), reads_proxy=True)
        return Constant(25.0) if rule == "fixed" else Scale(0.7, low=10)
