"""Random processes with strong confounding: the staff know a patient's stage, and the log holds a blurred reading."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from scipy.special import softmax

from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator, Task, draw
from poml.errors import require_choice, require_count
from poml.policies import Constant, Function, Policy

SHAPES = ("plain", "mirrored", "rings")
SHAPE_BY_REMAINDER = ("plain", "plain", "mirrored", "rings")
SIZES = ((1000, 15), (2000, 15), (4000, 15))  # episodes, and steps


class Stages(Simulator):
    """A patient moves between two to four stages. The later the stage, the stronger the staff's treatment.

    `number` draws the process, its target, `gamma`, `episodes` and `steps`. A reading is a point in a plane, which a
    rotation mixes with useless columns. `shape` says how the stages lie there, and by default follows the number:

    - `plain`: around a circle, so that straight lines tell them apart.
    - `mirrored`: the same, but each reading has a random sign.
    - `rings`: each stage is a ring around the origin.
    """

    def __init__(self, number: int = 0, shape: str | None = None) -> None:
        require_count("env.number", number, 0)
        require_choice("env.shape", shape, (None, *SHAPES))
        rng = np.random.default_rng([11, number])

        def pick(*choices: Any) -> Any:
            return choices[rng.integers(len(choices))]

        self.shape = shape or SHAPE_BY_REMAINDER[number % 4]
        self.stages, self.n_actions, self.useless = pick(2, 3, 3, 4), pick(2, 2, 3), pick(0, 0, 2, 6)
        self.style, self.gamma = pick("constant", "constant", "uniform", "soft"), pick(0.8, 0.85, 0.9)
        self.episodes, self.steps = pick(*SIZES)
        self.noise, self.reward_noise = rng.uniform(0.35, 0.55), pick(0.5, 1)

        severity, strength = np.linspace(0, 1, self.stages), np.linspace(0, 1, self.n_actions)
        self.staff = 0.3 / self.n_actions + 0.7 * softmax(-8 * (severity[:, None] - strength) ** 2, axis=1)
        side_effects = rng.uniform(0.2, 0.5) * strength
        self.pay = rng.normal(5 * (1 - severity[:, None]) * (1 - side_effects), 0.3)  # [stages, actions]
        self.transition = self._drawn_transitions(strength, rng)  # [stages, actions, next stages]

        columns = 2 + self.useless
        self.rotation = np.linalg.qr(rng.normal(size=(columns, columns))).Q
        self.favourite = int(rng.integers(self.n_actions))
        self.observation_space = Box(-np.inf, np.inf, (columns,), np.float64)

    def start(self, count: int, rng: Generator) -> Array:
        return rng.integers(self.stages, size=(count, 1))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        stage = state[:, 0]
        following = draw(self.transition[stage, action], rng)
        return Outcome(following[:, None], rng.normal(self.pay[stage, action], self.reward_noise))

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        stage, count = state[:, 0], len(state)
        if self.shape == "rings":
            radius = rng.normal(1 + stage, self.noise)
            points = radius[:, None] * _on_the_circle(rng.uniform(0, 2 * np.pi, count))
        else:
            sign = rng.choice([-1, 1], (count, 1)) if self.shape == "mirrored" else 1
            points = rng.normal(sign * self._centres()[stage], self.noise)
        return np.hstack([points, rng.normal(size=(count, self.useless))]) @ self.rotation

    def logged_policy(self, state: Array, t: int) -> Array:
        return self.staff[state[:, 0]]

    def visible_state(self, state: Array) -> Array:
        return np.eye(self.stages)[state[:, 0]]

    def own_target(self) -> Policy:
        """One action, all actions alike, or the reverse of the staff's rule on the stage that the reading suggests."""
        if self.style == "soft":
            return Function(self._against_the_staff)
        return Constant(self.favourite if self.style == "constant" else None)

    def exact_value(self, policy: Policy, task: Task) -> float | None:
        """The value of a constant target with no horizon: the mean of (I − γP)⁻¹ r over the stages.

        P is the transition matrix between the stages under the target, and r each stage's mean reward.
        """
        if type(policy) is not Constant or policy.memory or task.horizon or task.burn_in:
            return None
        reading = self.observe(np.zeros((1, 1), int), 0, np.random.default_rng(0))
        [shares] = self.target(policy, task, 0, reading[:, None], np.empty((1, 0)))
        chain = np.einsum("a,sat->st", shares, self.transition)
        return float(np.linalg.solve(np.eye(self.stages) - task.gamma * chain, self.pay @ shares).mean())

    def _drawn_transitions(self, strength: Array, rng: Generator) -> Array:
        """A stronger treatment makes the next stage less likely, and the one before more likely."""
        transition = np.zeros((self.stages, self.n_actions, self.stages))
        for stage, action in np.ndindex(self.stages, self.n_actions):
            worse = rng.uniform(0.1, 0.25) * (1 - 0.7 * strength[action])
            better = 0.04 + rng.uniform(0.05, 0.25) * strength[action]
            transition[stage, action, min(stage + 1, self.stages - 1)] += worse
            transition[stage, action, max(stage - 1, 0)] += better
            transition[stage, action, stage] += 1 - worse - better
        return transition

    def _centres(self) -> Array:
        """[stages, 2]: evenly spaced on a circle, or on half of one if mirrored. Neighbours are 1 apart."""
        gap = (np.pi if self.shape == "mirrored" else 2 * np.pi) / self.stages
        return _on_the_circle(gap * np.arange(self.stages)) / (2 * np.sin(gap / 2))

    def _against_the_staff(self, seen: Array) -> Array:
        points = (seen @ self.rotation.T)[:, None, :2]
        if self.shape == "rings":
            distances = np.linalg.norm(points, axis=2) - 1 - np.arange(self.stages)
        else:
            distances = np.linalg.norm(points - self._centres(), axis=2)
        if self.shape == "mirrored":
            distances = np.minimum(distances, np.linalg.norm(points + self._centres(), axis=2))
        return softmax(-2 * distances**2, axis=1) @ self.staff[::-1]


class Neglect(Stages):
    """A `Stages` process whose reading is a noisy label of the stage, and whose target never treats.

    That leads to the last stage, where the staff nearly always do. So the value hangs on few rows. `number` draws
    the process, `gamma`, `episodes` and `steps`.
    """

    def __init__(self, number: int = 0) -> None:
        super().__init__(number, "plain")
        rng = np.random.default_rng([12, number])
        self.style, self.favourite = "constant", 0
        self.accuracy = rng.uniform(0.72, 0.9)
        self.pay[-1] -= rng.uniform(0, 3)
        moves = 0.28 * np.eye(self.stages, k=1) + 0.02 * np.eye(self.stages, k=-1)
        self.transition[:, 0] = moves + np.diag(1 - moves.sum(1))
        self.observation_space = Box(0, 1, (self.stages - 1,), np.float64)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        """An indicator of each label but the first."""
        stage = state[:, 0]
        another = (stage + rng.integers(1, self.stages, len(stage))) % self.stages
        label = np.where(rng.random(len(stage)) < self.accuracy, stage, another)
        return np.eye(self.stages)[label, 1:]


def _on_the_circle(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])
