"""Policies of format 1, in today's parts. They give the advice that they gave.

Those kept no reading of their log. Their rules read standardised inputs, in which a missing value or an unknown level
was the mean. A tree's barred action gave way to the first allowed one by name.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from poml.data.conditions import Condition
from poml.data.episodes import JOINT, Array
from poml.data.readers.reading import Column, Reading
from poml.estimation.saved_modules import ModuleFile
from poml.learning.inputs import STAFF, Input, feature_name, standardised
from poml.learning.rules import decimals_for
from poml.learning.tree import Tree
from poml.solvers.regression import with_ones

UNKNOWN_ROLE = "input"


@dataclass(frozen=True)
class LogisticSupport:
    """An action is supported if a logistic model of the inputs and their squares gives it the chance `least`."""

    inputs: list[Input]
    matrix: list[list[float]]  # [2·inputs + 1, actions]
    least: float

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "LogisticSupport":
        return cls([Input(**each) for each in stored["inputs"]], stored["matrix"], stored["least"])

    @property
    def columns(self) -> list[str]:
        return [each.column for each in self.inputs]

    @property
    def nowhere(self) -> list[int]:
        return [action for action, offset in enumerate(self.matrix[-1]) if offset <= -1e4]

    def __call__(self, seen: pd.DataFrame, actions: int) -> Array:
        x = standardised(self.inputs, seen)
        design = with_ones(torch.cat([x, x.clamp(-4, 4).square() / 2], 1))
        return ((design @ torch.tensor(self.matrix, dtype=torch.float32)).softmax(1) >= self.least).numpy()

    def lines(self, actions: list[str]) -> list[str]:
        return ["inputs are held to the log's range, and an action that the log hardly took in such rows is avoided"]


def as_format_2(stored: dict[str, Any], file: ModuleFile) -> dict[str, Any]:
    """What `load_policy` reads. The `file` has the tensors."""
    inputs, count = [_input(each) for each in stored["inputs"]], len(stored["actions"])
    described, support = [asdict(each) for each in inputs], stored["support"]
    if support:
        support = {"inputs": described, "matrix": file.build(support[0]).tolist(), "least": support[1]}
    rule = stored["rule"]
    if "type" not in rule:
        rule = {"tree": asdict(_tree(rule, inputs, count))}
    elif rule["type"] == "Affine":
        matrix = file.build(rule["arguments"]["matrix"]).double().numpy()
        slopes = matrix[:-1] / np.array([each.scale for each in inputs])[:, None]
        offsets = matrix[-1] - np.array([each.mean for each in inputs]) @ slopes
        numbers = {"slopes": slopes.tolist(), "offsets": offsets.tolist(), "decimals": decimals_for(matrix.std())}
        rule = {"linear": numbers, "inputs": described}
    else:
        rule = {"network": rule, "inputs": described}
    return stored | {
        "reading": _reading(stored).to_dict(),
        "rule": rule,
        "support": support or [],
        "bars": {},
        "lottery": [0.0] * count,
    }


def _input(stored: dict[str, Any]) -> Input:
    name = stored["column"] if stored["feature"] is None else feature_name(stored["column"], stored["feature"])
    numbers = {key: stored[key] for key in ("mean", "scale", "low", "high")}
    return Input(name, stored["level"], fill=stored["mean"], **numbers)


def _tree(stored: dict[str, Any], inputs: list[Input], count: int) -> Tree:
    leaf = Tree((stored["action"], *(other for other in range(count) if other != stored["action"])))
    if stored["input"] is None:
        return leaf
    own, mean_is_above = inputs[stored["input"]], stored["threshold"] < 0
    above, below = (_tree(stored[side], inputs, count) for side in ("above", "below"))
    if own.level is None:
        return leaf.split(Condition(own.column, above=stored["threshold"] * own.scale + own.mean), above, below)
    if not mean_is_above:
        return leaf.split(Condition(own.column, levels=(own.level,)), above, below)
    others = tuple(each.level for each in inputs if each.column == own.column and each.level not in (None, own.level))
    return leaf.split(Condition(own.column, levels=others), below, above)


def _reading(stored: dict[str, Any]) -> Reading:
    """As much as the inputs tell."""
    columns: dict[str, Column] = {}
    for encoder, names in stored["sources"].items():
        shape = stored["shapes"][encoder]
        kind = "text" if not shape else "number" if len(shape) == 1 else "image"
        columns |= dict.fromkeys(names, Column(UNKNOWN_ROLE, kind, shape=shape))
    for each in stored["inputs"]:
        name = each["column"]
        if each["level"] is not None:
            columns[name] = Column(
                UNKNOWN_ROLE,
                "category",
                levels=[*columns[name].levels, each["level"]] if name in columns else [each["level"]],
            )
        elif each["feature"] is None:
            columns[name] = Column(UNKNOWN_ROLE, "number", mean=each["mean"], extent=[each["low"], each["high"]])

    staff = columns.pop(STAFF, Column("action", "number"))
    parts = [action.split(JOINT) if len(stored["action_columns"]) > 1 else [action] for action in stored["actions"]]
    for name, levels in zip(stored["action_columns"], zip(*parts, strict=True), strict=True):
        if stored["is_dose"]:
            columns[name] = Column("action", "number", mean=staff.mean)
        else:
            columns[name] = Column("action", "category", levels=list(dict.fromkeys(levels)))
    return Reading(columns)
