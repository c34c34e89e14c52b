"""Regions of the covariates in which an action is hardly ever taken.

A classification tree looks for them in one half of the episodes. They count only if the other half bears them out. A
category needs no search, so each is also tested on all episodes.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, xlogy

from poml.data.conditions import Condition, Path, best_condition, between, path_holds
from poml.data.episodes import Array, label

# What counts as a region without the action.
HARDLY_EVER = 0.02  # the action's rate there is at most this share of its usual rate
EXPECTED_ROWS, EXPECTED_EPISODES = (
    10.0,
    5.0,
)  # at the usual rate, so many of its held-out ones would have had the action
FALSE_DISCOVERY_RATE = 1e-3  # the share of the categories found that may be without the action by chance
LONG_TAIL = 100.0  # rows that would have had the action at its usual rate. If none did, no fading excuses that

# The tree.
SEARCHED_ROWS = 10_000
SCREENED_COLUMNS = 30  # columns of numbers that are kept, by their correlation with the action
SEARCHED_COLUMNS = 8  # columns that the tree may then split, by the gain of their best split
DEPTH = 4
FEWEST_ROWS = 10  # on each side of a split
LEAST_GAIN = 8.0  # of a split in log-likelihood, which chance seldom gives
MOST_STRAYS = 40  # rows with the action that may be cut from a region's edge
SMALLEST_CORE = 0.4  # the share of the region that must then be left

# The weighted sum of columns that the tree may also split.
NEWTON_STEPS = 8
LEAST_SLOPE = 0.1  # a column whose slope is below this share of the largest is left out of the sum

NAMED_LEVELS = 6  # the most categories that a region's description lists
EVERYWHERE = "all rows"


@dataclass(frozen=True, eq=False)
class Region:
    """Some rows, and the conditions on the covariates that describe them."""

    path: Path  # each condition, and whether it holds there. With no conditions, the region is all rows
    members: Array  # [rows], a mask
    is_empty: bool  # whether the action is hardly ever taken there

    @property
    def where(self) -> str:
        """The region's conditions in words."""
        if not self.path:
            return EVERYWHERE
        return " and ".join(_condition_text(condition, holds) for condition, holds in _shortened(self.path))


def regions_of(covariates: pd.DataFrame, taken: Array, episode: Array, sums: bool = True) -> list[Region]:
    """The regions without an action, or if there is none, the one that has the least of it.

    Args:
        covariates: [rows, columns].
        taken: [rows], a mask of those that got the action.
        episode: [rows], the number of each one's episode.
        sums: Whether a condition may also be on a weighted sum of columns.
    """
    if not covariates.shape[1] or taken.mean() in (0, 1):
        return []
    flags = [name for name, column in covariates.select_dtypes("number").items() if _is_a_flag(column)]
    covariates = covariates.astype(dict.fromkeys(flags, "category"))  # "is 1" reads better than "> 0"
    _, episode = np.unique(episode, return_inverse=True)

    empty = _empty_categories(covariates, taken, episode)
    remaining = np.ones(len(taken), bool)
    for region in empty:
        remaining &= ~region.members

    leaves = _regions_by_tree(covariates, taken, episode, remaining, sums)
    empty += [region for region in leaves if region.is_empty]
    return empty or leaves


def _regions_by_tree(
    covariates: pd.DataFrame, taken: Array, episode: Array, remaining: Array, sums: bool
) -> list[Region]:
    """Grows a tree on the `remaining` rows. Gives its leaves without the action, and then the thinnest other one."""
    rng = np.random.default_rng(0)
    is_searched = (rng.permutation(episode.max() + 1) % 2 == 0)[episode]
    rows = rng.permutation(np.flatnonzero(is_searched & remaining))[:SEARCHED_ROWS]
    if len(rows) < 2 * FEWEST_ROWS:
        return []
    columns = _likeliest_columns(covariates, taken, rows, sums)
    usual_rate = taken[remaining].mean()
    rare_rate = HARDLY_EVER * usual_rate

    def held_out_rate(members: Array) -> float:
        """The action's rate in a region's held-out rows. It is infinite where they are too few to tell."""
        held_out = members & ~is_searched
        if usual_rate * held_out.sum() < EXPECTED_ROWS:
            return np.inf
        if usual_rate * len(np.unique(episode[held_out])) < EXPECTED_EPISODES:
            return np.inf
        return taken[held_out].mean()

    leaves = _leaves(columns.iloc[rows], taken[rows], rare_rate, ())
    bare = {}
    for path in leaves:
        core = _core(path, columns, taken)
        members = path_holds(core, columns) & remaining
        if held_out_rate(members) <= rare_rate and taken[members].mean() <= rare_rate:
            bare[path] = Region(core, members, is_empty=True)
    elsewhere = remaining & ~np.any([region.members for region in bare.values()], 0)

    empty = []
    thinnest = []
    lowest_rate = usual_rate
    for path in leaves:
        if path in bare and not _is_a_tail(bare[path].members, elsewhere, columns, taken):
            empty.append(bare[path])
            continue
        members = path_holds(path, columns) & remaining
        rate = held_out_rate(members)
        if rate < lowest_rate:
            thinnest = [Region(path, members, is_empty=False)]
            lowest_rate = rate
    return empty + thinnest


