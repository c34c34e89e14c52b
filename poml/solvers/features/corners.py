"""Finds where the targets jump in two columns together, so that the default network can read those corners.

A search along one column cannot see a pattern that cancels along each, as a chessboard does. So pairs of steps are
screened on a coarse grid, as in Lou and others, "Accurate Intelligible Models with Pairwise Interactions" (2013). The
best pair's steps are then placed exactly.
"""

import torch
from torch import Tensor

from poml.bases.shapes import Corners, Ramps
from poml.sampling import Batch
from poml.sampling.summaries import sums_by
from poml.solvers.features.factors import ABOVE_CHANCE
from poml.solvers.features.ramps import even_ramps, rounded, unrelated
from poml.solvers.features.regression import residuals, standardised

GRID = (0.25, 0.5, 0.75)  # the quantiles of a column at which steps are screened
MOST_STEPS = 144  # whose pairs are screened
SCREENED_ROWS = 16384
TURNS = 2  # that the two steps of a corner take at finding their places
LEAST_SIDE = 0.02  # a step with a smaller share of the rows on one side counts for less


@torch.no_grad()
def fit_corners(scaled: Tensor, targets: Tensor, sample: Batch, least_gain: float) -> Corners:
    """Matching pursuit of `targets` [n, k] by products of two steps, along columns of `scaled` [n, d].

    It goes on while a corner explains a variance of `least_gain`, and more than any does of `unrelated` targets.
    """
    weight = sample.weight
    found = Corners(Ramps(sample.row[:0], scaled.new_zeros(2, 0)))
    steps, column_of_step = _grid(scaled, targets, weight)
    is_pair = column_of_step[:, None] < column_of_step
    if not is_pair.any():
        return found

    def best_corner(left: Tensor) -> tuple[Ramps, float]:
        """Its two steps, and what their product gains beyond them."""
        gains = _pair_gains(steps, left, weight).where(is_pair, -1)
        first, second = divmod(int(gains.argmax()), len(gains))
        pair = column_of_step[[first, second]]
        ramps = Ramps(pair, _placed(scaled[:, pair], steps[:, first], left, weight))
        without, within = (residuals(shapes(scaled), left, weight) for shapes in (ramps, Corners(ramps)))
        return ramps, _variance(without, weight) - _variance(within, weight)

    by_chance = max(best_corner(draw)[1] for draw in unrelated(targets, sample))
    enough = max(ABOVE_CHANCE * by_chance, least_gain)
    new, gain = best_corner(targets)
    while gain > enough:
        old = found.ramps
        found = Corners(Ramps(torch.cat([old.columns, new.columns]), torch.cat([old.ends, new.ends], 1)))
        new, gain = best_corner(residuals(found(scaled), targets, weight))
    return found


def even_corners(scaled: Tensor, pairs: Tensor, count: int) -> Corners:
    """A bilinear spline along each of some `pairs` [p, 2] of columns: all products of their `even_ramps`."""
    ramps = even_ramps(scaled, pairs.unique(), count)
    first, second = (ramps.columns == pairs[:, side, None] for side in (0, 1))  # [p, ramps]
    chosen = (first[:, :, None] & second[:, None, :]).any(0).nonzero().flatten()
    return Corners(Ramps(ramps.columns[chosen], ramps.ends[:, chosen]))


def _grid(scaled: Tensor, targets: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised steps [n, s] at the `GRID`, those that matter most by themselves, and the column [s] of each."""
    places = [int(share * len(scaled)) for share in GRID]
    scaled = rounded(scaled)
    steps = scaled[:, :, None] > scaled.sort(0).values[places].T  # [n, d, grid]
    columns = torch.arange(scaled.shape[1], device=scaled.device).repeat_interleave(len(GRID))
    varies = steps.flatten(1).any(0)
    steps, columns = standardised(steps.flatten(1)[:, varies].float(), weight), columns[varies]
    gains = (steps.T @ (targets * weight[:, None].float())).square().sum(1)
    kept = gains.argsort(descending=True, stable=True)[:MOST_STEPS].sort().values
    return steps[:, kept], columns[kept]


def _pair_gains(steps: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """[s, s]: Σₖ E[yₖ sᵢ sⱼ]² / E[(sᵢ sⱼ)²], which ranks the products of two steps by what they explain."""
    steps, targets, weight = steps[:SCREENED_ROWS], targets[:SCREENED_ROWS], weight[:SCREENED_ROWS]
    weighted = steps * weight[:, None].float()
    products = torch.stack([weighted.T @ (steps * target[:, None]) for target in targets.T])
    return products.square().sum(0) / ((weighted * steps).T @ steps.square()).clamp(min=1e-12)


def _placed(pair: Tensor, step: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """[ends, 2]: a step along each column of `pair` [n, 2], from a rough `step` [n] along the first.

    Each step in turn goes where it best explains the targets times the other step.
    """
    ends = {}
    for column in (1, 0) * TURNS:
        ends[column] = _best_step(pair[:, column], targets * step[:, None], weight)
        step = standardised((pair[:, column, None] > ends[column].mean()).float(), weight)[:, 0]
    return torch.stack([ends[0], ends[1]], 1)


def _best_step(column: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """[2]: the neighbouring values of `column` [n] between which a step explains most of `targets` [n, k]."""
    values, value_of_row = rounded(column).unique(return_inverse=True)
    centred = (targets - weight.float() @ targets) * weight[:, None].float()
    sums = centred.new_zeros(len(values), targets.shape[1]).index_add_(0, value_of_row, centred).cumsum(0)[:-1]
    below = sums_by(value_of_row, weight).cumsum(0)[:-1]
    gains = sums.square().sum(1) / (below * (1 - below)).clamp(min=LEAST_SIDE)
    best = int(gains.argmax())
    return values[best : best + 2]


def _variance(targets: Tensor, weight: Tensor) -> float:
    return float(weight @ targets.double().square().sum(1))
