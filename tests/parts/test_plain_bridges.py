"""Any module as a bridge in the public losses and estimators."""

import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.adversaries import ExactAdversary
from poml.estimators import po_dr
from poml.losses import po_mql_loss, po_mwl_loss
from poml.policies import Sigmoid
from poml.sampling import Batch, Pair


@pytest.fixture(scope="module")
def data():
    return Batch.from_log(envs.collect(envs.Process1d(), episodes=20, steps=6), Sigmoid(), gamma=0.8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_layer_gives_what_its_outputs_by_hand_do(data, dtype):
    assert data.z.isnan().any(), "a first step has no past"
    value, weight = nn.Linear(1, 2, dtype=dtype), nn.Linear(data.z.shape[1], 2, dtype=dtype)

    def value_by_hand(observation, pi):
        return pi * value(observation.nan_to_num().to(dtype))

    def weight_by_hand(proxy):
        return weight(proxy.nan_to_num().to(dtype))

    for loss, plain, by_hand, adversary in (
        (po_mql_loss, value, value_by_hand, ExactAdversary.for_value(data)),
        (po_mwl_loss, weight, weight_by_hand, ExactAdversary.for_weight(data)),
    ):
        found = loss(plain, Pair(data, data), adversary)
        torch.testing.assert_close(found, loss(by_hand, Pair(data, data), adversary))
        assert torch.autograd.grad(found, plain.weight)[0].isfinite().all()
    outputs = value_by_hand(data.observation, data.pi), weight_by_hand(data.z)[range(len(data)), data.action]
    torch.testing.assert_close(po_dr(value, weight, data), po_dr(*outputs, data))


def test_a_module_that_copes_with_unknown_values_still_sees_them(data):
    class CountsUnknown(nn.Module):
        def forward(self, proxy):
            return proxy.isnan().sum(1, keepdim=True).double().expand(-1, 2)

    counts = data.z.isnan().sum(1).double()
    torch.testing.assert_close(po_dr(data.pi, CountsUnknown(), data), po_dr(data.pi, counts, data))


def test_a_batch_norm_is_left_training_and_never_sees_nan(data):
    weight = nn.Sequential(nn.BatchNorm1d(data.z.shape[1]), nn.Linear(data.z.shape[1], 2))
    assert po_mwl_loss(weight, Pair(data, data), ExactAdversary.for_weight(data)).isfinite()
    assert (weight[0].training, int(weight[0].num_batches_tracked)) == (True, 1)


@pytest.mark.parametrize(
    ("bridge", "message"),
    [(nn.Linear(1, 3), r"value bridge gives \[\d+, 3\].*2 actions"), (nn.Linear(4, 2), r"must map \[rows, 1\]")],
)
def test_a_module_of_the_wrong_shape_is_named(data, bridge, message):
    with pytest.raises(poml.PomlError, match=message):
        po_mql_loss(bridge, Pair(data, data), ExactAdversary.for_value(data))
