"""Reads policies of format 1 into today's parts, so that they give the advice that they gave.

That format kept no reading of its log. Its rules read standardised inputs, in which a missing value or an unknown level
was the mean. A tree's barred action gave way to the first allowed one by name.
"""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd
import torch

from poml.data.conditions import Condition
from poml.data.episodes import JOINT, Array
from poml.data.readers.reading import Column, Reading
from poml.estimation.results.saved_modules import ModuleFile
from poml.learning.inputs import STAFF, Input, feature_name, means_and_scales, standardised
from poml.learning.rules import decimals_for
from poml.learning.tree import Tree
from poml.solvers.features.regression import with_ones

UNKNOWN_ROLE = "input"


@dataclass(frozen=True)
class LogisticSupport:
    """An action is supported if a logistic model of the inputs and their squares gives it the chance `least`."""

    inputs: list[Input]
    matrix: list[list[float]]  # [2·inputs + 1, actions]
    least: float

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "LogisticSupport":
        return cls([Input(**term) for term in stored["inputs"]], stored["matrix"], stored["least"])

    @property
    def columns(self) -> list[str]:
        return [term.column for term in self.inputs]

    @property
    def nowhere(self) -> list[int]:
        return [action for action, offset in enumerate(self.matrix[-1]) if offset <= -1e4]

    def __call__(self, seen: pd.DataFrame, actions: int) -> Array:
        x = standardised(self.inputs, seen)
        design = with_ones(torch.cat([x, x.clamp(-4, 4).square() / 2], 1))
        logits = design @ torch.tensor(self.matrix, dtype=torch.float32)
        return (logits.softmax(1) >= self.least).numpy()

    def lines(self, actions: list[str]) -> list[str]:
        return ["inputs are held to the log's range, and an action that the log hardly took in such rows is avoided"]


def as_format_2(stored: dict[str, Any], file: ModuleFile) -> dict[str, Any]:
    """Converts a description of format 1 into what `load_policy` reads. The `file` has the tensors."""
    inputs = [_input(term) for term in stored["inputs"]]
    actions = len(stored["actions"])
    return stored | {
        "support": _support(stored["support"], inputs, file),
        "rule": _rule(stored["rule"], inputs, actions, file),
        "reading": _reading(stored).to_dict(),
        "bars": {},
        "lottery": [0.0] * actions,
    }


def _support(stored: list[Any] | None, inputs: list[Input], file: ModuleFile) -> dict[str, Any] | list[Any]:
    if not stored:
        return []  # a `Support` that lacks nothing
    matrix, least = stored
    return {"inputs": [asdict(term) for term in inputs], "matrix": file.build(matrix).tolist(), "least": least}


def _rule(stored: dict[str, Any], inputs: list[Input], actions: int, file: ModuleFile) -> dict[str, Any]:
    if "type" not in stored:
        return {"tree": asdict(_tree(stored, inputs, actions))}
    described_inputs = [asdict(term) for term in inputs]
    if stored["type"] != "Affine":
        return {"network": stored, "inputs": described_inputs}
    # A linear rule, whose standardised coefficients become slopes in the columns' own units.
    matrix = file.build(stored["arguments"]["matrix"]).double().numpy()
    mean, scale = means_and_scales(inputs)
    slopes = matrix[:-1] / scale[:, None]
    offsets = matrix[-1] - mean @ slopes
    numbers = {"slopes": slopes.tolist(), "offsets": offsets.tolist(), "decimals": decimals_for(matrix.std())}
    return {"linear": numbers, "inputs": described_inputs}


def _input(stored: dict[str, Any]) -> Input:
    name = stored["column"] if stored["feature"] is None else feature_name(stored["column"], stored["feature"])
    numbers = {key: stored[key] for key in ("mean", "scale", "low", "high")}
    return Input(name, stored["level"], fill=stored["mean"], **numbers)


def _tree(stored: dict[str, Any], inputs: list[Input], actions: int) -> Tree:
    """Converts thresholds on standardised inputs into conditions on the columns."""
    other_actions = [action for action in range(actions) if action != stored["action"]]
    leaf = Tree((stored["action"], *other_actions))
    if stored["input"] is None:
        return leaf
    term = inputs[stored["input"]]
    above = _tree(stored["above"], inputs, actions)
    below = _tree(stored["below"], inputs, actions)
    if term.level is None:
        threshold = stored["threshold"] * term.scale + term.mean
        return leaf.split(Condition(term.column, above=threshold), yes=above, no=below)

    # An unknown level counted as the mean, which is 0 once standardised. Now it fails every condition on levels.
    unknown_went_above = stored["threshold"] < 0
    if not unknown_went_above:
        return leaf.split(Condition(term.column, levels=(term.level,)), yes=above, no=below)
    other_levels = tuple(
        other.level for other in inputs if other.column == term.column and other.level not in (None, term.level)
    )
    return leaf.split(Condition(term.column, levels=other_levels), yes=below, no=above)


def _reading(stored: dict[str, Any]) -> Reading:
    """Rebuilds as much of the log's reading as the encoders, the inputs and the actions tell."""
    columns: dict[str, Column] = {}
    for encoder, names in stored["sources"].items():
        shape = stored["shapes"][encoder]
        columns |= dict.fromkeys(names, Column(UNKNOWN_ROLE, _kind_of(shape), shape=shape))

    for term in stored["inputs"]:
        name = term["column"]
        if term["level"] is not None:
            earlier_levels = columns[name].levels if name in columns else []
            columns[name] = Column(UNKNOWN_ROLE, "category", levels=[*earlier_levels, term["level"]])
        elif term["feature"] is None:
            columns[name] = Column(UNKNOWN_ROLE, "number", mean=term["mean"], extent=[term["low"], term["high"]])

    staff = columns.pop(STAFF, Column("action", "number"))
    is_joint = len(stored["action_columns"]) > 1
    for at, name in enumerate(stored["action_columns"]):
        if stored["is_dose"]:
            columns[name] = Column("action", "number", mean=staff.mean)
        else:
            levels = [action.split(JOINT)[at] if is_joint else action for action in stored["actions"]]
            columns[name] = Column("action", "category", levels=list(dict.fromkeys(levels)))
    return Reading(columns)


def _kind_of(shape: list[int]) -> str:
    """Tells what an encoder read from the shape of one value."""
    if not shape:
        return "text"
    return "number" if len(shape) == 1 else "image"
