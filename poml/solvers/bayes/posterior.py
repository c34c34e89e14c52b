"""The Gaussian posterior of the value bridge's last layer θ, given the moments r − Mθ ≈ 0.

With S the moments' standardiser, and θ = θ₀ + Pε under the prior, the posterior mean minimises

    ‖S (r − Mθ)‖² + ‖ε‖².

That is regularised two-stage least squares. The weight bridge is its dual: the weights that the posterior mean gives
to the residuals.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from poml.errors import require
from poml.sampling import Batch
from poml.sampling.summaries import best_constant, reward_spread
from poml.solvers.bayes.prior import SLOPES, correction_prior, feature_sizes, numbered, stated_prior
from poml.solvers.bayes.system import Linear, System, terms_of
from poml.solvers.calibration import PRIOR
from poml.solvers.features.encoding import Encoding, Inputs
from poml.solvers.recipe import USUAL_RIDGE, Recipe

ROUNDING = 1e-4  # chunks are multiplied in float32, so a smaller penalty would be rounding noise
SINGULAR = (
    "A bridge's linear system is singular: the target policy takes no action that the log took, or the data are too "
    "large for floating point. Check the policy, rescale the data, or raise solver.ridge."
)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A system, with a penalty on its test functions and a prior on θ."""

    system: System
    whitener: Tensor  # its square is (λ·gram + penalty / n)⁻¹
    centre: Tensor
    prior: Tensor  # [θ, k]: θ is the centre, plus this times a standard normal
    noise: float  # the residuals' variance

    @cached_property
    def standardiser(self) -> Tensor:
        """Takes the moments to units of their noise."""
        return self.whitener * math.sqrt(self.system.size / self.noise)

    @cached_property
    def design(self) -> Tensor:
        """The moments' slopes, in units of their noise and of the prior."""
        return self.standardiser @ self.system.cross @ self.prior

    @cached_property
    def root(self) -> Tensor:
        """Of the posterior's precision, in units of the prior."""
        return _precision_root(self.design.T @ self.design)

    def moments(self, coefficients: Tensor) -> Tensor:
        """In units of their noise."""
        return self.standardiser @ (self.system.reward - self.system.cross @ coefficients)

    @cached_property
    def departure(self) -> Tensor:
        """Of the posterior mean from the centre, in units of the prior."""
        return torch.cholesky_solve((self.design.T @ self.moments(self.centre))[:, None], self.root)[:, 0]

    @cached_property
    def mean(self) -> Tensor:
        return self.centre + self.prior @ self.departure

    def influence(self, functionals: Tensor) -> tuple[Tensor, Tensor]:
        """How the error of functionals [k, θ] of the mean follows the moments' noise [k, ψ], and the prior's [k, θ]."""
        solved = torch.cholesky_solve((functionals @ self.prior).T, self.root)
        return (self.design @ solved).T @ self.standardiser, solved.T

    def with_its_noise(self, least: float) -> "Gaussian":
        """What the best θ leaves of the moments, beyond chance, counts as noise too."""
        left = float(self.moments(self.mean).square().mean()) * self.noise
        return replace(self, noise=max(self.system.noise(self.mean), least, left))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of one problem's value bridge."""

    linear: Linear
    naive: Gaussian
    proximal: Gaussian
    dual: Gaussian  # the same, under the weight bridge's ridge
    groups: list[str]  # of each column of the proximal prior, such as "factors, own"

    @classmethod
    def of(cls, problem: Batch, encoding: Encoding, recipe: Recipe) -> "Posterior":
        """Empirical Bayes: fits the naive bridge, and then the proximal one around it."""
        level = best_constant(problem) if recipe.centred else 0.0
        linear = Linear(problem, encoding.observation.basis, recipe.form_for(problem), level)
        proximal_system, naive_system = linear.systems(encoding.proxy.basis)
        groups, stated = stated_prior(linear, encoding.observation)
        size = linear.terms.size  # of g, which is all that the naive bridge has
        least_noise = 1e-6 * reward_spread(problem) ** 2
        looseness = math.sqrt(USUAL_RIDGE / max(recipe.ridge, 1e-7))

        # The naive bridge, with the scales that the data favour.
        _, penalties = _test_penalties(encoding.observation, problem, recipe)
        whitener = _whitener(naive_system, penalties, recipe)
        naive = Gaussian(
            naive_system, whitener, stated.new_zeros(size), stated[:size].diag(), reward_spread(problem) ** 2
        )
        naive = _with_likelier_scales(naive.with_its_noise(least_noise), groups[:size], PRIOR.naive_count)
        naive = naive.with_its_noise(least_noise)
        growth = (naive.prior.diagonal() / stated[:size]).clamp(min=1).repeat(len(stated) // size)
        naive = replace(naive, prior=naive.prior * looseness)

        # The proximal bridge, around it.
        centre = torch.zeros_like(stated)
        if linear.form != "h":
            centre[:size] = naive.mean
        prior, parts = correction_prior(centre, stated * growth, naive_system, linear, encoding)
        test_groups, penalties = _test_penalties(encoding.proxy, problem, recipe)
        whitener = _whitener(proximal_system, penalties, recipe)
        proximal = Gaussian(proximal_system, whitener, centre, prior, max(proximal_system.noise(centre), least_noise))
        if not problem.observed:
            proximal = _with_likelier_scales(proximal.with_its_noise(least_noise), parts, PRIOR.correction_count)
        proximal = replace(proximal, prior=proximal.prior * looseness)
        proximal = _with_likelier_tests(proximal, linear.first_values, test_groups, penalties, recipe)

        dual = proximal
        if recipe.weight_penalty != 1:
            dual = replace(proximal, prior=proximal.prior / recipe.weight_penalty**0.5)
        return cls(linear, naive, proximal, dual, [*groups, *SLOPES])

    @property
    def scales(self) -> dict[str, float]:
        """The mean prior standard deviation in each group of coefficients, as the data chose it."""
        groups = self.groups[: -len(SLOPES)]
        scales = self.proximal.prior.norm(dim=1) * feature_sizes(self.linear)
        number = numbered(groups, scales)
        return {name: float(scales[number == at].mean()) for at, name in enumerate(dict.fromkeys(groups))}

    @property
    def of_value(self) -> Gaussian:
        """With nothing hidden, the factor π would only waste data."""
        return self.naive if self.linear.problem.observed else self.proximal

    @property
    def value(self) -> Tensor:
        return self.of_value.mean


def cholesky(matrix: Tensor) -> Tensor:
    root, singular = torch.linalg.cholesky_ex(matrix + (1e-12 * matrix.diagonal()).diag())
    require(not singular and root.isfinite().all(), SINGULAR)
    return root


def inverse_root(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)


def _test_penalties(inputs: Inputs, problem: Batch, recipe: Recipe) -> tuple[Tensor, Tensor]:
    """Each test function's group, and its penalty before the data have a say."""
    terms, labels = terms_of(inputs.basis, problem), inputs.labels()
    own = [labels[column] for column in terms.columns.tolist()]
    penalties = problem.reward.new_tensor([PRIOR.test_penalties[label] for label in own]) * recipe.mu * terms.scales**2
    keys = [f"{label} {shared}" for label, shared in zip(own, terms.shared.tolist(), strict=True)]
    return torch.where(terms.columns < inputs.basis.intercept, 0, 1 + numbered(keys, penalties)), penalties


def _whitener(system: System, penalties: Tensor, recipe: Recipe) -> Tensor:
    gram = recipe.lam * system.gram
    gram.diagonal().add_(penalties / system.size + ROUNDING * gram.diagonal())
    return inverse_root(cholesky(gram))


def _with_likelier_scales(fit: Gaussian, groups: list[str], count: float) -> Gaussian:
    """MacKay's updates of the scale of each group of the prior's columns."""
    group = numbered(groups, fit.prior)
    gram, pull = fit.design.T @ fit.design, fit.design.T @ fit.moments(fit.centre)
    growth = torch.ones_like(pull)
    for _ in range(PRIOR.updates):
        covariance = torch.cholesky_inverse(_precision_root(gram * growth * growth[:, None]))
        departure, determined = growth * (covariance @ (growth * pull)), 1 - covariance.diagonal()
        growth = ((group.bincount(departure**2) + count) / (group.bincount(determined) + count)).sqrt()[group]
    return replace(fit, prior=fit.prior * growth)


def _precision_root(gram: Tensor) -> Tensor:
    """Of the gram plus the identity, in place."""
    gram.diagonal().add_(1)
    return cholesky(gram)


def _with_likelier_tests(fit: Gaussian, start: Tensor, group: Tensor, stated: Tensor, recipe: Recipe) -> Gaussian:
    """Test functions that fit only noise would give the naive answer. So the evidence may raise a group's penalty.

    It is the evidence of the first stage that matters: of the regressors' one combination that carries the value.
    """
    system, penalties = fit.system, stated
    direction = fit.prior @ fit.influence(start)[1][0]
    variance = float((system.sample[:, :-1] @ direction).square().sum())
    for _ in range(2 if variance else 0):
        slopes = fit.whitener.T @ (fit.whitener @ (system.cross @ direction))
        determined = 1 - fit.whitener.square().sum(0) * penalties / system.size
        growth = (group.bincount(determined) + 0.01) / (group.bincount(slopes**2 * stated / variance) + 1e-12)
        penalties = stated * torch.where(group > 0, growth.clamp(1, 1e5)[group], 1)
        fit = replace(fit, whitener=_whitener(system, penalties, recipe))
    return fit
