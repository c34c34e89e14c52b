"""Networks and encoders that read the past as a sequence."""

import numpy as np
import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.bases.layers import new_network
from poml.policies import Constant, Function
from poml.sampling import Batch

QUICK = {"folds": 2, "baselines": False, "gamma": 0.8, "proxy": poml.Proxy(lags=3)}
TRAINER = poml.Trainer(steps=4, warm_up=5)


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.FixedTrait(), episodes=60, steps=6)


class Echo(nn.Module):
    def forward(self, present, past, mask):
        return present, past, mask


class Summed(nn.Module):
    def __init__(self, inputs, fields):
        super().__init__()
        self.layer = nn.Linear(inputs + fields, 4)

    def forward(self, present, past, mask):
        return self.layer(torch.cat([present, (past * mask[..., None]).sum(1)], 1)).tanh()


class Flat(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layer = nn.Linear(shape[0] * (shape[1] + 1), 4)

    def forward(self, past, mask):
        return self.layer(torch.cat([past.flatten(1), mask], 1)).tanh()


@pytest.mark.parametrize("skip", [0, 1])
def test_the_past_comes_oldest_first_with_its_mask(log, skip):
    batch = Batch.from_log(log, Constant(1), proxy=poml.Proxy(lags=3, skip=skip))
    present, past, mask = new_network(Echo(), batch.proxy.shape[1], batch.proxy_past)(batch.proxy.nan_to_num())
    assert mask[:5].sum(1).tolist() == [0, 1, 2, 3, 3]
    assert mask[1].tolist() == [False, False, True]
    expected = np.column_stack([log.observations[1:4], np.eye(2)[log.action[1:4]], log.reward[1:4]])
    expected[-1, 0] *= 1 - skip
    assert past[4].numpy() == pytest.approx(expected)
    assert present.numpy() == pytest.approx(log.proxies.to_numpy())


def test_a_value_bridge_gets_the_steps_that_the_policy_remembers(log):
    policy = Function(lambda seen: np.ones(len(seen), int), memory=2)
    batch = Batch.from_log(log, policy, burn_in=1)
    present, past, _ = new_network(Echo(), batch.observation.shape[1], batch.observation_past)(batch.observation)
    assert past[4, :, 0].numpy() == pytest.approx(log.observations.to_numpy()[2:4, 0])
    assert present.numpy() == pytest.approx(log.observations.to_numpy())


def test_a_gru_ignores_the_steps_that_are_masked():
    module, past = poml.GRU(4)(1, fields=2), torch.randn(1, 3, 2)
    mask, present = torch.tensor([[False, True, True]]), torch.ones(1, 1)
    assert torch.equal(module(present, past, mask), module(present, past[:, 1:], mask[:, 1:]))
    assert not torch.equal(module(present, past, mask), module(present, past, mask | True))


@pytest.mark.parametrize(
    ("solver", "options", "again"),
    [
        (poml.NeuralSolver(network=poml.ResidualMLP(8), weight_network=poml.GRU(8), trainer=TRAINER), {}, {}),
        (poml.PaperSolver(network=poml.GRU(8), trainer=poml.Trainer(steps=2, batch_size=50)), {}, {}),
        (poml.NeuralSolver(weight_network=Summed, trainer=TRAINER), {}, {"weight_network": Summed}),
        ("linear", {"encoders": {"past": Flat}}, {"encoders": {"past": Flat}}),
    ],
    ids=["poml's own", "the paper's recipe", "a user's network", "a user's encoder"],
)
def test_they_fit_and_are_stored(log, tmp_path, solver, options, again):
    result = poml.evaluate(log, Constant(1), solver=solver, **options, **QUICK)
    result.save(tmp_path)
    fitted, loaded = result[None].bridges, poml.load_bridges(tmp_path, **again)["target"]
    proxy = fitted.inputs(log)[1]
    assert torch.equal(loaded.weight[0](loaded.inputs(log)[1]), fitted.weight[0](proxy))
    assert any(type(part).__name__ == "WithPast" for part in fitted.modules())
    if options:  # the mean over both folds' bridges has the weights that were scored, on average
        assert proxy.shape[1] == 2 * len(fitted.layout.names()[1])


def test_an_encoder_of_the_past_reads_only_what_the_roles_allow(log):
    options = QUICK | {"proxy": poml.Proxy(lags=3, fields=["observation"]), "solver": "linear"}
    assert poml.evaluate(log, Constant(1), encoders={"past": Flat}, **options)[None].bridges.layout.shapes == {
        "past": [3, 1]
    }
    with pytest.raises(poml.PomlError, match=r"past \[rows, lags, fields\] and its mask"):
        poml.evaluate(log, Constant(1), encoders={"past": nn.Linear(2, 2)}, **options)
