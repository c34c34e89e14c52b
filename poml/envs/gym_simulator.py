"""Any Gymnasium environment with discrete actions, as a simulator."""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import sparse

from poml.data.embeddings import MANY
from poml.data.episodes import Array
from poml.data.media import is_image_shape
from poml.envs.confounding import Blur, flat_space, flatten, softmax_policy
from poml.envs.simulator import HiddenStateEnv, Outcome, Simulator, asks_for_the_observation
from poml.errors import PomlError, blaming, require, require_count, suggestion
from poml.policies.q_network import load_q_network

USUAL_NOISE = 0.1  # on an environment that hides nothing by itself
NARROW_SEEDS = 2**31  # what a C int holds, and so `RandomState` too
UNCONFOUNDED = "The logged actions are uniform, so nothing is confounded. Set env.logged or env.weights."


class OwnTruncation(gym.Wrapper[Any, Any, Any, Any]):
    """Sits below any `TimeLimit`, and tells of a truncation by the environment itself."""

    KEY = "poml_own_truncation"

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {**info, self.KEY: truncated}


class GymSimulator(Simulator):
    """The hidden state is `info["state"]` where there is one, and else the observation before it is blurred.

    A state's last column is the number of the copy that it lives in.
    """

    def __init__(
        self,
        id: str,
        noise: float | None,
        mask: Sequence[int],
        logged: Callable[..., Array] | None,
        arguments: Mapping[str, Any],
        pixels: int | None,
    ) -> None:
        self.id, self.pixels, self.logged = id, pixels, logged
        self.arguments = {**arguments, **({"render_mode": "rgb_array"} if pixels else {})}
        self.copies, self.shown = [env := self._new()], dict[int, Any]()
        if not isinstance(env.action_space, gym.spaces.Discrete):
            raise PomlError(f"{id} has the action space {env.action_space}; poml needs discrete actions.")
        self.n_actions, self.first_action = int(env.action_space.n), int(env.action_space.start)
        seen, info = env.observation_space, env.reset(seed=0)[1]
        self.hides, self.needs_narrow_seeds = "state" in info, False
        self.state_size = len(self._numbers(info["state"])) if self.hides else None
        if not (pixels and self.hides):
            self._require_flat(seen)
        self.is_image = bool(pixels) or is_image_shape(seen.shape or ())
        self.states = int(seen.n) if isinstance(seen, gym.spaces.Discrete) and not (self.hides or pixels) else 0
        self.blur = Blur(USUAL_NOISE * (not self.hides and not self.is_image) if noise is None else noise, mask)
        self.observation_space = (
            gym.spaces.Box(0, 255, (2, pixels, pixels), np.uint8)
            if pixels
            else seen
            if self.is_image
            else flat_space(env)
        )
        self.notes = () if logged else (UNCONFOUNDED,)

    @property
    def actions(self) -> tuple[str, ...]:
        return tuple(str(self.first_action + at) for at in range(self.n_actions))

    def start(self, count: int, rng: Generator) -> Array:
        self.copies += [self._another() for _ in range(count - len(self.copies))]
        seeds, self.frames_before = rng.integers(2**62, size=count).tolist(), dict[int, Array]()
        self.past_limit, self.stopped = np.zeros(count, bool), np.zeros(count, bool)
        return np.array([self._state(slot, *self._reset(slot, seed)) for slot, seed in enumerate(seeds)])

    def advance(self, state: Array, action: Array, t: int, rng: Generator) -> Outcome:
        slots = state[:, -1].astype(int)
        steps = [self._step(slot, int(a) + self.first_action) for slot, a in zip(slots, action, strict=True)]
        states = [self._state(slot, step[0], step[4]) for slot, step in zip(slots, steps, strict=True)]
        reward, terminated, truncated = (np.array([step[at] for step in steps]) for at in (1, 2, 3))
        return Outcome(np.array(states), reward.astype(float), terminated, truncated)

    def observe(self, state: Array, t: int, rng: Generator) -> Array:
        slots = state[:, -1].astype(int)
        if self.pixels:
            return np.array([self._drawn(slot, self.pixels) for slot in slots])
        if self.is_image:
            images = np.array([self.shown[slot] for slot in slots])
            return self.blur(images, rng).astype(np.float32) if self.blur != Blur() else images
        return self.blur(np.array([flatten(self.copies[slot], self.shown[slot]) for slot in slots]), rng)

    def exhausted(self, state: Array) -> Array:
        """After its own truncation, an environment must be reset. A `TimeLimit` around it only counts the steps."""
        return self.stopped[state[:, -1].astype(int)]

    def release(self) -> None:
        while len(self.copies) > 1:
            self.copies.pop().close()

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

    def logged_policy(self, state: Array, t: int, observation: Array | None = None) -> Array:
        if self.logged is None:
            return np.full((len(state), self.n_actions), 1 / self.n_actions)
        asked = {"observation": observation} if asks_for_the_observation(self.logged) else {}
        with blaming("logged policy"):
            found = np.asarray(self.logged(self.visible_state(state), **asked), float)
        if found.shape == (len(state),):
            found = 1.0 * (found[:, None] == np.arange(self.n_actions) + self.first_action)
        require(
            found.shape == (len(state), self.n_actions) and np.allclose(found.sum(1), 1, atol=1e-4),
            f"env.logged gave shape {found.shape}. It gets the states [episodes, d] of all episodes at once, and must "
            f"return their actions, or probabilities [episodes, {self.n_actions}] that sum to 1.",
        )
        return found

    def _new(self) -> gym.Env[Any, Any]:
        try:
            env = gym.make(self.id, **self.arguments)
        except (gym.error.Error, ImportError, TypeError) as error:
            raise PomlError(f"env.id={self.id} cannot be made: {error}") from error
        layer = env = _without_autoreset(env)
        innermost_limit = None
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.TimeLimit):
                innermost_limit = layer
            layer = layer.env
        if innermost_limit is not None:
            innermost_limit.env = OwnTruncation(innermost_limit.env)
        return env

    def _another(self) -> gym.Env[Any, Any]:
        """A further copy. Gymnasium's toy-text ones share their table of transitions, which is large in Taxi."""
        env = self._new()
        new, first = env.unwrapped, self.copies[0].unwrapped
        is_toy_text = type(new).__module__.startswith("gymnasium.envs.toy_text")
        if is_toy_text and hasattr(new, "P") and getattr(first, "P", None) == new.P:
            new.P = first.P  # type: ignore[attr-defined]
        return env

    def _require_flat(self, space: gym.Space[Any]) -> None:
        try:
            gym.spaces.flatdim(space)
        except (ValueError, NotImplementedError) as error:
            raise PomlError(
                f"{self.id} has the observation space {space}, which has no fixed size. Wrap it in one that has."
            ) from error

    def _reset(self, slot: int, seed: int) -> tuple[Any, dict[str, Any]]:
        if not self.needs_narrow_seeds:
            try:
                return self.copies[slot].reset(seed=seed)
            except Exception:  # each older generator refuses a wide seed in its own way; any other error comes again
                self.needs_narrow_seeds = True
                self.copies[slot].close()
                self.copies[slot] = self._new()  # a failed reset leaves it half made
        return self.copies[slot].reset(seed=seed % NARROW_SEEDS)

    def _step(self, slot: int, action: int) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        env = self.copies[slot]
        try:
            observation, reward, terminated, truncated, info = env.step(action)
        except Exception as error:
            if not self.past_limit[slot]:
                raise
            raise PomlError(
                f"{self.id} fails beyond its time limit ({error!r}), where a true value needs it to go on. Set a "
                "horizon within that limit."
            ) from error
        self.past_limit[slot] = truncated
        if not isinstance(env.unwrapped, HiddenStateEnv):  # which can always go on
            self.stopped[slot] = info.get(OwnTruncation.KEY, truncated)
        return observation, reward, terminated, truncated, info

    def _state(self, slot: int, observation: Any, info: dict[str, Any]) -> Array:
        self.shown[slot] = np.copy(observation) if isinstance(observation, np.ndarray) else observation
        if not self.hides:
            return np.append(flatten(self.copies[slot], observation), slot)
        require("state" in info, f"{self.id} gives info['state'] at a reset. Give it at each step too.")
        state = self._numbers(info["state"])
        require(
            len(state) == self.state_size,
            f"The info['state'] of {self.id} had {self.state_size} numbers, and now {len(state)}. Give it one size.",
        )
        return np.append(state, slot)

    def _numbers(self, state: Any) -> Array:
        """A hidden state as a vector. The parts of a dict come in the order of their sorted keys."""
        if isinstance(state, Mapping):
            state = [state[key] for key in sorted(state)]
        if isinstance(state, tuple | list):
            return np.concatenate([np.empty(0), *map(self._numbers, state)])
        try:
            return np.asarray(state, float).ravel()
        except (TypeError, ValueError) as error:
            raise PomlError(
                f"The info['state'] of {self.id} holds {state!r:.60}. Give numbers, or dicts and tuples of them."
            ) from error

    def _drawn(self, slot: int, side: int) -> Array:
        """The frame before and the present one, in grey, as one frame shows no movement."""
        from PIL import Image

        os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
        no_frames = f"{self.id} draws no frames in the render mode rgb_array. Give it that, or leave env.pixels out."
        try:
            rendered: Any = self.copies[slot].render()
        except gym.error.DependencyNotInstalled as error:
            raise PomlError(f"{self.id} cannot draw its frames: {error}") from error
        except (NotImplementedError, AssertionError) as error:  # the second is from Gymnasium's check of the modes
            raise PomlError(no_frames) from error
        require(np.ndim(rendered) in (2, 3), no_frames)
        picture = Image.fromarray(np.ascontiguousarray(rendered))
        frame = np.asarray(
            picture.reduce(math.ceil(min(picture.size) / side / 4))
            .convert("L")
            .resize((side, side), Image.Resampling.BOX)
        )
        before, self.frames_before[slot] = self.frames_before.get(slot, frame), frame
        return np.stack([before, frame])


