"""Builds the prior of the value bridge's last layer θ for one fold and policy, and holds the posterior under it.

A proxy is often a weak instrument, and then the solution of Mθ = r is mostly noise. The naive bridge is biased, but it
has little noise. So the prior θ = θ₀ + Pε, with ε ~ N(0, I), is centred on the naive bridge θ₀. Each column of P is one
way in which the true bridge may differ from it. The steps are those of "How the prior is built" in docs/method.md.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.sampling import Batch
from poml.sampling.summaries import best_constant, reward_spread
from poml.solvers.bayes.evidence_updates import (
    penalise_useless_tests,
    penalty_groups,
    rescale_prior,
    stated_test_penalties,
)
from poml.solvers.bayes.gaussian import Gaussian, whitener_of
from poml.solvers.bayes.prior import SLOPES, correction_prior, feature_sizes, numbered, stated_prior
from poml.solvers.bayes.system import Linear, System
from poml.solvers.calibration import PRIOR
from poml.solvers.features.containers import Encoding
from poml.solvers.recipe import USUAL_RIDGE, Recipe

LEAST_NOISE = 1e-6  # the residuals' variance σ² is at least this share of the rewards'
LEAST_RIDGE = 1e-7  # stands in for solver.ridge=0, so that the prior stays finite


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posteriors of one problem's naive and proximal value bridges."""

    linear: Linear
    naive: Gaussian  # under the naive moments, for the coefficients of g
    proximal: Gaussian  # under the value moments, with a prior around the naive posterior's mean
    dual: Gaussian  # gives the weight bridge: `proximal`, with the prior's covariance over solver.weight_penalty
    groups: list[str]  # of each column of the proximal prior, such as "factors, own"

    @classmethod
    def of(cls, problem: Batch, encoding: Encoding, recipe: Recipe) -> "Posterior":
        """Empirical Bayes: fits the naive bridge, and then the proximal one around it."""
        level = best_constant(problem) if recipe.centred else 0.0
        linear = Linear(problem, encoding.observation.basis, recipe.form_for(problem), level)
        proximal_system, naive_system = linear.systems(encoding.proxy.basis)
        least_noise = LEAST_NOISE * reward_spread(problem) ** 2

        # 1. State a scale s for each coefficient.
        groups, scales = stated_prior(linear, encoding.observation)

        # 2. Fit the naive bridge θ₀.
        naive = _fit_naive_bridge(naive_system, scales, groups, problem, encoding, recipe, least_noise)
        scales = _raised_scales(scales, naive)
        naive = _with_ridge(naive, recipe.ridge)
        centre = _prior_centre(naive, scales, linear.form)

        # 3. Allow for errors in variables, which gives P.
        prior, parts = correction_prior(centre, scales, naive_system, linear, encoding)
        penalties = stated_test_penalties(encoding.proxy, problem, recipe.mu)
        whitener = whitener_of(proximal_system, penalties, recipe.lam)
        noise = max(proximal_system.noise(centre), least_noise)
        proximal = Gaussian(proximal_system, whitener, centre, prior, noise)

        # 4. Let the data rescale each part of P. With nothing hidden, there is no correction to measure.
        if not problem.observed:
            proximal = proximal.with_fitted_noise(least_noise)
            proximal = rescale_prior(proximal, parts, PRIOR.correction_count)
        proximal = _with_ridge(proximal, recipe.ridge)

        # 5. Penalise useless test functions, which gives D.
        test_groups = penalty_groups(encoding.proxy, problem)
        proximal = penalise_useless_tests(proximal, linear.value_slopes, penalties, test_groups, recipe.lam)

        dual = proximal
        if recipe.weight_penalty != 1:
            dual = replace(proximal, prior=proximal.prior / recipe.weight_penalty**0.5)
        return cls(linear, naive, proximal, dual, [*groups, *SLOPES])

    @property
    def scales(self) -> dict[str, float]:
        """The mean prior standard deviation in each group of coefficients, as the data chose it."""
        groups = self.groups[: -len(SLOPES)]
        deviations = self.proximal.prior.norm(dim=1) * feature_sizes(self.linear)
        group = numbered(groups, deviations)
        return {name: float(deviations[group == number].mean()) for number, name in enumerate(dict.fromkeys(groups))}

    @property
    def of_value(self) -> Gaussian:
        """The posterior that gives the value bridge. With nothing hidden it is the naive one: π would waste data."""
        return self.naive if self.linear.problem.observed else self.proximal


def _fit_naive_bridge(
    system: System,
    scales: Tensor,
    groups: list[str],
    problem: Batch,
    encoding: Encoding,
    recipe: Recipe,
    least_noise: float,
) -> Gaussian:
    """Step 2: Bayesian LSTDQ. It is the posterior under the naive moments, and independent priors N(0, τ² sⱼ²).

    MacKay's updates choose one τ for each of the `groups`. `scales` [p] is s, of which the naive bridge takes only
    g's, as it has no h.
    """
    size = system.cross.shape[1]
    penalties = stated_test_penalties(encoding.observation, problem, recipe.mu)
    naive = Gaussian(
        system,
        whitener=whitener_of(system, penalties, recipe.lam),
        centre=scales.new_zeros(size),
        prior=scales[:size].diag(),
        noise=reward_spread(problem) ** 2,
    )
    naive = naive.with_fitted_noise(least_noise)
    naive = rescale_prior(naive, groups[:size], PRIOR.naive_count)
    return naive.with_fitted_noise(least_noise)


def _raised_scales(scales: Tensor, naive: Gaussian) -> Tensor:
    """s · max(τ, 1) [p]. Where the naive fit raised a coefficient's scale, s keeps the increase, in h too."""
    size = len(naive.prior)
    tau = naive.prior.diagonal() / scales[:size]
    return scales * tau.clamp(min=1).repeat(len(scales) // size)


def _prior_centre(naive: Gaussian, scales: Tensor, form: str) -> Tensor:
    """θ₀ [p], shaped like `scales`: the naive bridge's coefficients in g, and 0 in h."""
    centre = torch.zeros_like(scales)
    if form != "h":
        centre[: len(naive.mean)] = naive.mean
    return centre


def _with_ridge(fit: Gaussian, ridge: float) -> Gaussian:
    """Multiplies the prior's covariance PPᵀ by 0.1 / solver.ridge. The default leaves it as it is."""
    factor = math.sqrt(USUAL_RIDGE / max(ridge, LEAST_RIDGE))
    return replace(fit, prior=fit.prior * factor)
