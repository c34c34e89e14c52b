"""A column of many categories as a few numbers: what tends to go with each category.

A site can confound only through what it says of the actions, the rewards and the state. So a category stands for its
means of those. They are taken over training episodes, and never over a row's own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from poml.data.episodes import Array, Episodes
from poml.data.media import plain

MANY = 64  # categories that still get a column each
DIRECTIONS = 3  # that are kept of each group of targets
MOST_COLUMNS = 64  # of a group
AHEAD = 5  # later rewards in a target


@dataclass(frozen=True, eq=False)
class Embedding:
    table: Array  # [categories, d], for other logs
    rows: Array  # [rows, d]; a training row's is from the other episodes


def embed(
    codes: Array, levels: int, episode: Array, targets: list["Array | sparse.csr_array"], training: Array
) -> Embedding:
    """`codes` is each row's category, or -1. Each of `targets` is a group of columns, with NaN where unknown."""
    every, rows = np.where(codes < 0, levels, codes.astype(int)), np.flatnonzero(training)
    codes = every[rows]
    visit = pd.factorize(codes * (episode[-1] + 1) + episode[rows])[0]  # one episode's rows in one category
    by_level, by_visit = _indicators(codes, levels + 1).T, _indicators(visit, int(visit.max()) + 1).T
    counts = np.bincount(codes, minlength=levels + 1)[:, None]
    values = np.hstack([_leading(group[rows], by_level, counts) for group in targets])
    sums, own, visits = by_level @ values, by_visit @ values, np.bincount(visit)[:, None]
    # Shrunk by empirical Bayes. Pairs of different episodes in a category show how much categories truly differ.
    pairs = float((counts**2).sum() - (visits**2).sum())
    between = (((sums**2).sum(0) - (own**2).sum(0)) / max(pairs, 1)).clip(1e-9)
    prior = ((own**2).sum(0) / len(codes) / between - (visits**2).sum() / len(codes)).clip(1e-3)
    table = sums / (counts + prior)
    found = table[every]
    found[rows] = (sums[codes] - own[visit]) / (counts[codes] - visits[visit] + prior)
    return Embedding(table[:levels], found)


def outcomes(log: Episodes, training: Array) -> list["Array | sparse.csr_array"]:
    """Groups of targets: the reward, what follows it, and the action."""
    surprise, later = np.nan_to_num(log.reward - np.nanmean(log.reward[training])), np.zeros(len(log))
    for _ in range(AHEAD):
        later = np.where(log.has_next, np.roll(surprise + later, -1), 0)
    taken = _indicators(log.action, len(log.actions)) if log.dose is None else log.dose[:, None]
    return [log.reward[:, None], *([] if log.is_bandit else [np.column_stack([later, log.terminated])]), taken]


def dummy_codes(frame: pd.DataFrame) -> tuple[list[str], Array] | None:
    """Many columns that spell one category, as `pandas.get_dummies` makes them, and each row's place among them."""
    if frame.shape[1] <= MANY:
        return None
    declared = frame.attrs.get("one_category", False)  # by a simulator, whose marks may be blurred
    names: list[str] = []
    codes = np.full(len(frame), -1)
    for name, column in plain(frame).items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            values = column.to_numpy(float)
            rows = np.flatnonzero(values)
            if len(rows) < len(frame) / 4 and (declared or (values[rows] == 1).all()) and (codes[rows] < 0).all():
                codes[rows] = len(names)
                names.append(str(name))
    return (names, codes) if len(names) > MANY else None


def place_among(dummies: pd.DataFrame) -> Array:
    """The column that each row marks, or -1."""
    codes = np.full(len(dummies), -1)
    for at, (_, column) in enumerate(dummies.items()):
        codes[column.to_numpy(float) != 0] = at
    return codes


def _indicators(codes: Array, count: int) -> sparse.csr_array:
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count))


def _leading(group: "Array | sparse.csr_array", by_level: sparse.csr_array, counts: Array) -> Array:
    """The centred targets, along the directions in which the categories' means differ most. It overwrites `group`."""
    if isinstance(group, np.ndarray):
        group = group[:, :MOST_COLUMNS].astype(float, copy=False)
        for at in range(0, group.shape[1], 8):  # in place, as the whole is large
            part = group[:, at : at + 8]
            part -= np.nansum(part, 0) / (~np.isnan(part)).sum(0).clip(1)
            deviation = np.nan_to_num(part, copy=False).std(0)
            part /= np.where(deviation > 0, deviation, 1)
        if group.shape[1] <= DIRECTIONS:
            return group
    sums, mean = by_level @ group, np.asarray(group.mean(0))
    centred = ((sums if isinstance(sums, np.ndarray) else sums.toarray()) - counts * mean) / np.sqrt(counts.clip(1))
    axes = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -min(DIRECTIONS, group.shape[1] - 1) :]
    axes = axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])])
    return group @ axes - mean @ axes