def _without_autoreset(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """That wrapper would begin a new episode where a true value steps on past a time limit."""
    if isinstance(env, gym.wrappers.Autoreset):
        return _without_autoreset(env.env)
    if isinstance(env, gym.Wrapper):
        env.env = _without_autoreset(env.env)
    return env


def gymnasium_env(
    id: str,
    noise: float | None = 0.0,
    mask: Sequence[int] = (),
    weights: str | None = None,
    temperature: float = 1.0,
    logged: str | Callable[..., Array] | None = None,
    arguments: Mapping[str, Any] | None = None,
    pixels: int | None = None,
    logged_arguments: Mapping[str, Any] | None = None,
    **more: Any,
) -> GymSimulator:
    """A simulator of the environment `id`, made with `arguments` and with any others that are given.

    `logged` maps hidden states [episodes, d] to actions or probabilities, and may be named as module:name. It also
    gets `logged_arguments`, and the observations if it has an argument named `observation`. Without it the logged
    policy is a softmax of the Q-network in `weights`, or else uniform.

    With `pixels`, the observation is the last two rendered frames, at that many pixels a side. `noise=None` adds noise
    of 0.1 to the observation, or none if the environment hides its own state or shows images.
    """
    require(not (logged and weights), "There is one logged policy. Set env.logged or env.weights.")
    if pixels is not None:
        require_count("env.pixels", pixels, 8)
    try:
        policy = resolve_name(logged) if isinstance(logged, str) else logged
    except (ImportError, AttributeError, ValueError) as error:
        raise PomlError(f"env.logged={logged} cannot be imported ({error}). Give it as module:name.") from error
    if logged_arguments:
        policy = _with_arguments(policy, logged_arguments)
    policy = softmax_policy(load_q_network(weights), temperature) if weights else policy
    return GymSimulator(id, noise, mask, policy, {**(arguments or {}), **more}, pixels)


def _with_arguments(policy: Callable[..., Array] | None, arguments: Mapping[str, Any]) -> Callable[..., Array]:
    if policy is None:
        raise PomlError("env.logged_arguments are those of a logged policy. Name one with env.logged=module:name.")
    signature = inspect.signature(policy)
    names = list(signature.parameters)[1:]
    for name in arguments:
        try:
            signature.bind_partial(None, **{name: None})
        except TypeError:
            raise PomlError(
                f"env.logged takes no argument {name!r}.{suggestion(name, names)} It takes {names}."
            ) from None
    return partial(policy, **arguments)
