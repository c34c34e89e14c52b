"""Builds the prior of the value bridge's last layer θ for one fold and policy, and holds the posterior under it.

A proxy is often a weak instrument, and then the solution of Mθ = r is mostly noise. The naive bridge is biased, but it
has little noise. So the prior θ = θ₀ + Pε, with ε ~ N(0, I), is centred on the naive bridge θ₀. P is diagonal.
The steps are those of "How the prior is built" in docs/method.md.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from poml.sampling import Batch
from poml.sampling.summaries import best_constant, effective_horizon, reward_spread
from poml.solvers.bayes.evidence_updates import (
    narrowing_of,
    penalise_useless_tests,
    penalty_groups,
    rescale_prior,
    stated_test_penalties,
)
from poml.solvers.bayes.gaussian import Gaussian, whitener_of
from poml.solvers.bayes.prior import (
    Group,
    correction_scales,
    feature_sizes,
    groups_of,
    mask,
    numbered,
    stated_scales,
)
from poml.solvers.bayes.system import Linear, System
from poml.solvers.features.containers import LINES, Features
from poml.solvers.settings import USUAL_RIDGE, BridgeSettings

LEAST_NOISE = 1e-6  # the residuals' variance σ² is at least this share of the rewards'
NOISE_BLOCKS = 8  # of episodes, whose spread shows the moments' own noise
LEAST_RIDGE = 1e-7  # stands in for solver.ridge=0, so that the prior stays finite


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posteriors of one problem's naive and proximal value bridges."""

    linear: Linear
    naive: Gaussian  # under the naive moments, for the coefficients of g
    proximal: Gaussian  # under the value moments, with a prior around the naive posterior's mean
    dual: Gaussian  # gives the weight bridge: `proximal`, with the prior's covariance over solver.weight_penalty
    groups: list[str]  # of each coefficient, such as "factors, own"
    narrowing: Tensor  # [p]: what the evidence multiplied the diagonal of P by

    @classmethod
    def of(cls, problem: Batch, features: Features, settings: BridgeSettings) -> "Posterior":
        """Empirical Bayes: fits the naive bridge, and then the proximal one around it."""
        level = best_constant(problem) if settings.centred else 0.0
        linear = Linear(problem, features.observation.basis, settings.form_for(problem), level)
        proximal_system, naive_system = linear.systems(features.proxy.basis)
        least_noise = LEAST_NOISE * reward_spread(problem) ** 2

        # 1. State a scale s for each coefficient.
        groups = groups_of(linear, features.observation)
        steps = min(effective_horizon(problem), features.memory)
        scales = stated_scales(linear, groups, steps)

        # 2. Fit the naive bridge θ₀, and let its evidence rescale each group.
        penalties = stated_test_penalties(features.observation, problem, settings.mu)
        naive, scales = _naive_fit(
            naive_system, whitener_of(naive_system, penalties, settings.lam), groups, scales, problem
        )
        naive = _with_ridge(naive, settings.ridge)

        # 3. Say how far the true bridge may lie from it. Evidence may narrow that for all but the lines.
        centre = _prior_centre(naive, scales, linear.form)
        prior = correction_scales(problem, groups, scales, centre, steps)
        penalties = stated_test_penalties(features.proxy, problem, settings.mu)
        whitener = whitener_of(proximal_system, penalties, settings.lam)
        proximal = Gaussian(proximal_system, whitener, centre, prior, max(proximal_system.noise(centre), least_noise))
        narrowing = torch.ones_like(prior)
        if not problem.observed:
            proximal = proximal.with_fitted_noise(least_noise)
            narrowing = narrowing_of(proximal, mask([group.feature in ("constant", *LINES) for group in groups], prior))
            proximal = replace(proximal, prior=prior * narrowing)
        proximal = _with_ridge(proximal, settings.ridge)

        # 4. Penalise the test functions that fit only noise.
        test_groups = penalty_groups(features.proxy, problem)
        proximal = penalise_useless_tests(proximal, linear.value_slopes, penalties, test_groups, settings.lam)

        # 5. Take the moments' own noise out of their square.
        if not problem.observed:
            proximal = proximal.with_own_noise(linear.block_deviations(features.proxy.basis, NOISE_BLOCKS))

        # What the weights leave unbalanced adds up over a horizon's steps, and their noise only as its root.
        weight_penalty = settings.weight_penalty / features.steps
        dual = proximal if weight_penalty == 1 else replace(proximal, prior=proximal.prior / weight_penalty**0.5)
        return cls(linear, naive, proximal, dual, [str(group) for group in groups], narrowing)

    @property
    def scales(self) -> dict[str, float]:
        """The mean prior standard deviation in each group of coefficients, as the data chose it."""
        groups = self.groups
        deviations = self.proximal.prior * feature_sizes(self.linear)
        group = numbered(groups, deviations)
        return {name: float(deviations[group == number].mean()) for number, name in enumerate(dict.fromkeys(groups))}

    @property
    def of_value(self) -> Gaussian:
        """The posterior that gives the value bridge. With nothing hidden it is the naive one: π would waste data."""
        return self.naive if self.linear.problem.observed else self.proximal


def _naive_fit(
    system: System, whitener: Tensor, groups: list[Group], scales: Tensor, problem: Batch
) -> tuple[Gaussian, Tensor]:
    """Step 2: the naive posterior, which is of g alone, and all the `scales` [p] as its evidence leaves them."""
    size = system.cross.shape[1]
    spread = reward_spread(problem)
    least_noise = LEAST_NOISE * spread**2

    # What a plain regression explains is no reason to expect large curves, so those are scaled to what it leaves.
    is_plain = mask([group.is_plain for group in groups], scales)
    plain = Gaussian(system, whitener, scales.new_zeros(size), (scales * is_plain)[:size], spread**2)
    left = math.sqrt(max(system.noise(plain.mean), least_noise))
    scales = torch.where(is_plain, scales, scales * min(1.0, left / spread))

    naive = replace(plain, prior=scales[:size]).with_fitted_noise(least_noise)
    is_constant = mask([group.feature == "constant" for group in groups[:size]], scales)
    naive = rescale_prior(naive, [str(group) for group in groups[:size]], is_constant).with_fitted_noise(least_noise)

    tau = (naive.prior / scales[:size]).repeat(len(scales) // size)  # h follows g
    return naive, scales * tau.maximum(tau.new_tensor([group.least_multiplier for group in groups]))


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
