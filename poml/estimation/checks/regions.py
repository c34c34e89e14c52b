"""Regions of the covariates in which an action is hardly ever taken.

A classification tree looks for them in one half of the episodes. They count only if the other half bears them out. A
category needs no search, so each is also tested on all episodes.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

from poml.data.conditions import Condition, Path, best_condition, between, path_holds
from poml.data.episodes import Array, label

SEARCHED_ROWS = 10_000
DEPTH = 4
SCREENED, SEARCHED = 30, 8  # columns: by their correlation with the action, and then by their best split
FEWEST_ROWS = 10  # on each side of a split
LEAST_GAIN = 8.0  # in log-likelihood, which chance seldom gives
HARDLY_EVER = 0.02  # times the action's rate in all rows
EXPECTED_ROWS, EXPECTED_EPISODES = 10.0, 5.0  # that would have had the action in the other half, at that rate
BY_CHANCE = 1e-3  # the share of the categories found that may be without the action by chance
MOST_STRAYS, SMALLEST_CORE = 40, 0.4  # rows with the action at a region's edge, and the share of it that must be left
NAMED_LEVELS = 6
EVERYWHERE = "all rows"
NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Region:
    path: Path  # with no conditions, it is all rows
    members: Array  # [rows], a mask
    is_empty: bool  # whether the action is hardly ever taken there

    @property
    def where(self) -> str:
        """In words."""
        return " and ".join(_text(condition, holds) for condition, holds in _shortened(self.path)) or EVERYWHERE


def regions_of(covariates: pd.DataFrame, taken: Array, episode: Array, sums: bool = True) -> list[Region]:
    """The regions without an action, or if there is none, the one that has the least of it.

    `taken` is a mask. With `sums`, a condition may also be on a weighted sum of columns.
    """
    usual = taken.mean()
    if not covariates.shape[1] or usual in (0, 1):
        return []
    flags = [name for name, column in covariates.select_dtypes("number").items() if _is_a_flag(column)]
    covariates = covariates.astype(dict.fromkeys(flags, "category"))  # "is 1" reads better than "> 0"
    episode = np.unique(episode, return_inverse=True)[1]
    empty = _empty_categories(covariates, taken, episode)
    rest = ~np.any([np.zeros(len(taken), bool), *(region.members for region in empty)], axis=0)
    rng = np.random.default_rng(0)
    searching = (rng.permutation(episode.max() + 1) % 2 == 0)[episode]
    rows = rng.permutation(np.flatnonzero(searching & rest))[:SEARCHED_ROWS]
    if len(rows) < 2 * FEWEST_ROWS:
        return empty
    columns, usual = _likeliest_columns(covariates, taken, rows, sums), taken[rest].mean()

    def is_telling(members: Array) -> bool:
        held_out = members & ~searching
        return (
            usual * held_out.sum() >= EXPECTED_ROWS and usual * len(np.unique(episode[held_out])) >= EXPECTED_EPISODES
        )

    thinnest, lowest = [], usual
    for path in _leaves(columns.iloc[rows], taken[rows], HARDLY_EVER * usual, ()):
        core = _core(path, columns, taken)
        members = path_holds(core, columns) & rest
        if (
            is_telling(members)
            and max(taken[members & ~searching].mean(), taken[members].mean()) <= HARDLY_EVER * usual
        ):
            empty.append(Region(core, members, is_empty=True))
            continue
        members = path_holds(path, columns) & rest
        if is_telling(members) and taken[members & ~searching].mean() < lowest:
            thinnest, lowest = [Region(path, members, is_empty=False)], taken[members & ~searching].mean()
    return empty or thinnest


def _is_a_flag(column: pd.Series) -> bool:
    return column.iloc[:100].nunique() <= 2 and column.nunique() == 2


def _empty_categories(covariates: pd.DataFrame, taken: Array, episode: Array) -> list[Region]:
    """For each column, the levels in whose episodes chance would not have left the action out. No row is in two."""
    columns = covariates.select_dtypes("category")
    tests = sum(len(column.cat.categories) for _, column in columns.items())
    rest, found = np.ones(len(taken), bool), []
    for name, column in columns.items():
        cells = pd.DataFrame({"level": column, "taken": taken, "episode": episode})[rest].groupby(
            "level", observed=True
        )
        chance = (1 - taken[rest].mean()) ** cells["episode"].nunique()
        chance = chance.where(cells["taken"].sum() == 0, 1.0)
        passing = chance[chance * tests < BY_CHANCE * chance.rank(method="max")]  # Benjamini and Hochberg's rule
        is_empty = chance <= passing.max()
        if is_empty.any():
            path = ((Condition(str(name), levels=tuple(sorted(map(label, is_empty.index[is_empty])))), True),)
            found.append(Region(path, path_holds(path, covariates) & rest, is_empty=True))
            rest = rest & ~found[-1].members
    return found


def _core(path: Path, columns: pd.DataFrame, taken: Array) -> Path:
    """With its thresholds drawn in past the rows that got the action, if those lie at its edge.

    A threshold from half of the rows is a little off, and so lets in a few from beyond the true one.
    """
    core, members = path, path_holds(path, columns)
    size = members.sum()
    for _ in range(MOST_STRAYS if (members & taken).sum() <= MOST_STRAYS else 0):
        strays = np.flatnonzero(members & taken)
        if not len(strays):
            break
        tighter = [each for at in range(len(core)) if (each := _past(core, at, columns, members, strays[0]))]
        core = max(tighter, key=lambda each: int(path_holds(each, columns).sum()), default=())
        members = path_holds(core, columns)
        if not core or members.sum() < SMALLEST_CORE * size:
            return path
    return core


def _past(path: Path, at: int, columns: pd.DataFrame, members: Array, row: int) -> Path | None:
    """With one condition's threshold moved so that it leaves out a row, if that can be done."""
    condition, holds = path[at]
    if condition.above is None:
        return None
    values = columns[condition.column].to_numpy(float)
    inside = values[members & (values > values[row] if holds else values < values[row])]
    if not len(inside):
        return None
    above = between(values[row], inside.min()) if holds else between(inside.max(), values[row])
    return (*path[:at], (replace(condition, above=above), holds), *path[at + 1 :])


