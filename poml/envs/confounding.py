"""Hiding part of a state: as Gymnasium wrappers, and around any Gymnasium environment with discrete actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from numpy.random import Generator
from scipy import sparse

from poml.data.embeddings import MANY
from poml.data.episodes import Array
from poml.envs.simulator import Outcome, Simulator
from poml.errors import PomlError, require, require_positive
from poml.policies.functions import boltzmann
from poml.policies.q_network import load_q_network


@dataclass(frozen=True)
class Blur:
    """O = S · (1 + N(0, noise²)) in each coordinate, with the coordinates in `mask` set to 0."""

    noise: float = 0.0
    mask: Sequence[int] = ()

    def __post_init__(self) -> None:
        require_positive("env.noise", self.noise, or_zero=True)

    def __call__(self, state: Array, rng: Generator) -> Array:
        size = state.shape[-1]
        require(all(0 <= at < size for at in self.mask), f"env.mask is {self.mask}; give positions below {size}.")
        seen = state * (1 + self.noise * rng.normal(size=state.shape))
        seen[..., list(self.mask)] = 0
        return seen


class Confounded(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Shows a noisy or masked observation, and moves the true one to `info["state"]`."""

    def __init__(self, env: gym.Env[Any, Any], noise: float = 0.0, mask: Sequence[int] = ()) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, noise=noise, mask=mask)
        super().__init__(env)
        self.blur, self.rng = Blur(noise, mask), np.random.default_rng()
        self.observation_space = _flat_space(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.rng = np.random.default_rng([seed, 1])  # apart from the stream of the environment inside
        return self._hide(*self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        state, reward, terminated, truncated, info = self.env.step(action)
        observation, info = self._hide(state, info)
        return observation, reward, terminated, truncated, info

    def _hide(self, state: Any, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        flat = _flatten(self.env, state)
        return self.blur(flat, self.rng), {**info, "state": flat}


class GymSimulator(Simulator):
    """Any Gymnasium environment, confounded by a logged policy that reads its true observation.

    A state's last column is the number of the copy that it lives in.
    """

    def __init__(self, id: str, blur: Blur, logged: Callable[[Array], Array] | None = None) -> None:
        try:
            self.copies = [gym.make(id)]
        except gym.error.Error as error:
            raise PomlError(f"env.id={id} cannot be made: {error}") from error
        space = self.copies[0].action_space
        if not isinstance(space, gym.spaces.Discrete):
            raise PomlError(f"{id} has the action space {space}; poml needs discrete actions.")
        self.id, self.blur, self.logged, self.first_action = id, blur, logged, int(space.start)
        self.n_actions, self.observation_space = int(space.n), _flat_space(self.copies[0])
        seen = self.copies[0].observation_space
        self.states = int(seen.n) if isinstance(seen, gym.spaces.Discrete) else 0

    @property
    def actions(self) -> tuple[str, ...]:
        return tuple(str(self.first_action + at) for at in range(self.n_actions))

    def start(self, count: int, rng: Generator) -> Array:
        self.copies += [gym.make(self.id) for _ in range(count - len(self.copies))]
        seeds = rng.integers(2**62, size=count).tolist()
        states = [_flatten(env, env.reset(seed=seed)[0]) for env, seed in zip(self.copies, seeds, strict=False)]
        return np.column_stack([states, np.arange(count)])

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        envs = [self.copies[int(slot)] for slot in state[:, -1]]
        steps = [env.step(int(a) + self.first_action) for env, a in zip(envs, action, strict=True)]
        states = [_flatten(env, step[0]) for env, step in zip(envs, steps, strict=True)]
        reward, terminated, truncated = (np.array([step[at] for step in steps]) for at in (1, 2, 3))
        return Outcome(np.column_stack([states, state[:, -1]]), reward.astype(float), terminated, truncated)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return self.blur(self.visible_state(state), rng)

    def stored(self, seen: Array) -> Array:
        """Of many states, each row marks one. So its place and its value are all that is kept."""
        return np.column_stack([np.abs(seen).argmax(1), seen.sum(1)]) if self.states > MANY else seen

    def restored(self, state: Array) -> Array:
        return np.eye(self.states)[state[:, 0].astype(int)] if self.states > MANY else state

    def frames(self, seen: Array) -> dict[str, Any]:
        if self.states <= MANY or seen.shape[1] == self.states:
            return super().frames(seen)
        marks = sparse.csc_matrix(
            (seen[:, 1], (np.arange(len(seen)), seen[:, 0].astype(int))), (len(seen), self.states)
        )
        columns = (pd.arrays.SparseArray(marks[:, [at]].toarray()[:, 0], fill_value=0.0) for at in range(self.states))
        frame = pd.DataFrame({f"obs_{at}": column for at, column in enumerate(columns)})
        frame.attrs["one_category"] = True
        return {"observations": frame}

    def visible_state(self, state: Array) -> Array:
        return state[:, :-1]

    def logged_policy(self, state: Array, t: int) -> Array:
        if self.logged is None:
            return np.full((len(state), self.n_actions), 1 / self.n_actions)
        return self.logged(self.visible_state(state))


def gymnasium_env(
    id: str, noise: float = 0.0, mask: Sequence[int] = (), weights: str | None = None, temperature: float = 1.0
) -> GymSimulator:
    """The logged policy is a softmax of the Q-network in `weights`. With none it is uniform, and confounds nothing."""
    return GymSimulator(
        id, Blur(noise, mask), softmax_policy(load_q_network(weights), temperature) if weights else None
    )


def softmax_policy(network: torch.nn.Module, temperature: float) -> Callable[[Array], Array]:
    require_positive("env.temperature", temperature, or_zero=True)
    return lambda state: boltzmann(network(torch.from_numpy(state).float()).double().numpy(), temperature)


def _flatten(env: gym.Env[Any, Any], observation: Any) -> Array:
    return np.asarray(gym.spaces.flatten(env.observation_space, observation), float)


def _flat_space(env: gym.Env[Any, Any]) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (gym.spaces.flatdim(env.observation_space),), np.float64)
