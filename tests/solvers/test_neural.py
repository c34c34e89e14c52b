from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.policies import Constant, Function, Lookup, Sigmoid
from poml.solvers.monitor import Context
from poml.solvers.trainer import pairs
from scripts.studies import plain_recipe
from tests.helpers import QUICK, Ward, study_of, values


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=120, steps=20)


def test_the_same_seed_gives_the_same_number_and_the_global_generator_is_left_alone(log):
    before = torch.get_rng_state()
    first, again, other = (
        values(poml.evaluate(log, Sigmoid(), solver=QUICK, baselines=False, seed=seed)) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(before, torch.get_rng_state())


def test_gradient_steps_alone_remove_the_confounding():
    """No warm-up and no closed form: only the adversary's gradient can move the bridges from the logged policy's 41."""
    log = envs.collect(envs.Process1d(), episodes=500, steps=100)
    solver = poml.NeuralSolver(
        trainer=poml.Trainer(steps=500, eval_every=250, warm_up=0, lr=1e-2),
        solve_last_layer=False,
        network=poml.MLP(32),
    )
    result = poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, folds=1, gamma=0.8)
    truth = envs.true_value(envs.Process1d(), Sigmoid(), gamma=0.8).value
    assert result.estimates["po_dr"].value == pytest.approx(truth, rel=0.05)
    assert result.estimates["po_mql"].value == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("temperature", [1, 0])
def test_defaults_on_a_table_that_no_built_in_environment_made(temperature):
    policy, names = Function(Ward.preferences, temperature=temperature), {"0": "wait", "1": "fluids", "2": "surgery"}
    log = envs.collect(Ward(), episodes=4000, steps=40)
    table = log.to_frame().join(policy.probabilities(log).rename(columns=names).add_prefix("prob_"))
    result = poml.evaluate(table.assign(action=table["action"].map(names)), gamma=0.9, baselines=False)
    truth, found = envs.true_value(Ward(), policy, gamma=0.9, rollouts=50_000).value, result.estimates["po_dr"]
    assert abs(found.value - truth) < 3 * found.se < 0.08 * truth


def test_finite_horizon():
    log = envs.collect(envs.noisy_obs(), episodes=10_000, steps=3, burn_in=1)
    found = poml.evaluate(
        log, Lookup([1, 1, 0]), gamma=1, horizon=3, burn_in=1, solver=QUICK, baselines=False
    ).estimates["po_dr"]
    assert abs(found.value - 2.86050) < 3 * found.se < 0.6


def test_the_bridges_do_not_extrapolate(log):
    bridge = poml.evaluate(log, Sigmoid(), solver=QUICK, baselines=False, folds=1)[None].bridges.value[0]
    far = bridge(torch.tensor([[log.observations["obs_0"].max()], [1e6]]), torch.full((2, 2), 0.5).double())
    torch.testing.assert_close(far[0], far[1])


def test_a_category_too_rare_for_the_sample_still_reaches_the_bridges(monkeypatch):
    monkeypatch.setattr("poml.solvers.base.SAMPLE", 20)
    rare = np.arange(3000) % 500 == 0
    x = np.random.default_rng(0).normal(size=3000)
    log = poml.from_arrays(
        observations=x, proxies=x, covariates=rare * 1.0, actions=np.zeros(3000, int), rewards=rare * 9.0
    )
    solver = replace(QUICK, ridge=1e-6, mu=1e-2)  # the default would shrink six rows halfway
    bridges = poml.evaluate(log, Constant(0), solver=solver, baselines=False, folds=1)[None].bridges
    fitted = bridges.value[0](bridges.inputs(log)[0], torch.ones(3000, 1).double()).detach().numpy()[:, 0]
    np.testing.assert_allclose(fitted, log.reward, atol=0.5)


def test_a_loss_that_turns_nan_stops_the_run(log):
    with pytest.raises(poml.PomlError, match=r"loss turned NaN.*Lower trainer\.lr"):
        poml.evaluate(log, Sigmoid(), solver=replace(QUICK, trainer=poml.Trainer(lr=1e30, warm_up=0)))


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


def test_own_network_and_kernel_are_used_saved_and_loaded(log, tmp_path):
    solver = replace(QUICK, network=own_network, kernel=poml.Kernel(Cauchy()))
    result = poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, workers=1)
    bridges = result[None].bridges
    assert values(result) == values(poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, workers=3))
    assert {nn.Dropout, Cauchy} <= {type(module) for module in bridges.modules()}
    result.save(tmp_path / "first")
    bare = poml.Result.load(tmp_path / "first")
    proxy = bridges.inputs(log)[1]
    with pytest.raises(poml.PomlError, match="your own network"):
        bare[None].bridges.weight[0](proxy)
    bare.save(tmp_path / "second")
    loaded = poml.load_bridges(tmp_path / "second", network=own_network, kernel=Cauchy())["target"]
    torch.testing.assert_close(loaded.weight[0](proxy), bridges.weight[0](proxy))


@pytest.mark.parametrize("side", ["value", "weight"])
def test_the_papers_recipe_has_the_plain_loss_and_gradients(side):
    problem = study_of(
        envs.collect(envs.cartpole(noise=0.1), transitions=3000), Function(lambda o: o[:, 2:] * 5, temperature=1)
    ).whole
    ours, plain = plain_recipe.twins(problem, side)
    [pair] = pairs(problem, 1, 500, 200, Context().generator("pair"))
    losses = [each.loss(pair) for each in (ours, plain)]
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-3)
    mine, theirs = (torch.autograd.grad(loss, each.hidden) for loss, each in zip(losses, (ours, plain), strict=True))
    for a, b in zip(mine, theirs, strict=True):
        assert np.linalg.norm(a - b) < 1e-3 * np.linalg.norm(b)
