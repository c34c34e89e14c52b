"""Rules that give each action a score: a linear one that a person can follow, and a network."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import nn

from poml.bases.chunks import in_chunks
from poml.data.episodes import Array, label
from poml.learning.inputs import LOT, Input, standardised, values_of

SLOPE_DIGITS = 4
RESOLUTION = 1e-5  # of an offset or a price, as a share of the scores' spread


@dataclass(frozen=True, eq=False)
class LinearRule:
    """score = offsets + inputs · slopes, in the columns' own units. Its numbers are those that it prints."""

    inputs: list[Input]
    slopes: Array  # [inputs, actions]
    offsets: Array  # [actions]
    decimals: int  # of the offsets, and of any price

    @classmethod
    def of(cls, inputs: list[Input], matrix: Array, spread: float) -> "LinearRule":
        """From a regression on the standardised inputs [inputs + 1, actions], whose last row is the offsets."""
        if matrix.shape[1] == 2:  # only the difference matters, and that is what is printed
            matrix = matrix - matrix[:, :1]
        mean, scale = np.array([each.mean for each in inputs]), np.array([each.scale for each in inputs])
        slopes = matrix[:-1] / scale[:, None]
        # A missing number then counts as 0, and its flag makes up for that.
        flags = {each.column: at for at, each in enumerate(inputs) if each.flags_missing}
        for at, each in enumerate(inputs):
            if each.fill and each.column in flags:
                slopes[flags[each.column]] += slopes[at] * each.fill
                mean[at] -= each.fill * mean[flags[each.column]]
        decimals = decimals_for(spread)
        for at, each in enumerate(inputs):
            slopes[at] = slopes[at].round(decimals) if each.flags_missing else _rounded(slopes[at])
        offsets = (matrix[-1] - mean @ slopes).round(decimals)
        inputs = [replace(each, fill=0.0) if each.column in flags else each for each in inputs]
        return cls(inputs, slopes, offsets, decimals)

    @property
    def columns(self) -> list[str]:
        return [each.column for each in self.inputs]

    def scores(self, seen: pd.DataFrame) -> Array:
        return self.offsets + values_of(self.inputs, seen) @ self.slopes

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        offsets = (self.offsets - prices).round(self.decimals)
        slopes = np.vstack([self.slopes, lottery])
        if len(actions) == 2 and not unused:
            gap = self._sum(round(offsets[1] - offsets[0], self.decimals), slopes[:, 1] - slopes[:, 0])
            lines = [f"{actions[1]} if {gap} > 0, else {actions[0]}"]
        else:
            lines = ["the action with the highest score:"]
            lines += [
                f"{name}: {self._sum(offsets[at], slopes[:, at])}"
                for at, name in enumerate(actions)
                if at not in unused
            ]
        numbers = {each.column for each in self.inputs if each.level is None and not each.flags_missing}
        if any(each.flags_missing and each.column in numbers for each in self.inputs):
            lines.append("a missing number counts as 0")
        return lines

    def _sum(self, offset: float, slopes: Array) -> str:
        """The terms that matter most come first."""
        names = [*(each.text() for each in self.inputs), LOT]
        sizes = np.abs(slopes) * [*(each.scale for each in self.inputs), 0]
        terms = [f" {slopes[at]:+.12g}·{names[at]}" for at in np.argsort(-sizes, kind="stable") if slopes[at]]
        return label(float(offset) + 0.0) + "".join(terms)


@dataclass(frozen=True, eq=False)
class NetworkRule:
    inputs: list[Input]
    network: nn.Module  # from the standardised inputs to the scores

    @property
    def columns(self) -> list[str]:
        return [each.column for each in self.inputs]

    @torch.no_grad()
    def scores(self, seen: pd.DataFrame) -> Array:
        return in_chunks(self.network, standardised(self.inputs, seen)).double().numpy()

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        return [f"the best of {len(actions)} actions, by scores on {', '.join(dict.fromkeys(self.columns))}"]


def decimals_for(spread: float) -> int:
    """Enough to tell scores of this spread apart."""
    return math.ceil(-math.log10(RESOLUTION * (spread or 1.0)))


def _rounded(slopes: Array) -> Array:
    return np.array([float(f"{slope:.{SLOPE_DIGITS}g}") for slope in slopes])
