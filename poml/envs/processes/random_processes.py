"""Random confounded processes whose assumptions hold, for judging defaults on what they were not tuned on."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import softmax

from poml.data.episodes import Array
from poml.envs.simulator import DoseSimulator, Outcome, Simulator, draw
from poml.errors import require_choice, require_count
from poml.policies import Constant, Function, Policy, Shift

KINDS = ("plain", "states", "doses", "horizon")
KIND_BY_LAST_DIGIT = ("plain",) * 7 + KINDS[1:]
SIZES = ((200, 15), (300, 40), (800, 10), (800, 20), (2000, 20))  # episodes, and steps
RISK = np.array([0.5, -0.5])  # of the first covariates; the others are useless
STRAIGHT, SATURATING, SKEWED = range(3)  # how a sensor shows its reading


class Zoo(Simulator):
    """A few hidden numbers drift, and noisy sensors show them. `number` draws all else, and the task.

    The state holds the hidden numbers, then the covariates.
    """

    def __init__(self, number: int) -> None:
        require_count("env.number", number, 0)
        self.design = rng = np.random.default_rng([7, number])
        self.hidden, self.n_actions = self._pick(1, 1, 2, 2, 3), self._pick(2, 2, 3, 4)
        self.sensors = self.hidden + self._pick(0, 1, 3, 10)
        self.useless, self.covariates = self._pick(0, 0, 0, 8), self._pick(0, 0, 2, 8)
        self.style, self.curve = self._pick("constant", "uniform", "soft", "soft", "greedy"), self._pick(0, 0.5, 1)
        self.gamma, self.ending = self._pick(0.8, 0.9, 0.9, 0.95), self._pick(0, 0.02, 0.06)
        self.reward_noise, (self.episodes, self.steps) = self._pick(0.1, 0.5, 1.5), self._pick(*SIZES)
        self.persistence, self.noise = rng.uniform(0.65, 0.9, self.hidden), rng.uniform(0.3, 0.9)
        self.loadings = rng.normal(size=(self.hidden, self.sensors))
        self.loadings /= np.linalg.norm(self.loadings, axis=0)
        self.loadings[:, : self.hidden] = np.linalg.qr(rng.normal(size=(self.hidden,) * 2)).Q
        self.links = np.array([self._pick(STRAIGHT, STRAIGHT, SATURATING, SKEWED) for _ in range(self.sensors)])
        self.push = self._contrasts(rng.uniform(0.1, 0.6)) * (1 - self.persistence)
        self.taste = self._contrasts(rng.uniform(0.6, 1.5))
        self.slopes = rng.normal(size=self.hidden) / self.hidden**0.5 + self._contrasts(rng.uniform(0, 1))
        self.pay = rng.normal(2, 0.4, self.n_actions)
        self.waves = rng.normal(size=(self.hidden, 3)) / self.hidden**0.5
        self.phases, self.rule = rng.uniform(0, 6.3, (self.n_actions, 3)), self._contrasts(0.5)
        self.favourite = int(rng.integers(self.n_actions))
        self.observation_space = Box(-np.inf, np.inf, (self.sensors + self.useless + self.covariates,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        traits = rng.normal(size=(count, self.covariates))
        traits[:, 1::2] = traits[:, 1::2] > 0.5
        return np.hstack([self._first_condition(count, rng), traits])

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        readings = rng.normal(state[:, : self.hidden] @ self.loadings, self.noise)
        shown = np.choose(self.links, [readings, np.tanh(readings / 2), np.exp(readings / 2)])
        return np.hstack([shown, rng.normal(size=(len(state), self.useless)), state[:, self.hidden :]])

    def logged_policy(self, state: Array, t: int) -> Array:
        preference = state[:, : self.hidden] @ self.taste.T
        preference[:, self.favourite] += self._risk(state)
        return 0.2 / self.n_actions + 0.8 * softmax(preference, axis=1)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        condition, shares = state[:, : self.hidden], self._shares(action)
        waves = np.sin(condition @ self.waves + shares @ self.phases).sum(1)
        mean = shares @ self.pay + (condition * (shares @ self.slopes)).sum(1) + self.curve * waves + self._risk(state)
        ended = rng.random(len(state)) < self.ending * (1 + np.tanh(condition[:, 0] / 2))
        following = self._next_condition(self.persistence * condition + shares @ self.push, rng)
        return Outcome(np.hstack([following, state[:, self.hidden :]]), rng.normal(mean, self.reward_noise), ended)

    def own_target(self, with_staff: bool = False) -> Policy:
        """`with_staff` leans toward their choice, or shifts their dose."""
        if with_staff:
            weight = float(self.style not in ("constant", "uniform"))  # of the observation
            return Function(
                lambda seen, staff: weight * self._preferences(seen) + 2 * self._shares(staff),
                temperature=1,
                reads_action=True,
            )
        if self.style in ("constant", "uniform"):
            return Constant(self.favourite if self.style == "constant" else None)
        return Function(self._preferences, temperature=1 if self.style == "soft" else 0)

    def _preferences(self, seen: Array) -> Array:
        shown = seen[:, : self.sensors]
        with np.errstate(all="ignore"):  # each link is undone on all sensors, and kept on its own
            readings = np.choose(self.links, [shown, 2 * np.arctanh(shown), 2 * np.log(shown)])
        return readings @ np.linalg.pinv(self.loadings) @ self.rule.T + 0.5 * np.eye(self.n_actions)[self.favourite]

    def _first_condition(self, count: int, rng: Generator) -> Array:
        return rng.normal(size=(count, self.hidden))

    def _next_condition(self, expected: Array, rng: Generator) -> Array:
        return rng.normal(expected, np.sqrt(1 - self.persistence**2))

    def _shares(self, action: Array) -> Array:
        """[episodes, actions]: how much of each action's effects a choice has."""
        return np.eye(self.n_actions)[action]

    def _risk(self, state: Array) -> Array:
        return state[:, self.hidden : self.hidden + len(RISK)] @ RISK[: self.covariates]

    def _pick(self, *choices: Any) -> Any:
        return choices[self.design.integers(len(choices))]

    def _contrasts(self, size: float) -> Array:
        """[actions, hidden], centred over the actions."""
        effects = self.design.normal(size=(self.n_actions, self.hidden))
        effects -= effects.mean(0)
        return size * effects / np.sqrt((effects**2).sum(1).mean())


