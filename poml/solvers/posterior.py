"""What the moments make of the prior. Both solvers minimise this penalty.

The moments are normal around 0. The weight bridge is the dual: the weights that the posterior mean gives to the
residuals.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from poml.errors import require
from poml.sampling import Batch
from poml.solvers.encoding import Encoding, Inputs
from poml.solvers.prior import correction, numbered, sizes_of, stated_prior
from poml.solvers.recipe import USUAL_RIDGE, Recipe
from poml.solvers.system import Linear, System, terms_of

NAIVE_COUNT, CORRECTION_COUNT = 3.0, 0.3  # a stated scale counts as so many coefficients
UPDATES = 4
TEST_PENALTY = {"constant": 1e-4, "factors": 0.03, "covariates": 0.03, "curves": 1.0, "learned": 0.03}  # times mu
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
    scales: dict[str, float]  # of the prior, as the data chose them

    @classmethod
    def of(cls, problem: Batch, encoding: Encoding, recipe: Recipe) -> "Posterior":
        form = recipe.form_for(problem)
        level = problem.level if recipe.centred else 0.0
        linear = Linear(problem, encoding.observation.basis, form, level)
        proximal, naive = linear.systems(encoding.proxy.basis)
        names, group, stated = stated_prior(linear, encoding.observation)
        least, size = 1e-6 * problem.spread**2, linear.terms.size
        looseness = math.sqrt(USUAL_RIDGE / max(recipe.ridge, 1e-7))

        # The naive bridge, with the scales that the data favour.
        tests = _whitener(naive, _test_penalties(encoding.observation, problem, recipe)[1], recipe)
        first = Gaussian(naive, tests, stated.new_zeros(size), stated[:size].diag(), problem.spread**2)
        first = _with_likelier_scales(first.with_its_noise(least), group[:size], NAIVE_COUNT).with_its_noise(least)
        growth = (first.prior.diagonal() / stated[:size]).clamp(min=1).repeat(len(stated) // size)
        first = replace(first, prior=first.prior * looseness)

        # The proximal bridge, around it.
        start = torch.nn.functional.pad(first.mean * (form != "h"), (0, len(stated) - size))
        prior, parts = correction(start, stated * growth, naive, linear, encoding)
        kinds, penalties = _test_penalties(encoding.proxy, problem, recipe)
        second = Gaussian(
            proximal, _whitener(proximal, penalties, recipe), start, prior, max(proximal.noise(start), least)
        )
        if not problem.observed:
            second = _with_likelier_scales(second.with_its_noise(least), parts, CORRECTION_COUNT)
        second = _with_likelier_tests(
            replace(second, prior=second.prior * looseness), linear.first_values, kinds, penalties, recipe
        )
        dual = (
            second if recipe.weight_penalty == 1 else replace(second, prior=second.prior / recipe.weight_penalty**0.5)
        )
        scales = second.prior.norm(dim=1) * sizes_of(linear)
        return cls(
            linear, first, second, dual, {name: float(scales[group == at].mean()) for at, name in enumerate(names)}
        )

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
    penalties = problem.reward.new_tensor([TEST_PENALTY[label] for label in own]) * recipe.mu * terms.scales**2
    keys = [f"{label} {shared}" for label, shared in zip(own, terms.shared.tolist(), strict=True)]
    return torch.where(terms.columns < inputs.basis.intercept, 0, 1 + numbered(keys, penalties)[1]), penalties


def _whitener(system: System, penalties: Tensor, recipe: Recipe) -> Tensor:
    gram = recipe.lam * system.gram
    gram.diagonal().add_(penalties / system.size + ROUNDING * gram.diagonal())
    return inverse_root(cholesky(gram))


def _with_likelier_scales(fit: Gaussian, group: Tensor, count: float) -> Gaussian:
    """MacKay's updates of the scale of each group of the prior's columns."""
    gram, pull = fit.design.T @ fit.design, fit.design.T @ fit.moments(fit.centre)
    growth = torch.ones_like(pull)
    for _ in range(UPDATES):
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
