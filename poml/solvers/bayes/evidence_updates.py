"""Steps 2 to 4 of the prior: empirical Bayes, by the evidence updates of MacKay ("Bayesian interpolation", 1992).

In a Bayesian regression, the likeliest prior variance of a group of coefficients is the sum of their squared posterior
means, over the number of them that the data determine. Both depend on that variance, so the update is repeated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from poml.sampling import Batch
from poml.sampling.summaries import sums_by
from poml.solvers.bayes.gaussian import Gaussian, precision_root, whitener_of
from poml.solvers.bayes.prior import numbered
from poml.solvers.bayes.system import terms_of
from poml.solvers.calibration import PRIOR
from poml.solvers.features.containers import Inputs

PENALTY_UPDATES = 2
# These keep a penalty's update from being 0/0, for a group that the data say nothing of.
LEAST_DETERMINED = 0.01
LEAST_SQUARES = 1e-12
CONSTANT_GROUP = 0  # the constant test functions, whose penalty is never raised


def rescale_prior(fit: Gaussian, groups: list[str], only_rises: Tensor, count: float = PRIOR.stated_count) -> Gaussian:
    """Step 2: multiplies the prior's scales in each group by the τ that the data favour.

    Each τ starts at 1, and takes a few of MacKay's updates

        τ² ← τ² (n₀ / τ + Σⱼ ε̂ⱼ²) / (n₀ τ + Σⱼ (1 − Var εⱼ)).

    The sums run over the group. ε̂ and Var ε are the posterior mean and variance under the present τ. The terms in n₀
    pull τ back to 1 from either side.

    Args:
        groups: The group of each of the p coefficients.
        only_rises: [p], a mask of those whose τ is at least 1.
        count: n₀.
    """
    group = numbered(groups, fit.prior)
    gram = fit.design.T @ fit.design
    right_side = fit.design.T @ fit.moments(fit.centre)
    tau = torch.ones_like(right_side)  # [p]: each coefficient has its group's
    for _ in range(PRIOR.updates):
        covariance = torch.cholesky_inverse(precision_root(gram * tau * tau[:, None]))
        epsilon = covariance @ (tau * right_side)
        moved = sums_by(group, epsilon**2)[group]
        determined = sums_by(group, 1 - covariance.diagonal())[group]
        tau = tau * ((moved + count / tau) / (determined + count * tau)).sqrt()
        tau = torch.where(only_rises, tau.clamp(min=1), tau)
    return replace(fit, prior=fit.prior * tau)


def narrowing_of(fit: Gaussian, is_line: Tensor) -> Tensor:
    """Step 3: a factor [p] of at most 1 on the proximal prior. The curves share one τ of `rescale_prior`.

    The stated prior allows for readings that are mostly noise. Where they are precise, a long log shows that the curves
    lie near the naive ones. Weights that balanced all the room left over would be large, and add error of their own.
    The mask `is_line` [p] keeps constants and linear terms out of it, as useless covariates would pull τ down.
    """
    rescaled = rescale_prior(fit, [str(flag) for flag in is_line.tolist()], is_line, PRIOR.narrowing_count)
    return (rescaled.prior / fit.prior).nan_to_num(1.0).clamp(max=1)


def stated_test_penalties(tests: Inputs, problem: Batch, mu: float) -> Tensor:
    """The diagonal of μD [m] before the data have a say. A test function's penalty follows its kind of feature."""
    terms = terms_of(tests.basis, problem)
    labels = tests.labels()
    special = {"constant": PRIOR.constant_test, "curves": PRIOR.kernel_test}
    by_kind = [special.get(labels[column], PRIOR.other_test) for column in terms.columns.tolist()]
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
    """Step 4: raises the penalty of each group of test functions that fits only noise in the first stage.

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
    direction = fit.prior * fit.influence(nu).of_prior[0]
    regressors = system.sample[:, :-1]
    variance = float((regressors @ direction).square().sum())
    if variance == 0:
        return fit

    penalties = stated
    for _ in range(PENALTY_UPDATES):
        slopes = fit.whitener.T @ (fit.whitener @ (system.cross @ direction))
        determined = sums_by(group, 1 - fit.whitener.square().sum(0) * penalties / system.size)
        squares = sums_by(group, slopes**2 * stated / variance)
        factor = ((determined + LEAST_DETERMINED) / (squares + LEAST_SQUARES)).clamp(1, PRIOR.largest_raise)
        penalties = stated * torch.where(group == CONSTANT_GROUP, 1, factor[group])
        fit = replace(fit, whitener=whitener_of(system, penalties, lam))
    return fit
