"""Rules that give each action a score: a linear one that a person can follow, and a network."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import nn

from poml.bases.chunks import in_chunks
from poml.data.episodes import Array, label
from poml.learning.inputs import LOT, Input, means_and_scales, standardised, values_of

SLOPE_DIGITS = 4
RESOLUTION = 1e-5  # of an offset or a price, as a share of the scores' spread


@dataclass(frozen=True, eq=False)
class LinearRule:
    """Scores the actions by offsets + inputs · slopes, in the columns' own units and rounded as it prints them."""

    inputs: list[Input]
    slopes: Array  # [inputs, actions]
    offsets: Array  # [actions]
    decimals: int  # of the offsets, and of any price

    @classmethod
    def of(cls, inputs: list[Input], matrix: Array, spread: float) -> "LinearRule":
        """Converts a regression on standardised inputs to the columns' own units, and rounds it for printing.

            slopes = B / scale,    offsets = b − mean · slopes.

        Args:
            inputs: Each with its mean and scale.
            matrix: [inputs + 1, actions], the coefficients B and then the offsets b.
            spread: That of the scores, which sets the rounding.
        """
        if matrix.shape[1] == 2:  # only the difference matters, and that is what is printed
            matrix = matrix - matrix[:, :1]
        mean, scale = means_and_scales(inputs)
        slopes = matrix[:-1] / scale[:, None]

        # A missing number is to count as 0, so its flag takes over the effect of the value that filled it.
        flag_of = {term.column: at for at, term in enumerate(inputs) if term.flags_missing}
        for at, term in enumerate(inputs):
            if term.fill and term.column in flag_of:
                flag = flag_of[term.column]
                slopes[flag] += slopes[at] * term.fill
                mean[at] -= term.fill * mean[flag]
        inputs = [replace(term, fill=0.0) if term.column in flag_of else term for term in inputs]

        decimals = decimals_for(spread)
        for at, term in enumerate(inputs):
            slopes[at] = slopes[at].round(decimals) if term.flags_missing else _rounded(slopes[at])
        offsets = (matrix[-1] - mean @ slopes).round(decimals)
        return cls(inputs, slopes, offsets, decimals)

    @property
    def columns(self) -> list[str]:
        return [term.column for term in self.inputs]

    def scores(self, seen: pd.DataFrame) -> Array:
        return self.offsets + values_of(self.inputs, seen) @ self.slopes

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        """Prints the rule, with the prices in its offsets and the lottery as one more slope."""
        offsets = (self.offsets - prices).round(self.decimals)
        slopes = np.vstack([self.slopes, lottery])
        if len(actions) == 2 and not unused:
            gap = self._formula(round(offsets[1] - offsets[0], self.decimals), slopes[:, 1] - slopes[:, 0])
            lines = [f"{actions[1]} if {gap} > 0, else {actions[0]}"]
        else:
            lines = ["the action with the highest score:"]
            for at, name in enumerate(actions):
                if at not in unused:
                    lines.append(f"{name}: {self._formula(offsets[at], slopes[:, at])}")
        numbers = {term.column for term in self.inputs if term.level is None and not term.flags_missing}
        if any(term.flags_missing and term.column in numbers for term in self.inputs):
            lines.append("a missing number counts as 0")
        return lines

    def _formula(self, offset: float, slopes: Array) -> str:
        """Prints one score, with the terms that matter most first, and the lot last."""
        names = [term.text() for term in self.inputs] + [LOT]
        scales = [term.scale for term in self.inputs] + [0]
        text = label(float(offset) + 0.0)  # adding 0 turns −0 into 0
        for at in np.argsort(-np.abs(slopes) * scales, kind="stable"):
            if slopes[at]:
                text += f" {slopes[at]:+.12g}·{names[at]}"
        return text


@dataclass(frozen=True, eq=False)
class NetworkRule:
    inputs: list[Input]
    network: nn.Module  # from the standardised inputs to the scores

    @property
    def columns(self) -> list[str]:
        return [term.column for term in self.inputs]

    @torch.no_grad()
    def scores(self, seen: pd.DataFrame) -> Array:
        return in_chunks(self.network, standardised(self.inputs, seen)).double().numpy()

    def lines(self, actions: list[str], prices: Array, lottery: Array, unused: list[int]) -> list[str]:
        return [f"the best of {len(actions)} actions, by scores on {', '.join(dict.fromkeys(self.columns))}"]


def decimals_for(spread: float) -> int:
    """Returns enough decimals to tell scores of this spread apart."""
    return math.ceil(-math.log10(RESOLUTION * (spread or 1.0)))


def _rounded(slopes: Array) -> Array:
    return np.array([float(f"{slope:.{SLOPE_DIGITS}g}") for slope in slopes])
