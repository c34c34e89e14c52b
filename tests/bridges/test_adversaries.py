import math

import pytest
import torch

import poml
from poml import envs
from poml.bridges import moments
from poml.bridges.adversaries import ExactAdversary, FeatureAdversary, whitener
from poml.bridges.features import Basis, Scaler, fit_maps
from poml.bridges.kernels import Matern, median_distance
from poml.bridges.networks import H_SCALE
from poml.bridges.system import accumulate, second_moment
from poml.policies import Sigmoid
from poml.solvers.trainer import pairs
from scripts.studies.plain_recipe import halves
from tests.helpers import study_of

FORMULAS = {
    "rbf": lambda r: math.exp(-r * r / 2),
    "laplace": lambda r: math.exp(-r),
    "matern": lambda r: (1 + 3**0.5 * r) * math.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r * r / 3) * math.exp(-(5**0.5) * r),
}


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def unscaled(width):
    return Scaler(torch.zeros(width).double(), torch.ones(width).double())


@pytest.fixture(scope="module")
def problem():
    problem = study_of(envs.collect(envs.Process1d(), episodes=30, steps=10), Sigmoid()).whole
    problem.discount[::4] = 0  # terminations
    problem.proxy.nan_to_num_()
    return problem


@pytest.fixture(scope="module")
def pair(problem):
    return next(pairs(problem, 1, 7, 3, generator(1)))


@pytest.mark.parametrize("name", FORMULAS)
def test_kernel_contract(name):
    x = torch.randn(12, 3, generator=generator()).double() + 1e4
    gram = Matern(name)(x, x)
    expected = [[FORMULAS[name](math.dist(a, b)) for b in x.tolist()] for a in x.tolist()]
    torch.testing.assert_close(gram, torch.tensor(expected, dtype=torch.float64), atol=1e-6, rtol=0)
    assert torch.linalg.eigvalsh(gram).min() > 0
    assert Matern(name)(x.float(), x.float() + 1e3).min() > 1e-30, "no denormals"


def test_bandwidth_is_a_multiple_of_the_median_or_fixed():
    points = torch.tensor([[0.0], [0.0], [0.0], [2.0]])
    assert median_distance(points) == 2
    assert poml.Kernel(bandwidth=0.5, weight_bandwidth=3).width("value", points) == 1
    assert poml.Kernel(bandwidth=0.5, weight_bandwidth=3, relative=False).width("weight", points) == 3


def value_terms(batch, g):
    """(point, action, part, coefficient), one transition at a time, for b_V(o, a) = π(a|o) g[a] o."""
    for i, a in enumerate(batch.action.tolist()):
        following = sum(batch.next_pi[i, b] * g[b] * batch.next_observation[i, 0] for b in range(2))
        delta = batch.pi[i, a] * (batch.reward[i] + batch.discount[i] * following - g[a] * batch.observation[i, 0])
        yield batch.proxy[i], a, 0, delta / len(batch.action)


def weight_terms(batch, w):
    """The same for b_W(z, a) = w[a], tested by f = π f₁ + f₂."""
    for part in range(2):
        for i, a in enumerate(batch.action.tolist()):
            mass = w[a] / len(batch.action)
            yield batch.observation[i], a, part, -mass * (H_SCALE if part else batch.pi[i, a])
            for b in range(2):
                factor = H_SCALE if part else batch.next_pi[i, b]
                yield batch.next_observation[i], b, part, mass * batch.discount[i] * batch.pi[i, a] * factor
        for j in range(len(batch.start)):
            for b in range(2):
                yield batch.start[j], b, part, 0.05 / len(batch.start) * (H_SCALE if part else batch.start_pi[j, b])


def moment_of(side, batch, theta):
    if side == "weight":
        return moments.weight_moment(batch, theta[batch.action], "pi_g+h")
    return moments.value_moment(batch, moments.bridge_residual(lambda o, pi: pi * theta * o, batch))


