"""Finds where the targets jump or bend along each column, so that the default network can read ramps there.

A network of smooth units needs very many rows to place a jump in one column among many. A search along that column
needs few. The ramps are a piecewise linear encoding with target-aware bins, as in Gorishniy and others, "On Embeddings
for Numerical Features in Tabular Deep Learning" (2022). Here they are chosen by orthogonal matching pursuit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from poml.bases.shapes import Ramps
from poml.sampling import Batch
from poml.sampling.summaries import sums_by
from poml.solvers.features.factors import ABOVE_CHANCE, episode_ranks

BINS_PER_ROOT = 2  # a column of n rows is cut into so many times √n bins
STARTS_PER_WIDTH = 4  # ramps of one width begin at so many places within that width
CHANCE_DRAWS = 4  # one draw is at times so low that a search would go on fitting noise
NARROWEST = 1e-5  # of a bin, in scaled units. Closer values differ by rounding alone
SPANNED = 1e-6  # a ramp of which less variance is left adds nothing to those before it


@torch.no_grad()
def fit_ramps(scaled: Tensor, targets: Tensor, sample: Batch, least_gain: float) -> Ramps:
    """The ramps that explain more of `targets` [n, k] than chance would, along each column of `scaled` [n, d].

    Chance is the best gain of any ramp on `unrelated` targets. A ramp must also explain a variance of `least_gain`.
    """
    weighted = torch.cat([targets, *unrelated(targets, sample)], 1) * sample.weight[:, None].to(targets)
    binned = [_Bins.of(column, weighted, sample.weight) for column in scaled.T]

    count = targets.shape[1]
    own, *draws = (slice(start, start + count) for start in range(0, weighted.shape[1], count))
    by_chance = max((next(bins.pursuit(draw), (0.0,))[0] for bins in binned for draw in draws), default=0.0)
    columns, ends = [], []
    for column, bins in enumerate(binned):
        for gain, low, high in bins.pursuit(own):
            if gain <= max(ABOVE_CHANCE * by_chance, least_gain):
                break
            columns.append(column)
            ends.append((low, high))
    return Ramps(sample.row.new_tensor(columns), scaled.new_tensor(ends).view(-1, 2).T)


def even_ramps(scaled: Tensor, columns: Tensor, count: int) -> Ramps:
    """A linear spline along some `columns` of `scaled` [n, d]: ramps between `count` of each one's quantiles.

    A smooth curve has many small bends, none of which stands out from chance.
    """
    places = torch.linspace(0, len(scaled) - 1, count, dtype=torch.float64).round().long()
    knots = rounded(scaled[:, columns]).sort(0).values[places].T  # [columns, knots]
    low, high = knots[:, :-1], knots[:, 1:]
    is_wide = high > low
    return Ramps(columns[:, None].expand_as(low)[is_wide], torch.stack([low[is_wide], high[is_wide]]))


def unrelated(targets: Tensor, sample: Batch) -> list[Tensor]:
    """Copies of the targets with a random sign for each episode, as in the wild cluster bootstrap.

    No column explains them, but they keep the targets' tails, and their dependence within episodes.
    """
    ranks = episode_ranks(sample.episode)
    coins = torch.randint(2, (CHANCE_DRAWS, len(ranks), 1), generator=torch.Generator().manual_seed(0))
    return [targets * (2 * coin - 1).to(targets)[ranks] for coin in coins]


def rounded(scaled: Tensor) -> Tensor:
    """Makes values equal that differ by rounding alone."""
    return (scaled / NARROWEST).round() * NARROWEST


@dataclass(frozen=True, eq=False)
class _Bins:
    """One column, cut at its quantiles. Bin i holds the values above knot i − 1, and up to knot i."""

    knots: Tensor  # [bins]
    mass: Tensor  # [bins]: the weight of each one's rows
    centres: Tensor  # [bins]: their mean value
    sums: Tensor  # [bins, k]: their weighted sums of the targets

    @classmethod
    def of(cls, column: Tensor, weighted_targets: Tensor, weight: Tensor) -> "_Bins":
        column = rounded(column)
        ordered = column.sort().values
        places = torch.linspace(0, len(column) - 1, int(BINS_PER_ROOT * math.sqrt(len(column))), dtype=torch.float64)
        knots = ordered[places.round().long()].unique()
        bin_of_row = torch.searchsorted(knots, column)
        mass = sums_by(bin_of_row, weight, len(knots)).clamp(min=1e-300)
        centres = sums_by(bin_of_row, weight * column, len(knots)) / mass
        sums = weighted_targets.new_zeros(len(knots), weighted_targets.shape[1])
        return cls(knots, mass, centres, sums.index_add_(0, bin_of_row, weighted_targets))

    def pursuit(self, targets: slice) -> Iterator[tuple[float, float, float]]:
        """Orthogonal matching pursuit of some targets. Yields each next ramp's gain, and its low and its high end.

        A ramp's gain is the targets' variance that it explains beyond a line and the earlier ramps.
        """
        if len(self.knots) <= 2:  # a line says all that two values can
            return
        low, high = self.knots[_spans(len(self.knots)).to(self.knots.device)]
        centres, root_mass = self.centres[:, None].float(), self.mass[:, None].sqrt().float()
        # With the root of the mass multiplied in, plain products of these columns are weighted ones.
        ramps = ((centres - low) / (high - low)).clamp_(0, 1).mul_(root_mass)
        means = self.sums[:, targets] / root_mass
        taken = torch.linalg.qr(torch.cat([root_mass, root_mass * centres], 1)).Q
        for _ in range(len(self.knots) - 2):
            ramps -= taken @ (taken.T @ ramps)
            variances = ramps.square().sum(0)
            gains = torch.where(variances > SPANNED, (means.T @ ramps).square().sum(0) / variances, 0)
            best = int(gains.argmax())
            yield float(gains[best]), float(low[best]), float(high[best])
            taken = ramps[:, best, None] / variances[best].sqrt()


def _spans(knots: int) -> Tensor:
    """[2, ramps]: the first and the last knot of each ramp that is tried. They are 1, 2, 4, ... bins wide."""
    spans = []
    for power in range((knots - 1).bit_length()):
        width = 2**power
        first = torch.arange(0, knots - width, max(1, width // STARTS_PER_WIDTH))
        spans.append(torch.stack([first, first + width]))
    return torch.cat(spans, 1)
