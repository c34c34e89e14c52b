"""NumPy arrays and Minari data sets, which join the table's path and get its checks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from poml.data.episodes import Array, Episodes
from poml.data.media import as_cells, is_image_shape
from poml.data.readers.table import read_table
from poml.errors import PomlError, require


def from_arrays(
    *,
    observations: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    episodes: ArrayLike | None = None,
    steps: ArrayLike | None = None,
    terminated: ArrayLike | None = None,
    truncated: ArrayLike | None = None,
    next_observations: ArrayLike | None = None,
    proxies: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    probabilities: Mapping[Any, ArrayLike] | ArrayLike | None = None,
    **options: Any,
) -> Episodes:
    """One entry a step in each array; columns become obs_0, proxy_0, cov_0 and so on. Images become obs_image.

    `probabilities` are the target's: by action label, or a matrix for the actions 0, 1, …. With no `episodes`,
    the flags `terminated` and `truncated` end them, as in D4RL, d3rlpy and replay buffers.

    Args:
        observations: [steps, …]. Images keep their shape.
        actions: [steps] labels or doses, or [steps, columns].
        rewards: [steps].
        episodes: [steps]: each step's episode.
        steps: [steps]: its place in that episode.
        terminated: [steps]: whether the step ends its episode.
        truncated: [steps]: whether the record stops there, while the episode goes on.
        next_observations: Shaped like `observations`. With them, the last step of a record is used too.
        proxies: [steps, d].
        covariates: [steps, d].
        probabilities: [steps, actions], or [steps] by label.
        **options: For `read_table`.
    """
    single = {"episode": episodes, "step": steps, "action": actions, "reward": rewards, "terminated": terminated}
    single["truncated"] = truncated
    columns = {name: np.asarray(values) for name, values in single.items() if values is not None}
    columns = {name: values[:, 0] if values.shape[1:] == (1,) else values for name, values in columns.items()}
    if columns["action"].ndim == 2:
        parts = _columns("action", columns.pop("action"))
        columns, options = columns | parts, {"action": list(parts)} | options
    blocks = {"obs": observations, "next_obs": next_observations, "proxy": proxies, "cov": covariates}
    for prefix, block in (blocks | {"prob": probabilities}).items():
        if block is not None:
            columns |= _columns(prefix, block)
    for name, values in columns.items():
        require(
            values.shape == (len(columns["reward"]),),
            f"`{name}` has shape {values.shape}, but there are {len(columns['reward'])} rewards. Give one entry a "
            "step.",
        )
    for role in ("cluster", "weight"):
        if not isinstance(options.get(role), str | None):
            require(
                len(options[role]) == len(columns["reward"]), f"Give `{role}` one entry a step, as the rewards have."
            )
            columns[role], options[role] = np.asarray(options[role]), role
    named = {"step": None if steps is None else "step", "truncated": None if truncated is None else "truncated"}
    return read_table(pd.DataFrame(columns), **named | options)


def read_minari(dataset: Any, **options: Any) -> Episodes:
    """A local Minari data set: the object, its id, or its folder. Nothing is downloaded.

    `dataset` is any of those, and `options` are for `read_table`.
    """
    dataset = _open(dataset) if isinstance(dataset, str | Path) else dataset
    space = dataset.action_space
    is_dose = isinstance(space, gym.spaces.Box) and gym.spaces.flatdim(space) == 1
    require(
        is_dose or isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete),
        f"The Minari data set has the action space {space}; poml needs discrete actions, or one continuous number.",
    )
    names = (
        [f"action_{at}" for at in range(space.nvec.size)] if isinstance(space, gym.spaces.MultiDiscrete) else ["action"]
    )
    options = {"action": names, "action_kind": "continuous" if is_dose else "discrete"} | options
    parts: list[dict[str, Array]] = []
    for episode in dataset.iterate_episodes():
        length = len(episode.rewards)
        taken = np.reshape(episode.actions, (length, -1)).T
        parts.append(
            {
                "episode": np.full(length + 1, episode.id),
                "step": np.arange(length + 1),
                **{name: np.append(column, np.nan) for name, column in zip(names, taken, strict=True)},
                "reward": np.append(episode.rewards, np.nan),
                "terminated": np.append(episode.terminations, False),
                **_columns("obs", _with_flat_boards(episode.observations, dataset.observation_space)),
            }
        )
    require(parts, "The Minari data set is empty.")
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    require(
        len(table) - len(parts) == dataset.total_steps,
        f"The Minari data set lists {dataset.total_steps} steps but yields {len(table) - len(parts)}: its Arrow "
        "formats shorten episodes past 32,767 steps. Store it as HDF5.",
    )
    options["categorical"] = options.get("categorical") or _discrete_columns("obs", dataset.observation_space)
    return read_table(table, **options)


def _with_flat_boards(observations: Any, space: gym.Space[Any]) -> Any:
    """The cells of a MultiDiscrete space are categories, even where it has the shape of an image."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _with_flat_boards(part, space[key]) for key, part in observations.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_with_flat_boards(part, own) for part, own in zip(observations, space, strict=True))
    if isinstance(space, gym.spaces.MultiDiscrete):
        return np.reshape(observations, (len(observations), -1))
    return observations


def _discrete_columns(prefix: str, space: gym.Space[Any], nested: bool = False) -> list[str]:
    """As `_columns` names them."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        parts = space.items() if isinstance(space, gym.spaces.Dict) else enumerate(space)
        return [name for key, part in parts for name in _discrete_columns(f"{prefix}_{key}", part, True)]
    if isinstance(space, gym.spaces.MultiDiscrete):
        return [f"{prefix}_{at}" for at in range(space.nvec.size)]
    return [prefix if nested else f"{prefix}_0"] * isinstance(space, gym.spaces.Discrete)


def _open(name: str | Path) -> Any:
    try:
        import minari
    except ImportError as error:
        raise PomlError("Reading Minari data needs the extra: install poml-ope[minari].") from error
    folder = Path(name).expanduser()
    try:
        if folder.is_dir():
            return minari.MinariDataset(folder / "data" if (folder / "data").is_dir() else folder)
        return minari.load_dataset(str(name), download=False)
    except (OSError, ValueError) as error:
        raise PomlError(f"No local Minari data set {name}. Give its id or its folder. ({error})") from error


def _columns(prefix: str, block: Any) -> dict[str, Array]:
    """Nested mappings and tuples of arrays, flattened to named columns."""
    if isinstance(block, Mapping | tuple):
        columns: dict[str, Array] = {}
        for key, part in block.items() if isinstance(block, Mapping) else enumerate(block):
            flat = not isinstance(part, Mapping | tuple) and np.ndim(part) == 1
            columns |= {f"{prefix}_{key}": np.asarray(part)} if flat else _columns(f"{prefix}_{key}", part)
        return columns
    matrix = np.asarray(block)
    require(matrix.size, f"The array for {prefix}_ columns is empty. Give one entry a step.")
    if is_image_shape(matrix.shape[1:]):
        return {f"{prefix}_image": as_cells(matrix)}
    return {f"{prefix}_{at}": column for at, column in enumerate(matrix.reshape(len(matrix), -1).T)}
