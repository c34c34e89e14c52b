"""Steps 4 and 5 of the prior: empirical Bayes, by the evidence updates of MacKay ("Bayesian interpolation", 1992).

In a Bayesian regression, the likeliest prior variance of a group of coefficients is the sum of their squared posterior
means, over the number of them that the data determine. Both depend on that variance, so the update is repeated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from poml.sampling import Batch
from poml.solvers.bayes.gaussian import Gaussian, precision_root, whitener_of
from poml.solvers.bayes.prior import numbered
from poml.solvers.bayes.system import terms_of
from poml.solvers.calibration import PRIOR
from poml.solvers.features.containers import Inputs

PENALTY_UPDATES = 2
LARGEST_RAISE = 1e5  # the most that a test function's stated penalty is multiplied by
# These keep a penalty's update from being 0/0, for a group that the data say nothing of.
LEAST_DETERMINED = 0.01
LEAST_SQUARES = 1e-12
CONSTANT_GROUP = 0  # the constant test functions, whose penalty is never raised


def rescale_prior(fit: Gaussian, parts: list[str], stated_count: float) -> Gaussian:
    """Step 4: multiplies each part of the prior's columns by the τ that the data favour.

    Each τ starts at 1, and takes a few of MacKay's updates

        τ² ← (n₀ + τ² Σⱼ ε̂ⱼ²) / (n₀ + Σⱼ (1 − Var εⱼ)).

    The sums run over the part's columns. ε̂ and Var ε are the posterior mean and variance under the present τ.

    Args:
        fit: Has the prior P [p, k] to rescale.
        parts: The part that each of the k columns is in.
        stated_count: n₀. The stated scale counts as so many coefficients.
    """
    part = numbered(parts, fit.prior)
    gram = fit.design.T @ fit.design
    right_side = fit.design.T @ fit.moments(fit.centre)
    tau = torch.ones_like(right_side)  # [k]: each column has its part's
    for _ in range(PRIOR.updates):
        covariance = torch.cholesky_inverse(precision_root(gram * tau * tau[:, None]))
        epsilon = covariance @ (tau * right_side)
        moved = part.bincount((tau * epsilon) ** 2)
        determined = part.bincount(1 - covariance.diagonal())
        tau_of_part = ((moved + stated_count) / (determined + stated_count)).sqrt()
        tau = tau_of_part[part]
    return replace(fit, prior=fit.prior * tau)


def stated_test_penalties(tests: Inputs, problem: Batch, mu: float) -> Tensor:
    """The diagonal of μD [m] before the data have a say. A test function's penalty follows its kind of feature."""
    terms = terms_of(tests.basis, problem)
    labels = tests.labels()
    by_kind = [PRIOR.test_penalties[labels[column]] for column in terms.columns.tolist()]
    return problem.reward.new_tensor(by_kind) * mu * terms.scales**2


def penalty_groups(tests: Inputs, problem: Batch) -> Tensor:
    """The number [m] of each test function's group: one kind of feature, either shared or the actions' own."""
    terms = terms_of(tests.basis, problem)
    labels = tests.labels()
    keys = []
    for column, is_shared in zip(terms.columns.tolist(), terms.shared.tolist(), strict=True):
        keys.append(f"{labels[column]} {is_shared}")
    is_constant = terms.columns < tests.basis.intercept
    return torch.where(is_constant, CONSTANT_GROUP, 1 + numbered(keys, problem.reward))


def penalise_useless_tests(fit: Gaussian, nu: Tensor, stated: Tensor, group: Tensor, lam: float) -> Gaussian:
    """Step 5: raises the penalty of each group of test functions that fits only noise in the first stage.

    Such instruments pull two-stage least squares toward the naive answer. The first stage that matters is that of
    u = xᵀd, where d = Cν is the direction in which the value is least certain. Its ridge regression on the test
    functions has the slopes β = WᵀW M d. MacKay's update multiplies a group's stated penalties by

        Σⱼ (1 − (WᵀW)ⱼⱼ μDⱼ / n)  /  Σⱼ (βⱼ² statedⱼ / E[u²]),

    if that is above 1. The sums run over the group, and the first counts the slopes that the data determine.

    Args:
        fit: Has the whitener W of the `stated` penalties.
        nu: ν [1, p], what each coefficient adds to the value.
        stated: [m], from `stated_test_penalties`.
        group: [m], from `penalty_groups`.
        lam: λ, the penalty on E[f²].
    """
    system = fit.system
    direction = fit.prior @ fit.influence(nu).of_prior[0]
    regressors = system.sample[:, :-1]
    variance = float((regressors @ direction).square().sum())
    if variance == 0:
        return fit

    penalties = stated
    for _ in range(PENALTY_UPDATES):
        slopes = fit.whitener.T @ (fit.whitener @ (system.cross @ direction))
        determined = group.bincount(1 - fit.whitener.square().sum(0) * penalties / system.size)
        squares = group.bincount(slopes**2 * stated / variance)
        factor = ((determined + LEAST_DETERMINED) / (squares + LEAST_SQUARES)).clamp(1, LARGEST_RAISE)
        penalties = stated * torch.where(group == CONSTANT_GROUP, 1, factor[group])
        fit = replace(fit, whitener=whitener_of(system, penalties, lam))
    return fit
