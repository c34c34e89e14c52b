"""Policies that compute their probabilities from what they see."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import softmax

from poml.data.episodes import Array, Episodes, by_index
from poml.data.media import kind_of
from poml.data.readers.cells import Column, yes_no
from poml.errors import PomlError, require, require_positive
from poml.policies.base import Policy, as_tuples, certain, require_no_spread


@dataclass(frozen=True, eq=False)
class Function(Policy):
    """A policy that is any callable or torch module of the unscaled observations and covariates of n rows.

    It returns probabilities [n, actions], chosen actions [n], or Q-values [n, actions] if `temperature` is given
    (0 is greedy). It gets a NumPy array, or a DataFrame if `frame` is set or a column is text. A scikit-learn
    method brings its own columns and labels. If it returns a pair, as Stable-Baselines3 does, the first is used.

    For an action with several columns it returns a tuple a row, [n, columns], or a tuple of columns.
    For a continuous one it returns doses [n], or their means and spreads as a pair or as [n, 2].

    A lone image column comes as [n, …] in its own shape. Beside other columns, images and text are a DataFrame's cells.
    With `reads_action`, it is called as f(seen, action), with the staff's choice [n] in the log's own labels.
    """

    function: Callable[..., Any]  # it gets the observations and covariates [n, d]
    actions: Sequence[object] | None = None  # labels of the outputs; by default the log's, sorted
    columns: Sequence[str] | None = None  # the input columns, in order; by default all
    temperature: float | None = None  # if given, the outputs are Q-values, and π = softmax(Q / temperature)
    frame: bool = False  # whether the function gets a DataFrame in place of an array
    spread: float = 0.0  # the standard deviation of a dose, where the function gives none

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperature is not None:
            require_positive("A policy's temperature", self.temperature, or_zero=True)

    @property
    def is_computed(self) -> bool:
        return True

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        if self.actions is not None:
            return None
        output, spread = self._output(log, burn_in, horizon)
        mean = np.asarray(output, float)
        require(
            mean.shape in ((len(log),), (len(log), 1), (len(log), 2)),
            f"The policy returned shape {mean.shape} for {len(log)} rows. It gets all rows at once, and must return "
            "doses [rows], or means and spreads [rows, 2]. To mix a few doses, name them with `actions`.",
        )
        mean, *own = mean.reshape(len(log), -1).T
        spread = own[0] if own else self.spread if spread is None else spread
        return mean, np.broadcast_to(np.asarray(spread, float).ravel(), len(log))

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        require_no_spread(self.spread, log)
        owner, (output, _) = getattr(self.function, "__self__", None), self._output(log, burn_in, horizon)
        parts = len(log.action_columns)
        if parts and np.shape(output) == (len(log), parts) and self.actions is None and self.temperature is None:
            return certain(as_tuples(column for _, column in pd.DataFrame(output).items()), log)
        names = self.actions
        if names is None:
            names = list(output.columns) if isinstance(output, pd.DataFrame) else getattr(owner, "classes_", None)
        labels = list(log.actions) if names is None else [log.action_label(name) for name in names]
        output = np.asarray(output)
        require(
            output.ndim in (1, 2) and len(output) == len(log),
            f"The policy returned shape {output.shape} for {len(log)} rows. It gets all rows at once, and must return "
            "probabilities [rows, actions] or actions [rows].",
        )
        output = output[:, 0] if output.shape[1:] == (1,) and len(labels) > 1 else output
        if output.ndim == 1:
            by_place = self.actions is not None or (names is None and _gives_places(self.function, output, labels))
            output = output.astype(int) if by_place and self.actions is None else output
            return certain(_chosen(output, labels, by_place), log)
        require(
            output.shape[1] == len(labels),
            f"The policy gives {output.shape[1]} outputs for the actions {labels[:20]}. Name them with `actions`.",
        )
        return pd.DataFrame(output if self.temperature is None else boltzmann(output, self.temperature), columns=labels)

    def _output(self, log: Episodes, burn_in: int, horizon: int | None) -> tuple[Any, Any]:
        """What it returns, and the second of a pair or None."""
        fitted_on = getattr(getattr(self.function, "__self__", None), "feature_names_in_", None)
        staff = [log.staff_choice()] if self.reads_action else []
        inputs = self._inputs(self.view(log, burn_in, horizon), fitted_on)
        output = self._call(inputs if inputs.ndim == 2 else self._shaped(inputs, log, *staff), *staff)
        if isinstance(output, tuple):
            output = tuple(by_index(part, len(log)) for part in output)
        output = by_index(output, len(log))
        if isinstance(output, tuple) and [np.shape(part) for part in output] == [(len(log),)] * len(log.action_columns):
            return pd.DataFrame(dict(enumerate(output))), None
        pair = output if isinstance(output, tuple) and len(output) == 2 and np.ndim(output[0]) else (output, None)
        first, second = (each.detach().cpu().numpy() if isinstance(each, torch.Tensor) else each for each in pair)
        return first, second

    def _inputs(self, view: pd.DataFrame, fitted_on: Sequence[str] | None) -> pd.DataFrame | Array:
        names = self.columns if self.columns is not None else fitted_on
        if names is not None:
            absent = [name for name in names if name not in view]
            require(
                not absent,
                f"The policy reads {absent}, but may read only {list(view)}. Give them a role. "
                "In a bandit, reads_proxy shows it the proxy. None may read both the observation and the proxy.",
            )
            view = view[list(names)]
        if self.frame or fitted_on is not None:
            return view
        if view.shape[1] == 1 and kind_of(view.iloc[:, 0]) == "image":
            return np.stack(view.iloc[:, 0].to_list())
        columns = [_numbers(column) for _, column in view.items()]
        return view if any(column is None for column in columns) else np.column_stack(columns)  # type: ignore[arg-type]

    def _shaped(self, images: Any, log: Episodes, *staff: Array) -> Array:
        """Images in their own shape, unless it takes only their pixels in a row."""
        with suppress(ValueError, IndexError, RuntimeError):
            output = self._call(images[:3], *(each[:3] for each in staff))
            shape = np.shape(output[0] if isinstance(output, tuple) else output)
            if shape[:1] == (len(images[:3]),) and shape[1:] in ((), (1,), (2,), (len(self.actions or log.actions),)):
                return images
        return images.reshape(len(images), -1).astype(float)

    def _call(self, inputs: pd.DataFrame | Array, *staff: Array) -> Any:
        module = self.function
        if not isinstance(module, torch.nn.Module):
            return module(_in_its_space(module, inputs), *staff, **_without_exploration(module))
        try:
            values = [torch.tensor(np.asarray(each, float if each.ndim < 3 else None)) for each in (inputs, *staff)]
        except (TypeError, ValueError):
            raise PomlError(
                "A torch policy reads numbers, but a column is text. Choose others with `columns`."
            ) from None
        training = module.training
        try:
            with torch.no_grad():
                like = next(module.eval().parameters(), torch.zeros(()))
                parts = [
                    module(*(part.to(like) for part in own))
                    for own in zip(*(each.split(1024) for each in values), strict=True)
                ]
            if isinstance(parts[0], tuple):
                return tuple(None if each[0] is None else _joined(each) for each in zip(*parts, strict=True))
            return _joined(parts)
        except RuntimeError as error:
            raise PomlError(
                f"The policy's network failed on {inputs.shape[1]} inputs ({error}). Choose them with `columns`."
            ) from error
        finally:
            module.train(training)


def _joined(parts: Sequence[torch.Tensor]) -> Array:
    joined = torch.cat(list(parts)).cpu()
    return (joined.double() if joined.is_floating_point() else joined).numpy()


def _in_its_space(function: Callable[..., Any], inputs: pd.DataFrame | Array) -> pd.DataFrame | Array:
    """A model of an RL library wants each row in the shape and type of its observation space."""
    space = getattr(getattr(function, "__self__", None), "observation_space", None)
    if space is None or space.shape is None or isinstance(inputs, pd.DataFrame):
        return inputs
    require(
        math.prod(inputs.shape[1:]) == math.prod(space.shape),
        f"The model reads {space}, but it would get {inputs.shape[1]} columns. Choose them with `columns`.",
    )
    return inputs.reshape(len(inputs), *space.shape).astype(space.dtype)


def _gives_places(function: Callable[..., Any], output: Array, labels: list[str]) -> bool:
    """Whether whole numbers are places among the log's actions, where those are numbers too but not 0, 1, …."""
    numbered = all(name.lstrip("-").isdigit() for name in labels) and labels != list(map(str, range(len(labels))))
    if not (numbered and output.dtype.kind in "iuf" and np.isin(output, range(len(labels))).all()):
        return False
    model = getattr(function, "__self__", function)
    space = getattr(model, "action_space", None)
    if (size := getattr(space, "n", None) or getattr(model, "action_size", None)) == len(labels):
        return True
    is_model = getattr(function, "__name__", "") == "predict" or isinstance(function, torch.nn.Module)
    are_labels = np.isin(output, list(map(int, labels))).all()
    require(
        set(labels) <= set(map(str, range(size))) if size else are_labels and not is_model,
        f"The policy returns {np.unique(output)[:10].tolist()}, which may be the log's actions {labels[:10]} or places "
        "among them. Say which action each output 0, 1, … stands for, as in Function(f, actions=[…]).",
    )
    return False