class StateZoo(Zoo):
    """The hidden numbers take one of a few values, which the same sensors show."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        places = self.design.normal(size=(self.hidden + self._pick(1, 2, 3), self.hidden))
        self.places = np.linalg.qr(places - places.mean(0)).Q * len(places) ** 0.5

    def _first_condition(self, count: int, rng: Generator) -> Array:
        return self.places[rng.integers(len(self.places), size=count)]

    def _next_condition(self, expected: Array, rng: Generator) -> Array:
        distances = ((expected[:, None] - self.places) ** 2).sum(2)
        return self.places[draw(softmax(-1.5 * distances / self.hidden**0.5, axis=1), rng)]


class DoseZoo(Zoo, DoseSimulator):
    """A dose from about −2 to 2 blends the effects of the first two actions."""

    def logged_dose(self, state: Array, t: int, rng: Generator) -> Array:
        leaning = state[:, : self.hidden] @ (self.taste[1] - self.taste[0])
        return rng.normal(np.tanh(0.4 * (leaning + self._risk(state))), 1.0)

    def own_target(self, with_staff: bool = False) -> Policy:
        if with_staff:
            return Shift(0.4)
        if self.style in ("constant", "uniform"):
            return Constant(0.5, spread=0.7)
        return Function(lambda seen: 0.5 * np.tanh(np.diff(self._preferences(seen)[:, :2])[:, 0]), spread=0.7)

    def _shares(self, action: Array) -> Array:
        second = 0.5 + np.tanh(action / 2)
        return np.column_stack([1 - second, second, np.zeros((len(action), self.n_actions - 2))])


class HorizonZoo(Zoo):
    """A few undiscounted steps after one of burn-in, whose rewards change with the step."""

    warm_up = 1

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.steps = self.horizon = self._pick(2, 4, 8, 16)
        self.gamma, self.episodes = 1.0, 2 * self.episodes
        self.trend = self._pick(0, 0.1) * self.design.normal(size=self.n_actions)

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        outcome = super().advance(state, action, t, rng)
        return outcome._replace(reward=outcome.reward + t * self.trend[action])


def zoo(number: int = 0, kind: str | None = None) -> Zoo:
    """A random process, with its own target, `gamma`, `episodes` and `steps`.

    `kind` is plain, states, doses or horizon. By default, a `number` that ends in 7 gives states, 8 doses and 9 a
    horizon; the others are plain.

    The same `number` always gives the same process.
    """
    require_count("env.number", number, 0)
    require_choice("env.kind", kind, (None, *KINDS))
    return dict(zip(KINDS, (Zoo, StateZoo, DoseZoo, HorizonZoo), strict=True))[kind or KIND_BY_LAST_DIGIT[number % 10]](
        number
    )
