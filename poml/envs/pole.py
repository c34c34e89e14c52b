"""CartPole with a shaped reward and a hidden state."""

from collections.abc import Callable, Sequence
from pathlib import Path

import gymnasium as gym
import numpy as np
from numpy.random import Generator

from poml.data.episodes import Array
from poml.envs.confounding import Blur, softmax_policy
from poml.envs.simulator import Outcome, Simulator
from poml.policies.q_network import load_q_network

Q_NETWORKS = Path(__file__).with_name("cartpole_q_networks.safetensors")
LIMITS = np.array([2.4, np.radians(12)])  # of the cart's position and the pole's angle
GRAVITY, POLE_MASS, TOTAL_MASS, HALF_LENGTH, FORCE, TICK = 9.8, 0.1, 1.1, 0.5, 10.0, 0.02


class CartPole(Simulator):
    """Gymnasium's dynamics on arrays of any length; its own vector version cannot drop finished episodes."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    max_steps = 1000

    def __init__(self, blur: Blur, logged: Callable[[Array], Array], jitter: float = 0.001) -> None:
        self.blur, self.logged, self.jitter = blur, logged, jitter

    def start(self, count: int, rng: Generator) -> Array:
        return rng.uniform(-0.05, 0.05, (count, 4))

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        _, speed, angle, spin = state.T
        sin, cos = np.sin(angle), np.cos(angle)
        push = (FORCE * (2 * action - 1) + POLE_MASS * HALF_LENGTH * spin**2 * sin) / TOTAL_MASS
        turn = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / TOTAL_MASS))
        rates = np.stack([speed, push - POLE_MASS * HALF_LENGTH * turn * cos / TOTAL_MASS, spin, turn], 1)
        state = state + TICK * rates + self.jitter * rng.normal(size=state.shape)
        off_centre = np.abs(state[:, ::2]) / LIMITS
        fallen = (off_centre > 1).any(1)
        return Outcome(state, np.where(fallen, 0, (2 - off_centre).prod(1) - 1), fallen)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        return self.blur(state, rng)

    def logged_policy(self, state: Array, t: int) -> Array:
        return self.logged(state)


def cartpole(
    noise: float = 0.0, mask: Sequence[int] = (), weights: str | Path | None = None, temperature: float = 12.0
) -> CartPole:
    """CartPole with a noisy or masked observation, and a logged policy that sees the true state.

    That policy is a softmax of the Q-network named `state` in the file `weights`, by default the one that poml ships.
    `temperature` divides the Q-values. `noise` and `mask` blur the state, as in `Confounded`.
    """
    return CartPole(Blur(noise, mask), softmax_policy(load_q_network(weights or Q_NETWORKS, "state"), temperature))