def _without_exploration(function: Callable[..., Any]) -> dict[str, bool]:
    """Stable-Baselines3's `predict` would draw random actions, and so give another policy at each call."""
    is_predict = getattr(function, "__name__", "") == "predict"
    return {"deterministic": True} if is_predict and "deterministic" in inspect.signature(function).parameters else {}


def _numbers(column: Column) -> Array | None:
    """A column as numbers, if it is numbers, numeric codes, or yes and no."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None if column.dtype == object else column.to_numpy(float)
    levels = yes_no(column.cat.categories)
    levels = (
        np.asarray(pd.to_numeric(column.cat.categories.to_numpy(), errors="coerce"), float)
        if levels is None
        else levels
    )
    return None if np.isnan(levels).any() else np.append(levels, np.nan)[column.cat.codes]


def _chosen(output: Array, labels: list[str], by_position: bool) -> Array:
    """Whole numbers are positions where `actions` is given or no label is a number."""
    if output.dtype.kind in "iub" and (by_position or not any(name.lstrip("-").isdigit() for name in labels)):
        if output.dtype.kind == "b" and {"True", "False"} & set(labels):
            return output
        if output.min() >= 0 and output.max() < len(labels):
            return np.array(labels)[output.astype(int)]
    return output.astype(int) if output.dtype.kind == "b" else output


def boltzmann(q: Array, temperature: float) -> Array:
    return np.eye(q.shape[1])[q.argmax(1)] if temperature == 0 else softmax(q / temperature, axis=1)
