"""Hiding part of a state, also as a Gymnasium wrapper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.random import Generator

from poml.data.episodes import Array
from poml.errors import require, require_positive
from poml.policies.functions import boltzmann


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
    """Shows a noisy or masked observation, and moves the true one to `info["state"]`.

    Args:
        env: Any Gymnasium environment.
        noise: The standard deviation of the Gaussian noise that is added to each coordinate.
        mask: The indices of the coordinates that are hidden.
    """

    def __init__(self, env: gym.Env[Any, Any], noise: float = 0.0, mask: Sequence[int] = ()) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, noise=noise, mask=mask)
        super().__init__(env)
        self.blur, self.rng = Blur(noise, mask), np.random.default_rng()
        self.observation_space = flat_space(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.rng = np.random.default_rng([seed, 1])  # apart from the stream of the environment inside
        return self._hide(*self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        state, reward, terminated, truncated, info = self.env.step(action)
        observation, info = self._hide(state, info)
        return observation, reward, terminated, truncated, info

    def _hide(self, state: Any, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        flat = flatten(self.env, state)
        return self.blur(flat, self.rng), {**info, "state": flat}


def softmax_policy(network: torch.nn.Module, temperature: float) -> Callable[[Array], Array]:
    require_positive("env.temperature", temperature, or_zero=True)
    return lambda state: boltzmann(network(torch.from_numpy(state).float()).double().numpy(), temperature)


def flatten(env: gym.Env[Any, Any], observation: Any) -> Array:
    return np.asarray(gym.spaces.flatten(env.observation_space, observation), float)


def flat_space(env: gym.Env[Any, Any]) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (gym.spaces.flatdim(env.observation_space),), np.float64)