def _text(condition: Condition, holds: bool) -> str:
    """With only the first of many levels."""
    levels = condition.levels
    if len(levels) > NAMED_LEVELS:
        levels = (*levels[: NAMED_LEVELS - 1], f"and {len(levels) - NAMED_LEVELS + 1} more")
    return replace(condition, levels=levels).text(holds)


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

    if sums and len(screened) > 1:
        fitted = _logistic_slopes(standardised[screened].to_numpy(), taken[rows])
        kept = [at for at in np.argsort(-np.abs(fitted)) if abs(fitted[at]) > 0.1 * np.abs(fitted).max()]
        if len(kept) > 1:
            in_own_units = fitted[kept] / scale[screened[kept]].to_numpy()
            slopes = pd.Series([float(f"{slope / in_own_units[0]:.2g}") for slope in in_own_units], screened[kept])
            columns[_sum_text(slopes)] = numbers[slopes.index].fillna(mean) @ slopes
    return columns[[condition.column for _, condition in _splits(columns.iloc[rows], taken[rows])[:SEARCHED]]]


def _logistic_slopes(x: Array, taken: Array) -> Array:
    """By Newton's method, with a ridge that keeps them finite where a rule separates the rows."""
    design, slopes = np.column_stack([x, np.ones(len(x))]), np.zeros(x.shape[1] + 1)
    for _ in range(NEWTON_STEPS):
        chance = expit(design @ slopes)
        curvature = (design.T * chance * (1 - chance)) @ design + np.eye(len(slopes))
        slopes += np.linalg.solve(curvature, design.T @ (taken - chance) - slopes)
    return slopes[:-1]


def _sum_text(slopes: pd.Series) -> str:
    first, *others = slopes.index
    return first + "".join(f" {'+' if slopes[name] > 0 else '−'} {abs(slopes[name]):g}·{name}" for name in others)
