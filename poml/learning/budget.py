"""Budgets: the largest share of the log's rows that may get each action, and the prices that keep to them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from poml.data.episodes import Array, Episodes
from poml.errors import require

PRICED_ROWS = 20_000
TEMPERATURES = (1e-1, 1e-2, 1e-3, 1e-4)  # as shares of the scores' spread
ATTEMPTS = 6
GRAIN = 0.003  # a share of the rows that is not worth a further cut

Rule = TypeVar("Rule")


@dataclass(frozen=True, eq=False)
class Budget:
    limits: Array  # [actions]; 1 where there is none
    targets: Array  # a standard error inside the limits, so that new rows keep to them too
    masses: list[Array]  # [rows] each: equal weights, and any sampling weights. The limits hold under both

    @classmethod
    def of(cls, given: Mapping[Any, float] | None, log: Episodes, rows: Array) -> "Budget":
        """Over some `rows` of a log."""
        limits = np.ones(len(log.actions))
        for name, limit in (given or {}).items():
            action = log.action_label(name)
            mend = f"the actions are {list(log.actions)[:20]}" if log.dose is None else "a dose takes a `cost` instead"
            require(action in log.actions, f"`budget` names {name!r}, but {mend}.")
            limits[log.actions.index(action)] = limit
        require(
            limits.sum() >= 1 - 1e-9, "The budgets sum to less than 1, which leaves some rows no action. Raise one."
        )
        margins = np.sqrt(limits * (1 - limits) / log.count)
        if margins.any():  # where every action has a budget, the targets must still leave room for all rows
            margins *= np.clip((limits.sum() - 1) / margins.sum(), 0, 1)
        masses = [np.ones(len(rows))] + ([] if log.weight is None else [log.weight[log.episode[rows]]])
        return cls(limits, (limits - margins).clip(0), [mass / mass.sum() for mass in masses])

    @property
    def capped(self) -> Array:
        """The actions that have a budget."""
        return np.flatnonzero(self.limits < 1)

    def shares(self, chosen: Array) -> Array:
        """[actions], from each row's action."""
        return np.max([np.bincount(chosen, mass, len(self.limits)) for mass in self.masses], axis=0)

    def kept_by(self, rule_for: Callable[[Array], Rule], chosen_by: Callable[[Rule], Array]) -> Rule:
        """A rule that aims at the targets. Where it overshoots a limit, it is made anew for lower ones."""
        targets, attempts = self.targets, []
        for _ in range(ATTEMPTS):
            rule = rule_for(targets)
            excess = (self.shares(chosen_by(rule)) - self.limits - 1e-9).clip(0)
            attempts.append((excess.sum(), rule))
            lower = (targets - np.where(excess > 0, excess + GRAIN / 3, 0)).clip(0)
            if np.array_equal(lower, targets):
                break
            targets = lower
        return min(attempts, key=lambda attempt: attempt[0])[1]


def prices_for(scores: Array, is_open: Array, targets: Array, temperatures: tuple[float, ...] = TEMPERATURES) -> Array:
    """[actions]: the lowest prices λ on the scores s at which each action's share is within its target.

    They are the Lagrange multipliers of the budgets, and minimise the convex dual

        E[ maxₐ (sₐ − λₐ) ] + Σₐ λₐ targetₐ,    λ ≥ 0.

    The maximum is smoothed at a falling temperature. All prices move together, so two actions that serve the same rows
    cannot pass those rows back and forth.
    """
    prices, capped = np.zeros(len(targets)), np.flatnonzero(targets < 1)
    if not len(capped):
        return prices
    every = len(scores) // PRICED_ROWS + 1
    spread = spread_of(scores)
    scaled = np.where(is_open, (scores - scores.mean(1, keepdims=True)) / spread, -np.inf)[::every]
    highest = 1 + 2 * np.ptp(scores, axis=1).max() / spread  # at which an action goes only to rows with no other

    def dual(own: Array, temperature: float) -> tuple[float, Array]:
        prices[capped] = own
        logits = (scaled - prices) / temperature
        value = temperature * logsumexp(logits, axis=1).mean() + own @ targets[capped]
        return value, (targets - softmax(logits, axis=1).mean(0))[capped]

    bounds = [(highest, highest) if targets[action] == 0 else (0, highest) for action in capped]
    found = np.array([low for low, _ in bounds], float)
    for temperature in temperatures:
        tolerances = {"ftol": 1e-14, "gtol": 1e-4, "maxiter": 60}
        found = minimize(dual, found, (temperature,), "L-BFGS-B", jac=True, bounds=bounds, options=tolerances).x
    prices[capped] = found
    return prices * spread


def spread_of(scores: Array) -> float:
    """How far the actions' scores [rows, actions] lie from their row's mean, kept above 0."""
    return float(np.sqrt(scores.var(1).mean())) or 1.0
