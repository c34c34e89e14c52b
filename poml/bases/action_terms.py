"""Describes actions by their features, so that many labels, several columns or a grid of doses share strength.

A function of a row x and an action a is a sum of terms t:

    f(x, a) = Σₜ Σᵢ Σⱼ θₜᵢⱼ · codesₜ[a, i] · scalesₜ[j] · φ(x)[columnsₜ[j]].

A term's *codes* are its features of the action. The first term's one code is 1, so all actions share that term, and it
reads all of φ(x). The more codes a later term has, the fewer and smoother the features of x that it reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.forms import expand
from poml.data.episodes import JOINT, Array
from poml.data.roles import Layout

# Beside the shared term, the others enter at these scales, so that one ridge shrinks them harder. How a label changes
# the slopes is far less well identified than how it shifts the level.
OWN_SCALE = 0.5  # multiplies the codes of a later term
OWN_SLOPES = 0.5  # multiplies a label's features of x once more, but for the constant
COEFFICIENTS = 400  # the most in all terms of labels after the first, unless there are more labels than that
DOSE_BANDWIDTHS = (0.3, 0.1)  # as shares of the grid
DOSE_WIDTH = 40  # the most features of x that a dose's codes multiply
DOSE_FEATURES = 16  # codes of a dose. They hold all of its kernel, so that the prior, and no cut, limits a curve


class ActionFeatures(nn.Module):
    """The codes of every action.

    Args:
        codes: [actions, codes], those of all terms side by side.
        counts: How many codes each term has.
        ordered: Whether the actions are doses, and not labels.
    """

    codes: Tensor

    def __init__(self, codes: Tensor, counts: Sequence[int], ordered: bool) -> None:
        super().__init__()
        self.counts = list(counts)
        self.ordered = ordered
        self.register_buffer("codes", codes, persistent=False)  # all folds share it, so no checkpoint may write to it

    @classmethod
    def of(cls, layout: Layout) -> "ActionFeatures":
        """The codes of a log's actions."""
        if layout.doses is not None:
            term_codes = _dose_codes(np.array(layout.doses))
        elif layout.joint:
            term_codes = _joint_codes(layout.actions)
        else:
            term_codes = _label_codes(len(layout.actions))
        codes = torch.tensor(np.hstack(term_codes), dtype=torch.float32)
        counts = [term.shape[1] for term in term_codes]
        return cls(codes, counts, ordered=bool(layout.doses))

    def for_each(self, choices: int) -> "ActionFeatures":
        """The codes of all pairs of an action and one of so many choices of the staff.

        A pair has its action's codes, and an indicator of its own, which is shrunk hardest.
        """
        pairs = choices * len(self.codes)
        indicators = torch.eye(pairs).to(self.codes) * OWN_SCALE**2
        codes = torch.cat([self.codes.repeat(choices, 1), indicators], 1)
        return ActionFeatures(codes, [*self.counts, pairs], ordered=False)

    def times(self, order: Sequence[int]) -> "Terms":
        """The products of these codes with the features of x, whose numbers `order` lists from the smoothest."""
        coefficients_per_term = COEFFICIENTS // max(len(self.counts) - 1, 1)
        terms = []
        for number, codes in enumerate(self.codes.split_with_sizes(self.counts, 1)):
            is_shared = number == 0
            own_width = DOSE_WIDTH if self.ordered else max(1, coefficients_per_term // codes.shape[1])
            width = len(order) if is_shared else own_width
            columns = torch.tensor(sorted(order[:width]), device=codes.device)
            slope_scale = 1.0 if is_shared or self.ordered else OWN_SLOPES
            scales = torch.where(columns == 0, 1.0, slope_scale)  # feature 0 is the constant
            terms.append(Term(codes, columns, scales))
        return Terms(terms, len(order))


class Term(NamedTuple):
    """The products of c codes with m features of x. Its c · m coefficients are in order of the code."""

    codes: Tensor  # [actions, c]
    columns: Tensor  # [m]: which features of x it reads
    scales: Tensor  # [m]: what multiplies each of those


@dataclass(frozen=True, eq=False)
class Terms:
    """The features Φ(x, a) [size] of a row and an action, as products of codes with the features φ(x) [width].

    Coefficients θ [size] amount to a table B [actions, width], with Φ(x, a)ᵀθ = φ(x)ᵀB[a]. `spread` gives that table.
    """

    terms: list[Term]
    width: int

    @property
    def actions(self) -> int:
        """How many actions there are."""
        return len(self.terms[0].codes)

    @cached_property
    def sizes(self) -> list[int]:
        """How many coefficients each term has."""
        return [codes.shape[1] * len(columns) for codes, columns, _ in self.terms]

    @property
    def size(self) -> int:
        """How many coefficients there are."""
        return sum(self.sizes)

    @classmethod
    def unshared(cls, actions: int, width: int, device: torch.device) -> "Terms":
        """Terms that share nothing: each action has its own copy of every feature."""
        columns = torch.arange(width, device=device)
        return cls([Term(torch.eye(actions, device=device), columns, torch.ones_like(columns))], width)

    @property
    def columns(self) -> Tensor:
        """[size]: the number of the feature of x that each coefficient multiplies."""
        return torch.cat([columns.repeat(codes.shape[1]) for codes, columns, _ in self.terms])

    @property
    def scales(self) -> Tensor:
        """[size]: the usual size of what multiplies each coefficient's feature of x, by its codes and its scale."""
        term_scales = []
        for codes, _, scales in self.terms:
            code_norm = codes.square().sum(1).mean().sqrt()
            term_scales.append(code_norm * scales.repeat(codes.shape[1]))
        return torch.cat(term_scales).double()

    @property
    def shared(self) -> Tensor:
        """[size]: whether each coefficient serves all actions. Those of the first term do, if it has a single code."""
        codes = self.terms[0].codes
        shared_count = self.sizes[0] if codes.shape[1] == 1 else 0
        return torch.arange(self.size, device=codes.device) < shared_count

    def spread(self, coefficients: Tensor) -> Tensor:
        """[parts, size] -> [actions, parts, width]: each action's coefficients of φ(x), for each part, such as g."""
        codes, places, scales = self._stacked
        by_code = coefficients.new_zeros(len(coefficients), codes.shape[1] * self.width)
        by_code = by_code.index_copy(1, places, coefficients * scales).unflatten(1, (-1, self.width))
        return (codes.to(by_code) @ by_code).transpose(0, 1)

    def gather(self, sums: Tensor) -> Tensor:
        """[actions, parts, width] -> [parts, size]: the transpose of `spread`. It turns sums of φ into sums of Φ."""
        codes, places, scales = self._stacked
        by_code = codes.T.to(sums) @ sums.transpose(0, 1)
        return by_code.flatten(1).index_select(1, places) * scales

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """All terms as one, so that `spread` and `gather` take a single product.

        Returns:
            All k codes [actions, k], each coefficient's place in a flattened table [k, width], and its scale.
        """
        places = []
        scales = []
        codes_before = 0
        for term in self.terms:
            count = term.codes.shape[1]
            table_rows = torch.arange(codes_before, codes_before + count, device=term.columns.device)
            places.append((table_rows[:, None] * self.width + term.columns).flatten())
            scales.append(term.scales.repeat(count))
            codes_before += count
        codes = torch.cat([term.codes for term in self.terms], 1)
        return codes, torch.cat(places), torch.cat(scales)

    def rows(self, action: Tensor, features: Tensor) -> Tensor:
        """Φ(x, a) [n, size], for the features φ(x) [n, width].

        Args:
            action: Each row's action [n], or weights w [n, actions], which give Σₐ w(a) Φ(x, a).
        """
        products = []
        for codes, columns, scales in self.terms:
            if action.ndim == 1:
                row_codes = codes.to(features)[action]
            else:
                row_codes = action.to(features) @ codes.to(features)
            term_features = features if len(columns) == self.width else features.index_select(1, columns)
            products.append((row_codes[:, :, None] * (term_features * scales)[:, None]).flatten(1))
        return torch.cat(products, 1)

    @property
    def has_few_actions(self) -> bool:
        """Whether the full table [actions, width] has no more entries than there are coefficients."""
        return self.actions * self.width <= self.size

    def summed(self, row_weights: Tensor, action: Tensor, features: Tensor) -> Tensor:
        """k weighted sums of Φ over the rows: row_weightsᵀ @ rows(action, features) [k, size], in float64.

        The three factors are multiplied in whichever order is cheapest.

        Args:
            row_weights: [n, k].
            action: As for `rows`, or weights [actions] that all rows share.
            features: φ(x) [n, width].
        """
        count = row_weights.shape[1]
        rows_share_weights = action.ndim == 1 and action.is_floating_point()
        if rows_share_weights:
            return self.rows(action.expand(count, -1), (row_weights.T @ features).double())
        if self.actions * min(count, self.width) > self.size:
            return (row_weights.T @ self.rows(action, features)).double()

        # With few actions, sum φ for each action. The narrower of the two other factors is copied for each.
        action_weights = nn.functional.one_hot(action, self.actions) if action.ndim == 1 else action
        if count < self.width:
            sums = expand(action_weights, row_weights).T @ features
            table = sums.unflatten(0, (self.actions, count))
        else:
            sums = row_weights.T @ expand(action_weights, features)
            table = sums.unflatten(1, (self.actions, self.width)).transpose(0, 1)
        return self.gather(table.double())

    def add(self, total: Tensor, action: int, sums: Tensor) -> None:
        """Adds one action's sums of φ [width, k] to `total` [size, k], which holds sums of Φ, in place."""
        for (codes, columns, scales), term_total in zip(self.terms, total.split(self.sizes), strict=True):
            scaled_sums = sums.index_select(0, columns) * scales[:, None]
            total_by_code = term_total.unflatten(0, (codes.shape[1], len(columns)))
            for number, code in enumerate(codes[action].tolist()):
                if code != 0:
                    total_by_code[number].add_(scaled_sums, alpha=code)


def _label_codes(actions: int) -> list[Array]:
    """The codes [actions, c] of two terms: a constant, and an indicator of each label."""
    return [np.ones((actions, 1)), np.eye(actions) * OWN_SCALE]


def _joint_codes(actions: Sequence[str]) -> list[Array]:
    """The codes [actions, c] of actions that have several columns, in three terms.

    Those are a constant, an indicator of each level of each column, and an indicator of each combination.
    """
    combinations = [action.split(JOINT) for action in actions]
    levels = []
    for column in zip(*combinations, strict=True):
        levels.append(pd.get_dummies(pd.Series(column)).to_numpy(float) * OWN_SCALE)
    return [np.ones((len(actions), 1)), np.hstack(levels), np.eye(len(actions)) * OWN_SCALE**2]


def _dose_codes(doses: Array) -> list[Array]:
    """The codes [actions, c] of two terms: a constant, and the leading eigenfunctions of a kernel on the dose's rank.

    The kernel is the mean of a wide and a narrow RBF, so that a curve may turn more than once.
    The dose itself is no code: times a column, it would run off where a dose was seldom given.
    """
    grid, rank = np.unique(doses, return_inverse=True)
    positions = np.linspace(0, 1, len(grid))
    distances = positions[:, None] - positions
    kernel = np.mean([np.exp(-0.5 * (distances / bandwidth) ** 2) for bandwidth in DOSE_BANDWIDTHS], 0)
    values, vectors = np.linalg.eigh(kernel)
    vectors = vectors * np.sign(vectors[0])  # an eigenvector's sign is arbitrary
    features = vectors * np.sqrt(values.clip(0))  # features @ featuresᵀ is the kernel
    smoothest = features[:, ::-1][:, :DOSE_FEATURES]
    return [np.ones((len(doses), 1)), OWN_SCALE * smoothest[rank]]
