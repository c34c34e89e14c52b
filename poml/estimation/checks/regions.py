"""Regions of the covariates in which an action is hardly ever taken.

A classification tree looks for them in one half of the episodes. They count only if the other half bears them out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import xlogy

from poml.data.conditions import Condition, Path, best_condition, path_holds, path_text
from poml.data.episodes import Array

SEARCHED_ROWS = 10_000
DEPTH = 4
SCREENED, SEARCHED = 30, 8  # columns: by their correlation with the action, and then by their best split
FEWEST_ROWS = 10  # on each side of a split
LEAST_GAIN = 8.0  # in log-likelihood, which chance seldom gives
HARDLY_EVER = 0.02  # times the action's rate in all rows
EXPECTED_ROWS, EXPECTED_EPISODES = 15.0, 5.0  # that would have had the action in the other half, at that rate
NAMED_TERMS = 4


@dataclass(frozen=True, eq=False)
class Region:
    path: Path  # with no conditions, it is all rows
    members: Array  # [rows], a mask
    is_empty: bool  # whether the action is hardly ever taken there

    @property
    def where(self) -> str:
        """In words."""
        return " and ".join(path_text(_shortened(self.path))) or "all rows"


def regions_of(covariates: pd.DataFrame, taken: Array, episode: Array, sums: bool = True) -> list[Region]:
    """The regions without an action, or if there is none, the one that has the least of it.

    `taken` is a mask. With `sums`, a condition may also be on a weighted sum of columns.
    """
    usual = taken.mean()
    if not covariates.shape[1] or usual in (0, 1):
        return []
    searching = episode % 2 == 0
    rows = np.flatnonzero(searching)
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:SEARCHED_ROWS]]
    if len(rows) < 2 * FEWEST_ROWS:
        return []
    columns = _likeliest_columns(covariates, taken, rows, sums)

    empty, thinnest, lowest = [], [], usual
    for path in _leaves(columns.iloc[rows], taken[rows], HARDLY_EVER * usual, ()):
        members = path_holds(path, columns)
        held_out = members & ~searching
        expected = usual * held_out.sum()
        is_telling = expected >= EXPECTED_ROWS and usual * len(np.unique(episode[held_out])) >= EXPECTED_EPISODES
        if is_telling and max(taken[held_out].mean(), taken[members].mean()) <= HARDLY_EVER * usual:
            empty.append(Region(path, members, is_empty=True))
        elif is_telling and taken[held_out].mean() < lowest:
            thinnest, lowest = [Region(path, members, is_empty=False)], taken[held_out].mean()
    return empty or thinnest


def _leaves(columns: pd.DataFrame, taken: Array, rare: float, path: Path) -> list[Path]:
    """Of a tree that stops where the action's rate is down to `rare`, or where no split tells more."""
    splits = _splits(columns, taken) if len(path) < DEPTH and rare < taken.mean() < 1 else []
    if not splits or splits[0][0] < LEAST_GAIN:
        return [path] if path else []
    condition = splits[0][1]
    holds = condition.holds(columns[condition.column])
    leaves = []
    for side in (True, False):
        leaves += _leaves(columns[holds == side], taken[holds == side], rare, (*path, (condition, side)))
    return leaves


def _splits(columns: pd.DataFrame, taken: Array) -> list[tuple[float, Condition]]:
    """Each column's best, with its gain. The largest gain comes first."""
    targets, weight, found = taken[:, None].astype(float), np.ones(len(taken)), []
    for name, values in columns.items():
        gain, condition = best_condition(str(name), values, targets, weight, FEWEST_ROWS, _log_likelihood)
        if condition:
            found.append((gain, condition))
    return sorted(found, key=lambda split: -split[0])


def _log_likelihood(sums: Array, mass: Array) -> Array:
    """Of a constant rate. Unlike least squares, it prizes a side that has no action at all."""
    taken, others = sums[:, 0], (mass - sums[:, 0]).clip(0)
    return xlogy(taken, taken / mass) + xlogy(others, others / mass)


def _shortened(path: Path) -> Path:
    """Without a threshold that a later one on the same side makes idle."""
    kept = []
    for at, (condition, holds) in enumerate(path):
        later = [each for each, side in path[at + 1 :] if each.column == condition.column and side == holds]
        if condition.above is None or not any(each.above is not None for each in later):
            kept.append((condition, holds))
    return tuple(kept)


def _likeliest_columns(covariates: pd.DataFrame, taken: Array, rows: Array, sums: bool) -> pd.DataFrame:
    """The few that tell most of the action in `rows`. A rule may cut a weighted sum of numbers, so that is one."""
    numbers = covariates.select_dtypes("number")
    sample = numbers.iloc[rows]
    mean, scale = sample.mean().fillna(0), sample.std().replace(0, np.inf).fillna(np.inf)
    standardised, centred = ((sample - mean) / scale).fillna(0), taken[rows] - taken[rows].mean()
    screened = (standardised.T @ centred).abs().nlargest(SCREENED).index
    columns = covariates.drop(columns=numbers.columns.difference(screened))
    for name in screened:
        if numbers[name].iloc[rows].nunique() == 2:  # "is 1" reads better than "> 0"
            columns[name] = columns[name].astype("category")

    if sums and len(screened) > 1:
        fitted = np.linalg.lstsq(standardised[screened], centred, rcond=None)[0]
        kept = [at for at in np.argsort(-np.abs(fitted)) if abs(fitted[at]) > 0.1 * np.abs(fitted).max()]
        if len(kept) > 1:
            in_own_units = fitted[kept] / scale[screened[kept]].to_numpy()
            slopes = pd.Series([float(f"{slope / in_own_units[0]:.2g}") for slope in in_own_units], screened[kept])
            columns[_sum_text(slopes)] = numbers[slopes.index].fillna(mean) @ slopes
    return columns[[condition.column for _, condition in _splits(columns.iloc[rows], taken[rows])[:SEARCHED]]]


def _sum_text(slopes: pd.Series) -> str:
    first, *others = slopes.index
    if len(slopes) > NAMED_TERMS:
        return f"a weighted sum of {first}, {others[0]} and {len(others) - 1} more"
    return first + "".join(f" {'+' if slopes[name] > 0 else '−'} {abs(slopes[name]):g}·{name}" for name in others)
