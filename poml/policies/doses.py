"""A target's doses, as probabilities on the log's grid. Means of smooth functions of the dose are kept."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from poml.data.episodes import Array, Episodes, label
from poml.errors import PomlError, require

FEWEST_IN_A_MIXTURE = 8  # doses, for it to count as having a spread
PIECE = 8192  # rows
FAR = 6.0  # spreads, beyond which a dose has no chance


def dose_probabilities(
    name: str,
    doses: tuple[Array, Array] | None,
    mixture: pd.DataFrame | None,
    log: Episodes,
    needed: Array,
    may_be_exact: bool,
    reads_observation: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """From each row's mean and spread, or from probabilities of some doses. Also returns notes on what was done.

    What lies beyond the logged doses gets two labels of its own, which were never logged.
    """
    if doses is None:
        assert mixture is not None
        mean = pd.to_numeric(pd.Series(mixture.columns), errors="coerce").to_numpy(float)
        require(np.isfinite(mean).all(), f"Policy {name!r} takes {list(mixture)[:5]}, but the actions are doses.")
        spread, rows = np.zeros(len(mean)), mixture.to_numpy()[needed]
        exact, varies = bool(((rows > 0).sum(1) < FEWEST_IN_A_MIXTURE).any()), bool(np.ptp(rows, axis=0).any())
    else:
        log.source.refuse(needed & ~np.isfinite(doses[0]), None, f"the dose of policy {name!r} is missing. Add it.")
        valid = np.isfinite(doses[1]) & (doses[1] >= 0)
        log.source.refuse(needed & ~valid, None, f"the spread of policy {name!r} must be a number of at least 0.")
        mean, spread = (np.where(needed, each, each[needed][0]) for each in doses)
        exact, varies = not spread.all(), bool(np.ptp(mean) or np.ptp(spread))
    if exact and not may_be_exact:
        raise PomlError(
            f"Policy {name!r} gives an exact dose. Over time that is not identified, as no logged episode follows it. "
            "Give the dose a spread, as in Constant(2.5, spread=0.5) or policy.spread=0.5. Or use Shift."
        )
    # A dose that follows the observation is seen only in the rows that happened to get nearly it.
    assert log.dose is not None
    least = float(np.nanstd(log.dose) * needed.sum() ** -0.25) if exact and varies and reads_observation else 0.0
    notes = [f"The doses of policy {name!r} vary by row, and were given a spread of at least {least:.2g}."] * (
        least > 0
    )
    grid, pieces = log.grid, range(0, len(mean), PIECE)
    shares = np.concatenate([_shares(mean[at : at + PIECE], spread[at : at + PIECE], least, grid) for at in pieces])
    labels = [f"below {label(grid[0])}", *log.actions, f"above {label(grid[-1])}"]
    return pd.DataFrame(shares if mixture is None else mixture.to_numpy() @ shares, columns=labels, copy=False), notes


def _shares(mean: Array, spread: Array, least: float, grid: Array) -> Array:
    """[rows, 1 + grid + 1]: each dose is split between its two neighbours on the grid, as in linear interpolation."""
    tiny = 1e-9 * float(np.diff(grid).min())
    used, gap = spread.clip(max(least, tiny))[:, None], mean[:, None] - grid
    z = (gap / used).clip(-FAR, FAR)
    excess = np.where(np.abs(z) < FAR, gap * ndtr(z) + used * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), gap.clip(0))
    beyond = np.pad(-np.diff(excess) / np.diff(grid), ((0, 0), (1, 1)), constant_values=(1, 0))
    shares = np.pad(-np.diff(beyond).round(12), ((0, 0), (1, 1))).clip(0)
    for outer, edge, distance in ((0, 1, -gap[:, 0]), (-1, -2, gap[:, -1])):
        outside = np.minimum(ndtr((distance - FAR * tiny) / spread.clip(tiny)).round(6), shares[:, edge])
        shares[:, outer], shares[:, edge] = outside, shares[:, edge] - outside
    return shares / shares.sum(1, keepdims=True)
