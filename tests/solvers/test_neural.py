from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.kernels import ARD, RBF
from poml.policies import Constant, Function, Lookup, Sigmoid
from poml.sampling import Batch, Sampler
from poml.solvers.context import Context
from poml.solvers.features.fixed import fixed_features
from poml.solvers.sides import SIDES
from tests import plain_recipe
from tests.helpers import MINIBATCH, QUICK, SMALL, Ward, estimand_of, values


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=120, steps=10)


@pytest.mark.long
def test_the_same_seed_gives_the_same_number_and_the_global_generator_is_left_alone(log):
    before = torch.get_rng_state()
    first, again, other = (
        values(poml.evaluate(log, Sigmoid(), solver=QUICK, baselines=False, seed=seed)) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(before, torch.get_rng_state())


def test_the_factors_are_the_two_directions_among_useless_ones():
    tangle = envs.Tangle(12)
    whole = Batch.from_log(envs.collect(tangle, episodes=500, steps=20), tangle.own_target(), gamma=0.9)
    solver = poml.LinearSolver()
    inputs = fixed_features(whole, solver, len(whole), Context()).observation
    encoder = torch.nn.Sequential(inputs.basis.scaler, inputs.lines())
    lengths = (encoder(torch.tensor(tangle.rotation)) - encoder(torch.zeros(1, 12).double())).norm(dim=1)
    assert lengths[:2].min() > 5 * lengths[2:].max()


def test_the_bandwidth_has_its_effect_under_either_metric(log):
    def curves(metric, multiple):
        solver = poml.LinearSolver(kernel=poml.Kernel(bandwidth=multiple, metric=metric))
        inputs = fixed_features(estimand_of(log, Sigmoid()).whole, solver, 1200, Context()).observation
        return inputs.basis.maps[-1].parts[-1] if metric == "learned" else inputs.basis.maps[-1]

    assert curves("isotropic", 0.5).bandwidth == pytest.approx(curves("isotropic", 2).bandwidth / 4)
    torch.testing.assert_close(curves("learned", 0.5).metric, 4 * curves("learned", 2).metric)


@pytest.mark.long
@pytest.mark.parametrize("solver", [QUICK, MINIBATCH, "linear"], ids=["full batch", "minibatch", "linear"])
def test_the_callers_torch_modes_change_nothing(log, solver):
    def run():
        return values(poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, folds=2))

    plain = run()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert run() == plain
    torch.set_default_dtype(torch.float64)
    try:
        assert run() == pytest.approx(plain, rel=1e-3)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_kernels_parameters_learn(log):
    kernel = ARD(RBF())
    result = poml.evaluate(log, Sigmoid(), solver=replace(QUICK, kernel=poml.Kernel(kernel)), baselines=False, folds=1)
    assert next(part for part in result[None].bridges.modules() if isinstance(part, ARD)).log_length.abs() > 0.01
    assert kernel.log_length == 0


@pytest.mark.long
def test_defaults_on_a_table_that_no_built_in_environment_made():
    policy, names = Function(Ward.preferences, temperature=0), {"0": "wait", "1": "fluids", "2": "surgery"}
    log = envs.collect(Ward(), episodes=6000, steps=30)
    table = log.to_frame().join(policy.probabilities(log).rename(columns=names).add_prefix("prob_"))
    result = poml.evaluate(table.assign(action=table["action"].map(names)), gamma=0.9, folds=2, baselines=False)
    truth, found = envs.true_value(Ward(), policy, gamma=0.9, rollouts=15_000).value, result.estimates["po_dr"]
    assert abs(found.value - truth) < 3 * found.se < 0.12 * truth


@pytest.mark.long
def test_finite_horizon():
    log = envs.collect(envs.noisy_obs(), episodes=10_000, steps=3, burn_in=1)
    found = poml.evaluate(
        log, Lookup([1, 1, 0]), gamma=1, horizon=3, burn_in=1, solver=SMALL, baselines=False
    ).estimates["po_dr"]
    assert abs(found.value - 2.86050) < 3 * found.se < 0.6


