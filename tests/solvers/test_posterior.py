"""The prior and the posterior, against the formulas of docs/method.md written out with plain inverses."""

from dataclasses import replace

import pytest
import torch
from torch.linalg import inv
from torch.testing import assert_close

import poml
from poml import envs
from poml.policies import Sigmoid
from poml.sampling.subsets import normalised
from poml.solvers.bayes.evidence_updates import narrowing_of, penalise_useless_tests, rescale_prior
from poml.solvers.bayes.gaussian import ROUNDING, Gaussian, whitener_of
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.bayes.prior import Group, correction_scales
from poml.solvers.bayes.system import Linear, System
from poml.solvers.calibration import PRIOR
from poml.solvers.context import Context
from poml.solvers.features.fixed import fixed_features, remembered_steps
from tests.helpers import estimand_of

ROWS, TESTS, COEFFICIENTS = 200, 6, 3
LAM, NOISE = 0.7, 1.5
PENALTIES = torch.linspace(0.5, 3, TESTS, dtype=torch.float64)
NU = torch.tensor([1.0, -0.5, 2.0], dtype=torch.float64)


@pytest.fixture(scope="module")
def fit():
    """An instrumental-variable regression. Of its six instruments, the last three are noise."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    instruments = normal(ROWS, TESTS)
    x = instruments[:, :COEFFICIENTS] + normal(ROWS, COEFFICIENTS)
    y = x @ normal(COEFFICIENTS) + normal(ROWS)
    system = System(
        cross=instruments.T @ x / ROWS,
        reward=instruments.T @ y / ROWS,
        gram=instruments.T @ instruments / ROWS,
        sample=torch.column_stack([x, y]) / ROWS**0.5,
        size=ROWS,
    )
    whitener = whitener_of(system, PENALTIES, LAM)
    return Gaussian(system, whitener, normal(COEFFICIENTS), 0.2 * normal(COEFFICIENTS).abs(), NOISE)


def weighting(fit, penalties=PENALTIES):
    """SᵀS = n/σ² (λΣ + μD/n)⁻¹."""
    gram = LAM * fit.system.gram
    return ROWS / NOISE * inv(gram + (penalties / ROWS + ROUNDING * gram.diagonal()).diag())


def covariance(fit):
    """C = ((PPᵀ)⁻¹ + MᵀSᵀSM)⁻¹."""
    cross = fit.system.cross
    return inv((fit.prior**-2).diag() + cross.T @ weighting(fit) @ cross)


def test_the_mean_and_the_covariance_solve_the_normal_equations(fit):
    from_moments = fit.system.cross.T @ weighting(fit) @ fit.system.reward
    from_prior = (fit.prior**-2).diag() @ fit.centre
    assert_close(fit.mean, covariance(fit) @ (from_moments + from_prior))
    assert_close(fit.prior.diag() @ torch.cholesky_inverse(fit.root) @ fit.prior.diag(), covariance(fit))


def test_the_influences_are_the_gain_and_what_it_leaves_of_the_prior(fit):
    identity = torch.eye(COEFFICIENTS, dtype=torch.float64)
    gain = covariance(fit) @ fit.system.cross.T @ weighting(fit)
    influence = fit.influence(identity)
    assert_close(influence.of_moments, gain)
    assert_close(influence.of_prior, (identity - gain @ fit.system.cross) * fit.prior)


def test_the_weights_minimise_the_dual_objective_and_give_the_same_correction(fit):
    slopes = fit.system.cross * fit.prior
    best = inv(slopes @ slopes.T + inv(weighting(fit))) @ slopes @ (fit.prior * NU)
    omega = fit.influence(NU[None]).of_moments[0]
    assert_close(omega, best)
    assert_close(omega @ (fit.system.reward - fit.system.cross @ fit.centre), NU @ (fit.mean - fit.centre))


def test_the_scales_take_six_of_mackays_updates(fit):
    moments = fit.system.reward - fit.system.cross @ fit.centre
    tau = torch.ones(COEFFICIENTS, dtype=torch.float64)
    for _ in range(6):
        slopes = fit.system.cross * (fit.prior * tau)
        variance = inv(torch.eye(COEFFICIENTS) + slopes.T @ weighting(fit) @ slopes)
        epsilon = variance @ slopes.T @ weighting(fit) @ moments
        for group in ([0, 2], [1]):
            determined = (1 - variance.diagonal()[group]).sum()
            tau[group] *= ((1 / tau[group] + epsilon[group].square().sum()) / (tau[group] + determined)).sqrt()
    assert (tau - 1).abs().min() > 0.1
    assert_close(rescale_prior(fit, ["a", "b", "a"], torch.zeros(3, dtype=torch.bool)).prior, fit.prior * tau)


def slopes_under_many_weak_instruments():
    """Without and with the own noise taken out. The true slope is 0, and least squares would find about 0.9."""
    generator = torch.Generator().manual_seed(0)
    rows, tests, slopes = 800, 40, []
    for _ in range(60):
        instruments = torch.randn(rows, tests, generator=generator, dtype=torch.float64)
        y = torch.randn(rows, generator=generator, dtype=torch.float64)
        joint = torch.column_stack([0.06 * instruments.sum(1) + y, y])
        by_block = (instruments[:, :, None] * joint[:, None]).unflatten(0, (8, -1)).sum(1) / rows
        moments = by_block.sum(0)
        system = System(moments[:, :1], moments[:, 1], instruments.T @ instruments / rows, joint / rows**0.5, rows)
        fit = Gaussian(system, whitener_of(system, y.new_zeros(tests), 1.0), y.new_zeros(1), y.new_full((1,), 100), 1.0)
        slopes.append(torch.cat([fit.mean, fit.with_own_noise(by_block - by_block.mean(0)).mean]))
    return torch.stack(slopes).mean(0)


@pytest.mark.xfail(strict=True, reason="A shortfall: a quarter of the noise takes out only 16% of the bias.")
def test_taking_out_the_own_noise_lowers_the_bias_by_a_fifth():
    plain, corrected = slopes_under_many_weak_instruments()
    assert 0 < corrected < 0.8 * plain


def test_taking_out_the_own_noise_lowers_the_bias_of_many_weak_instruments():
    plain, corrected = slopes_under_many_weak_instruments()
    assert 0.2 < plain < 0.3
    assert 0.5 < (1 - corrected / plain) / PRIOR.noise_share < 1  # all of the noise is about all of the bias


def test_only_the_instruments_that_are_noise_get_a_higher_penalty(fit):
    stated = torch.full((TESTS,), 30.0, dtype=torch.float64)
    fit = replace(fit, whitener=whitener_of(fit.system, stated, LAM))
    whitener = penalise_useless_tests(fit, NU[None], stated, torch.tensor([1, 1, 1, 2, 2, 2]), LAM).whitener
    penalties = ROWS * (inv(whitener.T @ whitener) - LAM * (1 + ROUNDING) * fit.system.gram).diagonal()
    assert_close(penalties[:3], stated[:3])
    assert (penalties[3:] > 5 * stated[3:]).all()


@pytest.fixture(scope="module")
def problem_with_features():
    log = envs.collect(envs.Process1d(), episodes=60, steps=10)
    problem = normalised(estimand_of(log, Sigmoid(), share_labels=True).whole)
    solver = poml.LinearSolver()
    return problem, fixed_features(problem, solver, len(problem), Context()), solver


def test_a_slope_may_move_far_more_than_a_curve_and_both_by_their_own_size(problem_with_features):
    problem = problem_with_features[0]
    groups = [Group("factors", "own"), Group("curves", "own")] * 2
    scales, centre = torch.tensor([1.0, 1, 0, 0]), torch.tensor([0.0, 0, 1, 1])
    short = 0.15  # the log has only 600 transitions
    expected = torch.tensor([1.5, 1.5 * short, 3 * 20**0.5, 3 * 20**0.5 * short])  # γ is 0.95
    assert_close(correction_scales(problem, groups, scales, centre, remembered_steps(problem)), expected)


def test_the_prior_is_centred_on_the_naive_bridge_and_a_high_ridge_keeps_it_there(problem_with_features):
    problem, features, settings = problem_with_features
    usual = Posterior.of(problem, features, settings)
    naive = usual.naive.mean
    assert_close(usual.proximal.centre, torch.cat([naive, torch.zeros_like(naive)]))
    tight = Posterior.of(problem, features, replace(settings, ridge=1e10)).proximal
    assert (tight.mean - tight.centre).norm() < 1e-3 * (usual.proximal.mean - usual.proximal.centre).norm()


def test_the_naive_system_is_the_same_under_every_form_of_the_bridge():
    problem = normalised(estimand_of(envs.collect(envs.Process1d(), episodes=40, steps=10), Sigmoid()).whole)
    solver = poml.LinearSolver()
    features = fixed_features(problem, solver, len(problem), Context())

    def naive_system(form):
        return Linear(problem, features.observation.basis, form, 0.0).systems(features.proxy.basis)[1]

    assert_close(naive_system("h").cross, naive_system("pi_g").cross)
    assert_close(naive_system("h").sample, naive_system("pi_g").sample)


@pytest.mark.parametrize(("spread", "low", "high"), [(0.1, 0.1, 0.4), (1.0, 0.8, 1.0), (5.0, 1.0, 1.0)])
def test_the_evidence_only_narrows_the_prior_and_never_that_of_the_lines(spread, low, high):
    """200 precise moments, one for each coefficient. The true ones have this `spread`, in units of the prior."""
    truth = spread * torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    identity = torch.eye(200, dtype=torch.float64)
    system = System(identity, truth, identity, torch.zeros(1, 201), size=1e6)
    is_line = torch.arange(200) < 5
    factors = narrowing_of(Gaussian(system, identity, 0 * truth, torch.ones_like(truth), 1.0), is_line)
    assert factors[is_line].tolist() == [1] * 5
    assert low <= factors[~is_line].min() == factors[~is_line].max() <= high