@pytest.mark.parametrize("side", ["value", "weight"])
@pytest.mark.parametrize("kind", ["exact", "features"])
def test_loss_and_gradient_equal_a_double_loop(problem, pair, side, kind, monkeypatch):
    monkeypatch.setattr("poml.bridges.adversaries.KERNEL_ENTRIES", 40)  # several blocks
    theta = torch.tensor([0.7, -1.3], dtype=torch.float64, requires_grad=True)
    points = (problem.proxy if side == "value" else problem.observation)[problem.row]
    scaler = unscaled(points.shape[1])
    if kind == "exact":
        adversary = ExactAdversary(scaler, Matern("rbf"), 1.5)

        def similarity(x, y, action, p, q):
            return FORMULAS["rbf"](math.dist(x, y) / 1.5) * (p == q)
    else:
        basis = Basis(scaler, fit_maps("fourier", points, 4, Matern("rbf"), 1.5, generator()), intercept=True)
        gram = second_moment(problem, basis, side, "pi_g+h")
        adversary = FeatureAdversary(basis, whitener(gram, 2.0, 0.1))
        inverse = torch.linalg.inv(2 * gram + 0.1 * torch.eye(gram.shape[1])) / 4

        def similarity(x, y, action, p, q):
            return basis(x[None])[0] @ inverse[action, 5 * p : 5 * p + 5, 5 * q : 5 * q + 5] @ basis(y[None])[0]

    first, second = (list((value_terms if side == "value" else weight_terms)(batch, theta)) for batch in halves(pair))
    plain = sum(u * v * similarity(x, y, a, p, q) for x, a, p, u in first for y, b, q, v in second if a == b)
    loss = adversary(moment_of(side, pair, theta))
    assert loss.item() == pytest.approx(plain.item(), rel=1e-4)
    torch.testing.assert_close(*(torch.autograd.grad(each, theta)[0] for each in (loss, plain)), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(("kind", "name"), [("nystrom", "rbf"), *(("fourier", name) for name in FORMULAS)])
def test_feature_loss_approaches_the_exact_one(problem, kind, name):
    moment = moment_of("value", problem.batch(), torch.tensor([0.7, -1.3]).double())
    scaler, kernel = unscaled(moment.points.shape[1]), Matern(name)
    twice = moments.Moment(*(rows.repeat_interleave(2, 0) for rows in (moment.points, moment.coefficients)))
    exact = float(ExactAdversary(scaler, kernel, 2.0)(twice))

    def error(size, seed):
        basis = Basis(scaler, fit_maps(kind, moment.points, size, kernel, 2.0, generator(seed)), intercept=False)
        unit_ball = 2 * torch.eye(basis.width).expand(2, -1, -1)
        return abs(float(FeatureAdversary(basis, unit_ball)(twice)) / exact - 1)

    few, many = (sum(error(size, seed) for seed in range(4)) / 4 for size in (3, 1000))
    assert many < min(few / 4, 1e-3 if kind == "nystrom" else 0.06)


@pytest.mark.parametrize("form", ["pi_g+h", "pi_g", "h"])
def test_the_linear_system_is_the_same_two_moments(problem, form):
    proxy, observation = (
        Basis(unscaled(x.shape[1]), fit_maps("fourier", x, 3, Matern("rbf"), 1.0, generator()), True)
        for x in (problem.proxy, problem.observation)
    )
    system, batch = accumulate(problem, observation, proxy, form, level=3.0), problem.batch()
    theta = torch.randn(2, len(system.start[0]) // 4, 4, generator=generator()).double()
    omega = torch.randn(2, 4, generator=generator(1)).double()
    bridge = poml.bridges.networks.ValueBridge(observation, theta, 3.0, 1.0, form)
    value = moments.value_moment(batch, moments.bridge_residual(bridge, batch))
    weight = moments.weight_moment(batch, (proxy(batch.proxy) * omega[batch.action]).sum(1), form)
    tested = [
        torch.einsum("nap,nm->apm", each.coefficients, basis(each.points)).flatten(1)
        for each, basis in ((value, proxy), (weight, observation))
    ]
    torch.testing.assert_close(tested[0], system.reward - system.cross @ theta.flatten())
    torch.testing.assert_close(
        tested[1].flatten(), system.start.flatten() - omega.flatten() @ system.cross.flatten(0, 1)
    )
