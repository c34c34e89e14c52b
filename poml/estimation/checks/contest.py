"""Held-out scores of several candidate fits of one log, under one adversary that holds all of their own features.

A fixed adversary cannot see what a candidate misses outside its features, so it favours a bridge that tries less. Each
candidate's bridges are the combinations of its features that its answer rests on. So every weight bridge tests every
value moment here, and every value bridge tests every weight moment, beside the adversary of held_out.py.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.estimation.checks.held_out import SMOOTHING, Score, groups_of, violation
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.study import Study
from poml.losses import residual
from poml.solvers.bayes.gaussian import cholesky, inverse_root
from poml.solvers.sides import VALUE, WEIGHT, Side

CLEAR = 2.5  # standard errors of a gain. Among ten candidates, chance then picks another in about one log of twenty
TINY = 1e-300


@dataclass(frozen=True)
class Standing:
    """One candidate against the first."""

    score: float
    se: float
    difference: float  # its score minus the first's
    difference_se: float  # of that paired difference
    margin: float  # it is below 0 only for a clear gain


def standings(study: Study, fits: list[CrossFit]) -> list[Standing]:
    """A gain is clear if it is `CLEAR` standard errors, and neither bridge's score rises for it.

    The second condition matters because a looser prior always balances better, at a cost in noise.
    """
    scores = _scores(study, fits)
    found = []
    for of_fit in scores:
        total = of_fit[VALUE] + of_fit[WEIGHT]
        of_value, of_weight = (of_fit[side] - scores[0][side] for side in (VALUE, WEIGHT))
        difference = of_value + of_weight
        margin = difference.value + CLEAR * difference.se
        if (rise := max(of_value.value, of_weight.value)) > 0:
            margin = max(margin, rise)
        found.append(Standing(total.value, total.se, difference.value, difference.se, margin))
    return found


@torch.no_grad()
def _scores(study: Study, fits: list[CrossFit]) -> list[dict[Side, Score]]:
    """Each candidate's score on each side. The `fits` are of one policy, on the same folds.

    Let ℓ be the best constant value bridge. With sums over the held-out episodes, bridge j tests candidate i by

        value:   Σ b_Wʲ δⁱ
        weight:  Σ b_Wⁱ (δʲ − δˡ) + Σ (vʲ − vˡ)(O₀).
    """
    estimand = fits[0].estimand
    whole, constant = estimand.whole, estimand.constant_values()
    group, per_fold = groups_of(study, fits[0])
    shares = estimand.shares / estimand.shares.sum()
    first_shares = whole.start_weight / whole.start_weight.sum() / estimand.shares.sum()

    weights = torch.stack([fit.weights for fit in fits], 1)
    constant_residuals = residual(whole, constant)
    changes = torch.stack([fit.residuals - constant_residuals for fit in fits], 1)
    first_constants = whole.over_actions(constant[whole.start], whole.start)
    first_changes = torch.stack([fit.first_values - first_constants for fit in fits], 1)
    reward_unit = max(float(shares @ constant_residuals.square()), TINY) ** 0.5

    def by_group(terms: Tensor, episode: Tensor) -> Tensor:
        sums = terms.new_zeros(len(fits[0].folds) * per_fold, len(fits)).index_add_(0, group[episode], terms)
        return sums.view(-1, per_fold, len(fits))

    starts = by_group(first_shares[:, None] * first_changes, whole.start_episode)
    whiteners = {VALUE: _whitener(weights, shares), WEIGHT: _whitener(changes, shares)}
    scores = []
    for fit in fits:
        moments = {
            VALUE: by_group((shares * fit.residuals / reward_unit)[:, None] * weights, whole.episode),
            WEIGHT: by_group((shares * fit.weights)[:, None] * changes, whole.episode) + starts,
        }
        own = {side: Score.of(moments[side] @ whiteners[side].T) for side in moments}
        scores.append({side: violation(study, fit, side).score + own[side] for side in own})
    return scores


def _whitener(tests: Tensor, shares: Tensor) -> Tensor:
    """(E[f fᵀ] + μI)^(−½) for test functions f [n, k], with μ a small share of their mean square."""
    gram = (tests.T * shares) @ tests
    gram.diagonal().add_(SMOOTHING * gram.diagonal().mean() + TINY)
    return inverse_root(cholesky(gram))