def _is_a_tail(members: Array, elsewhere: Array, columns: pd.DataFrame, taken: Array) -> bool:
    """Whether an action is merely rare in a region: its chance fades toward it, and does not break off at its edge.

    That is a likelihood ratio test. One logistic regression for all rows stands against one for the rows `elsewhere`,
    beside a rate of their own for the `members`.
    """
    count, size = taken[members].sum(), members.sum()
    if count == 0 and size * taken.mean() > LONG_TAIL:
        return False
    numbers = columns.select_dtypes("number")
    x = ((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy()

    def log_likelihood(rows: Array) -> float:
        *slopes, offset = _logistic_regression(x[rows], taken[rows])
        return float(log_expit((x[rows] @ slopes + offset) * np.where(taken[rows], 1, -1)).sum())

    apart = log_likelihood(elsewhere) + _log_likelihood(np.array([[count]]), np.array([size]))[0]
    return bool(apart - log_likelihood(elsewhere | members) < LEAST_GAIN)


def _is_a_flag(column: pd.Series) -> bool:
    """Whether a column has just two values. A look at its first rows settles most columns quickly."""
    return column.iloc[:100].nunique() <= 2 and column.nunique() == 2


def _empty_categories(covariates: pd.DataFrame, taken: Array, episode: Array) -> list[Region]:
    """For each column, the levels in whose episodes chance would not have left the action out. No row is in two.

    If the action has the rate r, a level of m episodes that never got it has the p-value (1 − r)^m. Benjamini and
    Hochberg's rule chooses among the levels.
    """
    columns = covariates.select_dtypes("category")
    tests = sum(len(column.cat.categories) for _, column in columns.items())
    remaining = np.ones(len(taken), bool)
    regions = []
    for name, column in columns.items():
        table = pd.DataFrame({"level": column, "taken": taken, "episode": episode})[remaining]
        by_level = table.groupby("level", observed=True)
        p_values = (1 - taken[remaining].mean()) ** by_level["episode"].nunique()
        p_values = p_values.where(by_level["taken"].sum() == 0, 1.0)
        significant = p_values[p_values * tests < FALSE_DISCOVERY_RATE * p_values.rank(method="max")]
        if significant.empty:
            continue
        levels = p_values.index[p_values <= significant.max()]
        condition = Condition(str(name), levels=tuple(sorted(map(label, levels))))
        path = ((condition, True),)
        members = path_holds(path, covariates) & remaining
        regions.append(Region(path, members, is_empty=True))
        remaining = remaining & ~members
    return regions


def _core(path: Path, columns: pd.DataFrame, taken: Array) -> Path:
    """A path with its thresholds drawn in past the rows that got the action, if those lie at its edge.

    A threshold from half of the rows is a little off, and so lets in a few from beyond the true one.
    """
    members = path_holds(path, columns)
    if (members & taken).sum() > MOST_STRAYS:
        return path
    least_size = SMALLEST_CORE * members.sum()

    core = path
    for _ in range(MOST_STRAYS):
        strays = np.flatnonzero(members & taken)
        if not len(strays):
            break
        attempts = [_excluding_row(core, place, columns, members, strays[0]) for place in range(len(core))]
        candidates = [attempt for attempt in attempts if attempt is not None]
        if not candidates:
            return path
        core = max(candidates, key=lambda candidate: int(path_holds(candidate, columns).sum()))
        members = path_holds(core, columns)
        if members.sum() < least_size:
            return path
    return core


def _excluding_row(path: Path, place: int, columns: pd.DataFrame, members: Array, row: int) -> Path | None:
    """A path with the threshold of the condition at `place` moved just past a row. None if that cannot be done."""
    condition, holds = path[place]
    if condition.above is None:
        return None
    values = columns[condition.column].to_numpy(float)
    is_farther_in = values > values[row] if holds else values < values[row]
    kept = values[members & is_farther_in]
    if not len(kept):
        return None
    threshold = between(values[row], kept.min()) if holds else between(kept.max(), values[row])
    return (*path[:place], (replace(condition, above=threshold), holds), *path[place + 1 :])


def _condition_text(condition: Condition, holds: bool) -> str:
    """A condition in words. Of many levels, only the first few are named."""
    levels = condition.levels
    if len(levels) > NAMED_LEVELS:
        levels = (*levels[: NAMED_LEVELS - 1], f"and {len(levels) - NAMED_LEVELS + 1} more")
    return replace(condition, levels=levels).text(holds)


def _leaves(columns: pd.DataFrame, taken: Array, rare_rate: float, path: Path) -> list[Path]:
    """The leaves of a tree below `path`. It stops where the action is rare enough, or where no split tells more."""
    splits = []
    if len(path) < DEPTH and rare_rate < taken.mean() < 1:
        splits = _splits(columns, taken)
    gain, condition = splits[0] if splits else (0.0, None)
    if condition is None or gain < LEAST_GAIN:
        return [path] if path else []  # the root alone is no region

    holds = condition.holds(columns[condition.column])
    leaves = []
    for side in (True, False):
        leaves += _leaves(columns[holds == side], taken[holds == side], rare_rate, (*path, (condition, side)))
    return leaves


def _splits(columns: pd.DataFrame, taken: Array) -> list[tuple[float, Condition]]:
    """Each column's best split, as its gain and its condition. The largest gain comes first."""
    targets = taken[:, None].astype(float)
    weight = np.ones(len(taken))
    splits = []
    for name, values in columns.items():
        gain, condition = best_condition(str(name), values, targets, weight, FEWEST_ROWS, _log_likelihood)
        if condition:
            splits.append((gain, condition))
    return sorted(splits, key=lambda split: -split[0])


def _log_likelihood(sums: Array, mass: Array) -> Array:
    """The Bernoulli log-likelihood of a constant rate. Unlike least squares, it prizes a side with no action at all."""
    taken = sums[:, 0]
    others = (mass - taken).clip(0)
    return xlogy(taken, taken / mass) + xlogy(others, others / mass)


def _shortened(path: Path) -> Path:
    """A path without the thresholds that a later one, on the same column and side, makes idle."""
    kept = []
    for place, (condition, holds) in enumerate(path):
        has_later_threshold = any(
            later.column == condition.column and later.above is not None and side == holds
            for later, side in path[place + 1 :]
        )
        if condition.above is None or not has_later_threshold:
            kept.append((condition, holds))
    return tuple(kept)


def _likeliest_columns(covariates: pd.DataFrame, taken: Array, rows: Array, sums: bool) -> pd.DataFrame:
    """The few columns that tell most of the action in `rows`.

    The staff may follow a threshold on a score. So with `sums`, the weighted sum that a logistic regression finds is a
    candidate too.
    """
    numbers = covariates.select_dtypes("number")
    sample = numbers.iloc[rows]
    mean = sample.mean().fillna(0)
    scale = sample.std().replace(0, np.inf).fillna(np.inf)  # a constant column becomes 0
    standardised = ((sample - mean) / scale).fillna(0)
    covariances = standardised.T @ (taken[rows] - taken[rows].mean())
    screened = covariances.abs().nlargest(SCREENED_COLUMNS).index
    columns = covariates.drop(columns=numbers.columns.difference(screened))

    if sums and len(screened) > 1:
        slopes = _logistic_regression(standardised[screened].to_numpy(), taken[rows])[:-1]
        sizes = np.abs(slopes)
        kept = [place for place in np.argsort(-sizes) if sizes[place] > LEAST_SLOPE * sizes.max()]
        if len(kept) > 1:
            # So that the sum reads well, its first weight is 1, and the others have two digits.
            unscaled = slopes[kept] / scale[screened[kept]].to_numpy()
            weights = pd.Series([float(f"{slope / unscaled[0]:.2g}") for slope in unscaled], screened[kept])
            columns[_sum_text(weights)] = numbers[weights.index].fillna(mean) @ weights

    best_splits = _splits(columns.iloc[rows], taken[rows])[:SEARCHED_COLUMNS]
    return columns[[condition.column for _, condition in best_splits]]


def _logistic_regression(x: Array, taken: Array) -> Array:
    """The d slopes and then the offset of a logistic regression on x [n, d], by Newton's method.

    A ridge of 1 keeps them finite where a rule separates the rows.
    """
    design = np.column_stack([x, np.ones(len(x))])
    coefficients = np.zeros(design.shape[1])
    for _ in range(NEWTON_STEPS):
        probability = expit(design @ coefficients)
        gradient = design.T @ (taken - probability) - coefficients
        hessian = (design.T * probability * (1 - probability)) @ design + np.eye(len(coefficients))
        coefficients += np.linalg.solve(hessian, gradient)
    return coefficients


def _sum_text(weights: pd.Series) -> str:
    """A weighted sum of columns in words, such as "age + 0.5·weight". The first weight is 1."""
    text = weights.index[0]
    for name, weight in weights.iloc[1:].items():
        sign = "+" if weight > 0 else "−"
        text += f" {sign} {abs(weight):g}·{name}"
    return text
