"""A few features of many columns, for the test of the roles. A test of many features would have little power."""

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist

from poml.data.episodes import Array
from poml.solvers.features.regression import ridge

DIRECTIONS = 6  # that are kept as they are
CURVED_DIRECTIONS = 10  # that the curves read
CENTRES = 64  # of the radial basis functions
FITTED_ROWS = 10_000
POWERS = 3  # of each curve
ROOM = 2.0  # how many times as far as its curve a bridge may bend
CLIP = 5.0  # standard deviations


class Summary:
    """Some directions of the columns, and the curves that some outcomes follow along them.

    The directions are those that covary most with the `signs`, as in partial least squares, or along which the
    outcomes bend most, as in Li's principal Hessian directions. A curve is a ridge regression on their products and on
    radial basis functions. A bridge undoes the columns' noise, so it is sharper than that curve. The curve's powers
    let it be.

    Args:
        columns: [n, d], in which NaN is unknown.
        signs: [n, ·], what else tells of the hidden state.
        outcomes: [n, ·], standardised.
    """

    def __init__(self, columns: Array, signs: Array, outcomes: Array, directions: int = DIRECTIONS) -> None:
        stride = len(columns) // FITTED_ROWS + 1
        self.sample, self.directions = columns[::stride], directions
        scaled = standardised(self.sample)
        linear = scaled.T @ np.hstack([standardised(signs[::stride]), scaled[:, :directions] * 1e-3])
        hessians = [_clear_bends(scaled, outcome) for outcome in outcomes[::stride].T]
        axes = np.linalg.svd(np.hstack([linear, *hessians]), full_matrices=False)[0]
        self.axes = axes[:, : max(directions, CURVED_DIRECTIONS)]

        points = self._points(self.sample)
        self.centres = points[:: len(points) // CENTRES + 1]
        self.squared_width = max(float(np.median(cdist(self.centres, self.centres, "sqeuclidean"))), 1e-6) / 2
        basis = self._basis(self.sample)
        targets = torch.as_tensor(outcomes[::stride])
        self.slopes = ridge(torch.as_tensor(basis), targets, targets.new_full((len(basis),), 1 / len(basis))).numpy()[
            :-1
        ]
        self.fitted = basis @ self.slopes

        powers, lines = self._powers(self.sample), self._with_ones(self.sample)
        self.on_lines = np.linalg.lstsq(lines, powers)[0]
        bends = (powers - lines @ self.on_lines).std(0)
        sizes = bends[: outcomes.shape[1]] * self.fitted.std(0)  # of each outcome's curve, beyond a line
        self.scales = ROOM * np.tile(sizes, POWERS) / bends.clip(1e-6)

    def __call__(self, columns: Array) -> Array:
        """[n, d] -> [n, ·]: all features."""
        return np.hstack([self.lines(columns), self.curves(columns)])

    def curves(self, columns: Array) -> Array:
        """[n, d] -> [n, ·]: what the curves' powers add to the lines. Each is as large as it may be in a bridge."""
        return (self._powers(columns) - self._with_ones(columns) @ self.on_lines) * self.scales

    def lines(self, columns: Array) -> Array:
        """[n, d] -> [n, ·]: the directions alone."""
        return standardised(columns, self.sample) @ self.axes[:, : self.directions]

    def _with_ones(self, columns: Array) -> Array:
        return np.column_stack([self.lines(columns), np.ones(len(columns))])

    def _powers(self, columns: Array) -> Array:
        curves = standardised(self._basis(columns) @ self.slopes, self.fitted).clip(-CLIP, CLIP)
        return np.hstack([curves**power for power in range(1, POWERS + 1)])

    def _points(self, columns: Array) -> Array:
        return standardised(columns, self.sample).clip(-CLIP, CLIP) @ self.axes[:, :CURVED_DIRECTIONS]

    def _basis(self, columns: Array) -> Array:
        points = self._points(columns)
        first, second = np.triu_indices(points.shape[1])
        radial = np.exp(-cdist(points, self.centres, "sqeuclidean") / self.squared_width)
        return np.hstack([points, points[:, first] * points[:, second], radial])


def _clear_bends(scaled: Array, outcome: Array) -> Array:
    """[d, ·]: the eigenvectors of Σᵢ yᵢ xᵢxᵢᵀ, times their eigenvalues. Chance alone gives those up to 2√(nd)."""
    values, vectors = np.linalg.eigh(scaled.T @ (scaled * outcome[:, None]))
    return (vectors * values)[:, np.abs(values) > 2 * np.sqrt(scaled.size)]


def standardised(columns: Array, like: Array | None = None) -> Array:
    """With the mean 0 and the variance 1 in `like`, or in themselves. What is unknown becomes 0."""
    sample = pd.DataFrame(columns if like is None else like, dtype=float)
    spread = sample.std().replace(0, np.inf).to_numpy()
    return np.nan_to_num((columns - sample.mean().to_numpy()) / spread)
