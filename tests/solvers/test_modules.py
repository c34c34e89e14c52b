"""A user's module trains as they meant it to, whatever torch's corners."""

import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.bases.training_modes import differentiable, ready_to_train
from poml.encoders import Frozen
from poml.policies import Sigmoid
from poml.sampling import Batch

QUICK = {"folds": 2, "baselines": False}


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=40, steps=6)


def neural(network, **trainer):
    return poml.NeuralSolver(network=network, trainer=poml.Trainer(steps=6, warm_up=4, **trainer))


@pytest.mark.parametrize("freeze", [Frozen, lambda part: part.requires_grad_(False)], ids=["Frozen", "by its maker"])
@pytest.mark.parametrize("place", ["encoder", "network"])
def test_a_frozen_part_keeps_its_weights_and_statistics(log, freeze, place):
    backbone = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4))
    head = nn.Linear(4, 4)
    module = nn.Sequential(freeze(backbone), head)
    options = {"solver": "linear", "encoders": {"observations": module}}
    if place == "network":
        options = {"solver": neural(module, anchor=False)}
    parts = list(poml.evaluate(log, Sigmoid(), **options, **QUICK)[None].bridges.modules())
    first, *_, last = [part for part in parts if isinstance(part, nn.Linear) and part.out_features == 4]
    assert (torch.equal(first.weight, backbone[0].weight), torch.equal(last.weight, head.weight)) == (True, False)
    assert all(part.num_batches_tracked == 0 for part in parts if isinstance(part, nn.BatchNorm1d))


def test_every_entry_of_a_sliced_or_sparse_parameter_trains():
    sliced, table = nn.Linear(1, 8, bias=False), nn.Embedding(2, 1, sparse=True)
    sliced.weight = nn.Parameter(torch.zeros(8, 16)[:, :1])
    module = ready_to_train(nn.Sequential(table, sliced))
    module(torch.arange(2)).sum().backward()
    torch.optim.Adam(module.parameters(), fused=True).step()
    assert sliced.weight.all()


def test_a_recurrent_layer_gets_its_gradient_without_cudnn_in_evaluation_mode():
    seen, cell = [], nn.GRU(1, 2)
    cell.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    for mode in (cell.train, cell.eval):
        differentiable(mode(), torch.ones(3, 1))
    assert seen == [True, False]


class Versioned(nn.Linear):
    version = 0

    def get_extra_state(self):
        return {"version": 7}

    def set_extra_state(self, state):
        self.version = state["version"]


def test_plain_values_in_a_networks_state_are_stored(log, tmp_path):
    poml.evaluate(log, Sigmoid(), solver=neural(lambda inputs: Versioned(inputs, 4)), **QUICK).save(tmp_path)
    loaded = poml.load_bridges(tmp_path, network=lambda inputs: Versioned(inputs, 4))["target"]
    assert {part.version for part in loaded.modules() if isinstance(part, Versioned)} == {7}


def test_a_schedule_that_is_too_short_is_refused(log):
    solver = neural(poml.MLP(4), scheduler=lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 3))
    with pytest.raises(poml.PomlError, match=r"trainer\.steps, which is 6"):
        poml.evaluate(log, Sigmoid(), solver=solver, **QUICK)


def test_the_callers_modes_do_not_reach_a_fit(log):
    def fitted():
        torch.manual_seed(0)
        return neural(poml.MLP(4)).fit(Batch.from_log(log, Sigmoid()))[0].head

    plain = fitted()
    with torch.no_grad(), torch.autocast("cpu"):
        assert torch.equal(fitted(), plain)


def test_no_sum_by_groups_is_one_that_cuda_cannot_make_deterministic(log, monkeypatch):
    counts = torch.Tensor.bincount
    monkeypatch.setattr(torch.Tensor, "bincount", lambda group, *, minlength=0: counts(group, minlength=minlength))
    found = poml.evaluate(log, Sigmoid(), solver=neural(poml.MLP(4)), folds=2).estimates["po_dr"]
    assert found.ci[0] < 12.498 < found.ci[1]
