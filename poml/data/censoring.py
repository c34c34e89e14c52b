"""Inverse-probability-of-censoring weights: each row that stayed also stands for those like it that left.

A row can be lost at three points: before its action, before its outcome, or before the next row. Every layout of
drop-out is one of these, and each gets the same logistic model of all that was logged by then.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from poml.data.episodes import NO_ACTION, Array, Episodes
from poml.data.media import plain

MODEL_ROWS = 50_000
MOST_COLUMNS, MOST_LEVELS, MOST_PRODUCTS = 40, 12, 8
MOST_WEIGHT = 20.0  # times that of the step's usual row
PRIOR_ROWS = 4.0  # the ridge on each standardised slope, in rows' worth of information
UNBALANCED = 1.5  # standard errors beyond the largest that chance gives
MATERIAL = 0.02  # a gap between the rows that stayed and all rows, in standard deviations

Predictor = tuple[str, Callable[[Array], Array]]  # a name, and its values at some rows


@dataclass(frozen=True, eq=False)
class Censoring:
    """Each array has an entry for each row of the log."""

    action: Array  # one over the chance of having an action; 0 for a row that has none
    outcome: Array  # one over the chance of having an action and an outcome; 0 for a row that has none
    onward: Array  # one over the chance that the next row was logged; 1 where none is needed, and 0 where it is lost
    usual: Array  # the chance of both for the step as a whole
    unbalanced: list[str]  # what the rows that stayed still differ in, after weighting

    @classmethod
    def of(cls, log: Episodes, at_risk: Array, needs_next: Array) -> "Censoring":
        chose, rewarded = log.chosen != NO_ACTION, log.action != NO_ACTION
        stages = ((at_risk, chose), (at_risk & chose, rewarded), (at_risk & rewarded & needs_next, log.has_next))
        weights, usual, unbalanced = [], np.ones(len(log), np.float32), list[str]()
        for known, (exposed, stays) in enumerate(stages):
            counts = np.bincount(log.step, exposed)
            share = np.where(counts > 0, np.bincount(log.step, exposed & stays) / counts.clip(1), 1)
            own = np.where(exposed, stays, 1).astype(float)
            rows = np.flatnonzero(exposed & ((share > 0) & (share < 1))[log.step])
            if len(rows):
                own[rows], found = _weights(log, rows, stays[rows], list(_predictors(log, known, rows, stays)))
                usual, unbalanced = usual * share[log.step], unbalanced + found
            weights.append(own)
        return cls(weights[0], weights[0] * weights[1], weights[2], usual, unbalanced)


def _predictors(log: Episodes, known: int, rows: Array, stays: Array) -> Iterator[Predictor]:
    """What was logged by one of the three points: the row's own columns, and the row before."""
    before = log.earlier(1)

    def numbers(name: str, values: "Array | pd.Series[float]", lag: int = 0) -> Iterator[Predictor]:
        def at(own: Array) -> Callable[[Array], Array]:
            return lambda rows: np.where(before[rows] < 0, np.nan, own[rows - 1]) if lag else own[rows].astype(float)

        name += "_lag1" * lag
        if not isinstance(values.dtype, pd.CategoricalDtype):
            yield name, at(own := np.asarray(values))
            yield from [(f"{name} missing", at(np.isnan(own)))] if np.isnan(own[rows - lag]).any() else ()
            return
        codes = pd.Categorical(values).codes.astype(int) + 1
        for level in np.argsort(-np.bincount(codes), kind="stable")[: min(MOST_LEVELS, len(np.unique(codes)) - 1)]:
            yield name, at(codes == level)
        if codes.max() > MOST_LEVELS and not lag:
            yield name, at(_share_staying(codes, rows, stays))

    action = pd.Series(pd.Categorical.from_codes(log.chosen, pd.Index(log.actions))) if log.dose is None else log.dose
    yield from numbers("step", log.step)
    for name, values in [("action", action), ("reward", log.reward)][:known]:
        yield from numbers(name, values)
    for frame in (log.observations, log.covariates, log.proxies):
        for title, column in plain(frame).items():
            yield from numbers(str(title), column)
    if (before[rows] >= 0).any():
        for past, values in [("action", action), ("reward", log.reward), *plain(log.observations).items()]:
            yield from numbers(str(past), values, 1)


def _share_staying(codes: Array, rows: Array, stays: Array) -> Array:
    """Of each row's category, among the other half of the rows, and shrunk toward the share of all."""
    half = np.random.default_rng(0).integers(2, size=len(codes))
    cells, size = (2 * codes + half)[rows], 2 * codes.max() + 2
    surprise = np.bincount(cells, stays[rows] - stays[rows].mean(), size) / (np.bincount(cells, minlength=size) + 10)
    return surprise[2 * codes + 1 - half]