def test_the_bridges_do_not_extrapolate(log):
    bridge = poml.evaluate(log, Sigmoid(), solver=QUICK, baselines=False, folds=1)[None].bridges.value[0]
    far = bridge(torch.tensor([[log.observations["obs_0"].max()], [1e6]]), torch.full((2, 2), 0.5).double())
    torch.testing.assert_close(far[0], far[1])


def test_a_category_too_rare_for_the_sample_still_reaches_the_bridges(monkeypatch):
    monkeypatch.setattr("poml.solvers.features.fixed.SCALED_ROWS", 100)
    rare = np.arange(3000) % 500 == 0
    x = np.random.default_rng(0).normal(size=3000)
    log = poml.from_arrays(
        observations=x, proxies=x, covariates=rare * 1.0, actions=np.zeros(3000, int), rewards=rare * 9.0
    )
    solver = replace(SMALL, ridge=1e-6, mu=1e-2)  # the default would shrink six rows halfway
    bridges = poml.evaluate(log, Constant(0), solver=solver, baselines=False, folds=1, trusted=["obs_0", "cov_0"])[
        None
    ].bridges
    fitted = bridges.value[0](bridges.inputs(log)[0], torch.ones(3000, 1).double()).detach().numpy()[:, 0]
    np.testing.assert_allclose(fitted, log.reward, atol=1.5)  # of 9


class Cauchy(nn.Module):
    def forward(self, x, y):
        return 1 / (1 + torch.cdist(x, y).square())


def test_own_kernel_is_left_as_it_was_given(log):
    kernel = Cauchy()
    kernel.register_buffer("width", torch.ones(1))
    poml.evaluate(log, Sigmoid(), solver=poml.LinearSolver(lam=0, kernel=poml.Kernel(kernel)), baselines=False)
    assert kernel.width.dtype == torch.float32


def own_network(inputs):
    return nn.Sequential(nn.Linear(inputs, 12), nn.Dropout(0.1), nn.Tanh())


@pytest.mark.long
def test_own_network_and_kernel_are_used_saved_and_loaded(log, tmp_path):
    solver = replace(QUICK, network=own_network, kernel=poml.Kernel(Cauchy()))
    result = poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, workers=1)
    bridges = result[None].bridges
    assert values(result) == values(poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, workers=3))
    assert {nn.Dropout, Cauchy} <= {type(module) for module in bridges.modules()}
    result.save(tmp_path / "first")
    bare = poml.Result.load(tmp_path / "first")
    proxy = bridges.inputs(log)[1]
    with pytest.raises(poml.PomlError, match=r"your own (network|kernel)"):
        bare[None].bridges.weight[0](proxy)
    bare.save(tmp_path / "second")
    loaded = poml.load_bridges(tmp_path / "second", network=own_network, kernel=Cauchy())["target"]
    torch.testing.assert_close(loaded.weight[0](proxy), bridges.weight[0](proxy))


@pytest.mark.parametrize("side", SIDES, ids=repr)
def test_the_papers_recipe_has_the_plain_loss_and_gradients(side):
    problem = estimand_of(
        envs.collect(envs.cartpole(noise=0.1), transitions=3000), Function(lambda o: o[:, 2:] * 5, temperature=1)
    ).whole
    ours, plain = plain_recipe.twins(problem, side)
    [pair] = Sampler(problem, 1, 500, 200, Context().generator("pair"))
    losses = [each.loss(pair) for each in (ours, plain)]
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-3)
    mine, theirs = (torch.autograd.grad(loss, each.hidden) for loss, each in zip(losses, (ours, plain), strict=True))
    for a, b in zip(mine, theirs, strict=True):
        assert np.linalg.norm(a - b) < 1e-3 * np.linalg.norm(b)


@pytest.mark.long
def test_a_learned_curve_of_the_covariates_leaves_the_confounding_corrected():
    process = envs.MiaoQiZhang()
    policy, task = process.own_target(), {"gamma": 1.0, "horizon": 3}
    logs = [envs.collect(process, episodes=512, seed=seed) for seed in range(3)]
    found = [poml.evaluate(log, policy, baselines=False, **task).estimates["po_dr"].value for log in logs]
    assert sum(found) / 3 == pytest.approx(envs.true_value(process, policy, **task).value, abs=0.06)
