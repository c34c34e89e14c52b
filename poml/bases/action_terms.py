"""Actions by their features, so that many labels, several columns or a grid of doses share strength.

A function of (x, a) is a sum of terms, each the product of some features of the action and some of x. The first term
has all features of x. The more features of the action a term has, the fewer and smoother those of x.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.forms import expand
from poml.data.episodes import JOINT, Array
from poml.data.roles import Layout

# Beside the shared term, the others enter at these scales, so that one ridge shrinks them harder. How a label changes
# the slopes is far less well identified than how it shifts the level.
OWN_SCALE, OWN_SLOPES = 0.5, 0.5
COEFFICIENTS = 400  # of all terms after the first, unless there are more labels than that
DOSE_BANDWIDTHS = (0.3, 0.12)  # as shares of the grid
DOSE_FEATURES = 10


class ActionFeatures(nn.Module):
    """`codes` [actions, features] holds each term's features side by side, and `counts` how many each has."""

    codes: Tensor

    def __init__(self, codes: Tensor, counts: Sequence[int], ordered: bool) -> None:
        super().__init__()
        self.counts, self.ordered = list(counts), ordered
        self.register_buffer("codes", codes, persistent=False)  # all folds share it, so no checkpoint may write to it

    @classmethod
    def of(cls, layout: Layout) -> "ActionFeatures":
        if layout.doses is not None:
            terms = _dose_terms(np.array(layout.doses))
        else:
            columns = zip(*(action.split(JOINT) for action in layout.actions), strict=True) if layout.joint else ()
            each = [pd.get_dummies(pd.Series(column)).to_numpy(float) * OWN_SCALE for column in columns]
            own = np.eye(len(layout.actions)) * OWN_SCALE ** (1 + layout.joint)
            terms = [np.ones((len(own), 1)), *([np.hstack(each)] if each else []), own]
        return cls(
            torch.tensor(np.hstack(terms), dtype=torch.float32), [term.shape[1] for term in terms], bool(layout.doses)
        )

    def for_each(self, choices: int) -> "ActionFeatures":
        """Of the pairs (h, a), where h is one of so many choices of the staff. A pair's own part is shrunk hardest."""
        own = torch.eye(choices * len(self.codes)).to(self.codes) * OWN_SCALE**2
        return ActionFeatures(torch.cat([self.codes.repeat(choices, 1), own], 1), [*self.counts, len(own)], False)

    def times(self, order: Sequence[int]) -> "Terms":
        """With features of x, which `order` lists from the smoothest."""
        each = COEFFICIENTS // max(len(self.counts) - 1, 1)
        widths = [len(order), *(max(1, each // count) for count in self.counts[1:])]
        terms: list[tuple[Tensor, Tensor, Tensor]] = []
        for codes, width in zip(self.codes.split_with_sizes(self.counts, 1), widths, strict=True):
            columns = torch.tensor(sorted(order[:width]), device=codes.device)
            slopes = OWN_SLOPES if terms and not self.ordered else 1.0
            terms.append((codes, columns, torch.where(columns == 0, 1.0, slopes)))
        return Terms(terms, len(order))


@dataclass(frozen=True, eq=False)
class Terms:
    """A linear map between coefficients, of which there are `size`, and a full table [actions, width]."""

    terms: list[tuple[Tensor, Tensor, Tensor]]  # the action's features, which features of x they multiply, and by what
    width: int

    @property
    def actions(self) -> int:
        return len(self.terms[0][0])

    @cached_property
    def sizes(self) -> list[int]:
        return [codes.shape[1] * len(columns) for codes, columns, _ in self.terms]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @classmethod
    def apart(cls, actions: int, width: int, device: torch.device) -> "Terms":
        """Each action with its own copy of every feature."""
        columns = torch.arange(width, device=device)
        return cls([(torch.eye(actions, device=device), columns, torch.ones_like(columns))], width)

    @property
    def columns(self) -> Tensor:
        """The feature of x in each coefficient."""
        return torch.cat([columns.repeat(codes.shape[1]) for codes, columns, _ in self.terms])

    @property
    def scales(self) -> Tensor:
        """The usual size of what multiplies each coefficient's feature of x."""
        sizes = [codes.square().sum(1).mean().sqrt() * scales.repeat(codes.shape[1]) for codes, _, scales in self.terms]
        return torch.cat(sizes).double()

    @property
    def shared(self) -> Tensor:
        """Whether each coefficient serves all actions."""
        return torch.arange(self.size, device=self.columns.device) < self.sizes[0] * (self.terms[0][0].shape[1] == 1)

    def spread(self, coefficients: Tensor) -> Tensor:
        """[parts, size] -> [actions, parts, width]."""
        codes, places, scales = self._stacked
        by_code = coefficients.new_zeros(len(coefficients), codes.shape[1] * self.width)
        by_code = by_code.index_copy(1, places, coefficients * scales).unflatten(1, (-1, self.width))
        return (codes.to(by_code) @ by_code).transpose(0, 1)

    def gather(self, sums: Tensor) -> Tensor:
        """[actions, parts, width] -> [parts, size]: the transpose of `spread`."""
        codes, places, scales = self._stacked
        by_code = codes.T.to(sums) @ sums.transpose(0, 1)
        return by_code.flatten(1).index_select(1, places) * scales

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """All terms' codes side by side [actions, k]; each coefficient's place in a table [k, width]; its scale."""
        codes, places, scales, first = [], [], [], 0
        for own_codes, columns, own_scales in self.terms:
            count = own_codes.shape[1]
            table_rows = torch.arange(first, first + count, device=columns.device)
            codes.append(own_codes)
            places.append((table_rows[:, None] * self.width + columns).flatten())
            scales.append(own_scales.repeat(count))
            first += count
        return torch.cat(codes, 1), torch.cat(places), torch.cat(scales)

    def rows(self, action: Tensor, features: Tensor) -> Tensor:
        """[n, size], for features of x [n, width] and an action a row, or weights on the actions [n, actions]."""
        parts = []
        for codes, columns, scales in self.terms:
            own = codes.to(features)[action] if action.ndim == 1 else action.to(features) @ codes.to(features)
            used = features if len(columns) == self.width else features.index_select(1, columns)
            parts.append((own[:, :, None] * (used * scales)[:, None]).flatten(1))
        return torch.cat(parts, 1)

    @property
    def has_few_actions(self) -> bool:
        """Whether the full table [actions, width] has no more entries than there are coefficients."""
        return self.actions * self.width <= self.size

    def summed(self, left: Tensor, action: Tensor, features: Tensor) -> Tensor:
        """leftᵀ @ rows(action, features) [k, size] in float64, for `left` [n, k], in the cheapest order.

        `action` is as for `rows`, or weights [actions] that all rows share.
        """
        count = left.shape[1]
        if action.ndim == 1 and action.is_floating_point():
            return self.rows(action.expand(count, -1), (left.T @ features).double())
        if self.actions * min(count, self.width) > self.size:
            return (left.T @ self.rows(action, features)).double()
        weights = nn.functional.one_hot(action, self.actions) if action.ndim == 1 else action
        if count < self.width:
            table = (expand(weights, left).T @ features).unflatten(0, (self.actions, count))
        else:
            table = (left.T @ expand(weights, features)).unflatten(1, (self.actions, self.width)).transpose(0, 1)
        return self.gather(table.double())

    def add(self, total: Tensor, action: int, sums: Tensor) -> None:
        """Adds one action's `sums` [width, k], by feature of x, to `total` [size, k], by coefficient."""
        for (codes, columns, scales), of_term in zip(self.terms, total.split(self.sizes), strict=True):
            scaled = sums.index_select(0, columns) * scales[:, None]
            blocks = of_term.unflatten(0, (codes.shape[1], len(columns)))
            for at, code in enumerate(codes[action].tolist()):
                if code:
                    blocks[at].add_(scaled, alpha=code)


def _dose_terms(doses: Array) -> list[Array]:
    """A constant, and the leading features of a kernel on the dose's place in the grid.

    The kernel is the mean of a wide and a narrow RBF, so that a curve may turn more than once.
    The dose itself is not among them: times a column, it would run off where a dose was seldom given.
    """
    grid, place = np.unique(doses, return_inverse=True)
    along = np.linspace(0, 1, len(grid))
    kernel = np.mean([np.exp(-0.5 * ((along[:, None] - along) / each) ** 2) for each in DOSE_BANDWIDTHS], 0)
    values, vectors = np.linalg.eigh(kernel)
    smooth = (vectors * np.sign(vectors[0]) * np.sqrt(values.clip(0)))[:, ::-1][:, :DOSE_FEATURES]
    return [np.ones((len(doses), 1)), OWN_SCALE * smooth[place]]
