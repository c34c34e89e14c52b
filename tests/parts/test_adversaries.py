import math
from functools import partial

import pytest
import torch

import poml
from poml import envs, losses
from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.bases.basis import Basis
from poml.bases.feature_maps import fit_maps
from poml.bases.forms import H_SCALE, whitener
from poml.bases.scaling import Scaler
from poml.kernels import Matern, median_distance
from poml.networks import ValueBridge
from poml.policies import Sigmoid
from poml.sampling import Batch, Pair, Sampler
from poml.sampling.summaries import second_moment
from poml.solvers.bayes.system import Linear, flat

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
    problem = Batch.from_log(envs.collect(envs.Process1d(), episodes=30, steps=10), Sigmoid())
    problem.discount[::4] = 0  # terminations
    problem.proxy.nan_to_num_()
    return problem


@pytest.fixture(scope="module")
def pair(problem):
    return next(iter(Sampler(problem, 1, 7, 3, generator(1))))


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


def transitions(batch):
    for i, (row, following) in enumerate(zip(batch.row.tolist(), batch.next_row.tolist(), strict=True)):
        yield i, row, following, int(batch.action[i])


def value_terms(batch, g):
    """(point, action, part, coefficient), one transition at a time, for b_V(o, a) = π(a|o) g[a] o."""
    o, pi = batch.observation[:, 0], batch.pi
    for i, row, following, a in transitions(batch):
        ahead = sum(pi[following, b] * g[b] * o[following] for b in range(2))
        delta = pi[row, a] * (batch.reward[i] + batch.discount[i] * ahead - g[a] * o[row])
        yield batch.proxy[row], a, 0, delta / len(batch)


def weight_terms(batch, w):
    """The same for b_W(z, a) = w[a], tested by f = π f₁ + f₂."""
    o, pi = batch.observation, batch.pi
    for part in range(2):
        factor = torch.full_like(pi, H_SCALE) if part else pi
        for i, row, following, a in transitions(batch):
            mass = w[a] / len(batch)
            yield o[row], a, part, -mass * factor[row, a]
            for b in range(2):
                yield o[following], b, part, mass * batch.discount[i] * pi[row, a] * factor[following, b]
        for row in batch.start.tolist():
            for b in range(2):
                yield o[row], b, part, 0.05 / len(batch.start) * factor[row, b]


def loss_of(side, pair, theta, adversary):
    if side == "weight":
        return losses.po_mwl_loss(lambda z: theta.expand(len(z), -1), pair, adversary)
    return losses.po_mql_loss(lambda o, pi: pi * theta * o, pair, adversary)


@pytest.mark.parametrize("side", ["value", "weight"])
@pytest.mark.parametrize("kind", ["exact", "features"])
def test_loss_and_gradient_equal_a_double_loop(problem, pair, side, kind, monkeypatch):
    monkeypatch.setattr("poml.adversaries.KERNEL_ENTRIES", 40)  # several blocks
    theta = torch.tensor([0.7, -1.3], dtype=torch.float64, requires_grad=True)
    points = (problem.proxy if side == "value" else problem.observation)[problem.row]
    scaler = unscaled(points.shape[1])
    if kind == "exact":
        adversary = ExactAdversary(scaler, Matern("rbf"), 1.5)

        def similarity(x, y, action, p, q):
            return FORMULAS["rbf"](math.dist(x, y) / 1.5) * (p == q)
    else:
        basis = Basis(scaler, fit_maps("fourier", points, 4, Matern("rbf"), 1.5, generator()), intercept=True)
        gram = second_moment(problem, basis, "pi_g+h" if side == "weight" else None)
        adversary = FeatureAdversary(basis, whitener(gram, 2.0, 0.1))
        inverse = torch.linalg.inv(2 * gram + 0.1 * torch.eye(gram.shape[1])) / 4

        def similarity(x, y, action, p, q):
            return basis(x[None])[0] @ inverse[action, 5 * p : 5 * p + 5, 5 * q : 5 * q + 5] @ basis(y[None])[0]

    first, second = (list((value_terms if side == "value" else weight_terms)(batch, theta)) for batch in pair)
    plain = sum(u * v * similarity(x, y, a, p, q) for x, a, p, u in first for y, b, q, v in second if a == b)
    loss = loss_of(side, pair, theta, adversary)
    assert loss.item() == pytest.approx(plain.item(), rel=1e-4)
    torch.testing.assert_close(*(torch.autograd.grad(each, theta)[0] for each in (loss, plain)), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(("kind", "name"), [("nystrom", "rbf"), *(("fourier", name) for name in FORMULAS)])
def test_feature_loss_approaches_the_exact_one(problem, kind, name):
    scaler, kernel = unscaled(problem.z.shape[1]), Matern(name)
    loss = partial(loss_of, "value", Pair(problem, problem), torch.tensor([0.7, -1.3]).double())
    exact = float(loss(ExactAdversary(scaler, kernel, 2.0)))

    def error(size, seed):
        basis = Basis(scaler, fit_maps(kind, problem.z, size, kernel, 2.0, generator(seed)), intercept=False)
        return abs(4 * float(loss(FeatureAdversary(basis))) / exact - 1)

    few, many = (sum(error(size, seed) for seed in range(4)) / 4 for size in (3, 1000))
    assert many < min(few / 4, 1e-3 if kind == "nystrom" else 0.06)


@pytest.mark.parametrize("form", ["pi_g+h", "pi_g", "h"])
def test_the_linear_system_is_the_same_two_moments(problem, form):
    proxy, observation = (
        Basis(unscaled(x.shape[1]), fit_maps("fourier", x, 3, Matern("rbf"), 1.0, generator()), True)
        for x in (problem.proxy, problem.observation)
    )
    linear = Linear(problem, observation, form, level=3.0)
    system, _ = linear.systems(proxy)
    theta = torch.randn(2, system.cross.shape[1] // 8, 4, generator=generator()).double()
    omega = torch.randn(2, 4, generator=generator(1)).double()
    values = ValueBridge(observation, theta, 3.0, 1.0, form)(problem.observation, problem.pi)
    value = losses.value_moment(problem, losses.residual(problem, values))
    weight = losses.weight_moment(problem, (proxy(problem.z) * omega[problem.action]).sum(1))
    tested = [
        (each.in_form(form).T @ basis(each.points)).view(2, -1)
        for each, basis in ((value, proxy), (weight, observation))
    ]
    torch.testing.assert_close(tested[0].flatten(), system.reward - system.cross @ flat(theta))
    imbalance = linear.value_slopes[0] - omega.flatten() @ system.cross
    torch.testing.assert_close(flat(tested[1].view_as(theta)), imbalance)
    weights, everyone = (proxy(problem.z) * omega[problem.action]).sum(1), torch.ones(len(problem.start), 1, dtype=bool)
    torch.testing.assert_close(linear.imbalance(weights, everyone)[0], imbalance)


def test_two_independent_batches_give_an_unbiased_loss_and_one_batch_does_not(problem):
    adversary, theta = ExactAdversary.on(problem.z), torch.tensor([0.7, -1.3]).double()
    whole = float(loss_of("value", Pair(problem, problem), theta, adversary))
    pairs = list(Sampler(problem, 600, 4, 1, generator()))
    two, one = (
        torch.stack([loss_of("value", choose(pair), theta, adversary) for pair in pairs])
        for choose in (lambda pair: pair, lambda pair: Pair(pair.first, pair.first))
    )
    assert abs(two.mean() - whole) < 3 * two.std() / 600**0.5 < one.mean() - whole