def _weights(log: Episodes, rows: Array, stays: Array, predictors: list[Predictor]) -> tuple[Array, list[str]]:
    """Within a step the weights add up to its rows, so with no dependence they are Kaplan–Meier's."""
    step = np.unique(log.step[rows], return_inverse=True)[1]
    mass = np.ones(len(rows)) if log.weight is None else log.weight[log.episode[rows]]
    share = (np.bincount(step, mass * stays) / np.bincount(step, mass))[step]
    sample = np.random.default_rng(0).permutation(len(rows))[:MODEL_ROWS]
    surprise = (mass * (stays - share))[sample]
    model = _Model(predictors, rows[sample], surprise)
    model.fit(logit(share[sample]), stays[sample], mass[sample])
    effects = np.concatenate([model.effects(part) for part in np.array_split(rows, len(rows) // MODEL_ROWS + 1)])
    weights = stays / expit(logit(share) + effects).clip(share / MOST_WEIGHT)
    weights *= (np.bincount(step, mass) / np.bincount(step, mass * weights))[step]
    return weights, model.unbalanced((mass * share * (weights - 1))[sample])


class _Model:
    """Logistic in the predictors, and in the products and thresholds of them that the data clearly ask for."""

    def __init__(self, predictors: list[Predictor], rows: Array, surprise: Array) -> None:
        def moments(values: Array) -> tuple[float, float, float]:
            mean = float(np.nansum(values) / max(1, np.count_nonzero(~np.isnan(values))))
            centred = np.nan_to_num(values - mean)
            scale = float(centred.std()) or np.inf
            return mean, scale, abs(surprise @ centred / scale) + abs(surprise @ (centred / scale).clip(-4, 4) ** 2) / 2

        found = np.array([moments(values(rows)) for _, values in predictors])
        own = np.array([name in ("action", "reward") for name, _ in predictors])  # may matter only in products
        kept = [at for at in np.lexsort((-found[:, 2], ~own))[:MOST_COLUMNS] if np.isfinite(found[at, 1])]
        self.predictors, (self.mean, self.scale, _) = [predictors[at] for at in kept], found[kept].T
        columns = self._columns(rows)
        self.thresholds = [
            (at, cut)
            for at, column in enumerate(columns.T)
            if len(np.unique(column[:200])) > 2
            for cut in np.quantile(column, [0.15, 0.5, 0.85])
        ]
        self.factors = self._factors(rows)
        self.terms: list[tuple[int, ...]] = [(at,) for at in range(1 + len(kept))]  # each is a product of factors
        self.slopes = np.zeros(len(self.terms))

    def fit(self, offset: Array, stays: Array, mass: Array) -> None:
        for added in range(MOST_PRODUCTS + 1):
            design = self._design(self.factors)
            for _ in range(12):
                chance = expit(offset + design @ self.slopes)
                curvature = (design.T * (mass * chance * (1 - chance))) @ design + PRIOR_ROWS * np.eye(len(self.slopes))
                move = np.linalg.solve(curvature, design.T @ (mass * (stays - chance)) - PRIOR_ROWS * self.slopes)
                self.slopes += move / max(1.0, float(np.abs(move).max()))
                if np.abs(move).max() < 1e-3:
                    break
            excess, term, _ = self._worst(mass * (stays - chance), mass**2 * chance * (1 - chance))
            if excess < 0 or added == MOST_PRODUCTS:
                return
            self.terms, self.slopes = [*self.terms, term], np.append(self.slopes, 0)

    def effects(self, rows: Array) -> Array:
        return self._design(self._factors(rows)) @ self.slopes

    def unbalanced(self, surplus: Array) -> list[str]:
        """`surplus` is how much more than itself each row of the sample stands for."""
        excess, term, gap = self._worst(surplus, surplus**2 + 0.1 * np.mean(surplus**2))
        names = ["", *(name for name, _ in self.predictors), *(self.predictors[at][0] for at, _ in self.thresholds)]
        return [" with ".join(dict.fromkeys(names[at] for at in term if at))] * bool(
            excess > UNBALANCED and gap > MATERIAL
        )

    def _worst(self, errors: Array, variances: Array) -> tuple[float, tuple[int, ...], float]:
        """The term times a factor that the errors follow most: its z beyond chance, and its standardised mean."""
        design, factors = self._design(self.factors), self.factors
        sums = np.abs((design.T * errors) @ factors)
        z = sums / np.sqrt((design.T**2 * variances) @ factors**2 + 1e-9)
        term, factor = np.unravel_index(z.argmax(), z.shape)
        size = np.sqrt(np.mean((design[:, term] * factors[:, factor]) ** 2)) * len(errors) + 1e-9
        return z.max() - np.sqrt(2 * np.log(10 * z.size)), (*self.terms[term], int(factor)), sums[term, factor] / size

    def _columns(self, rows: Array) -> Array:
        values = np.column_stack([np.empty((len(rows), 0)), *(values(rows) for _, values in self.predictors)])
        return np.nan_to_num((values - self.mean) / self.scale).clip(-4, 4)

    def _factors(self, rows: Array) -> Array:
        columns = self._columns(rows)
        steps = (2.0 * (columns[:, at] > cut) - 1 for at, cut in self.thresholds)
        return np.column_stack([np.ones(len(rows)), columns, *steps])

    def _design(self, factors: Array) -> Array:
        return np.column_stack([factors[:, list(term)].prod(1) for term in self.terms])
