"""Anchored minibatches, against the loss and the gradient on all rows."""

import pytest
import torch

from poml import envs
from poml.adversaries import ExactAdversary, FeatureAdversary, kernel_features
from poml.anchoring import Minibatches, anchored
from poml.losses import po_mql_loss, po_mwl_loss, residual, value_moment
from poml.networks import MLP, ValueBridge, WeightBridge
from poml.policies import Sigmoid
from poml.sampling import Batch, Pair


@pytest.fixture(scope="module")
def data():
    return Batch.from_log(envs.collect(envs.Process1d(), episodes=40, steps=13), Sigmoid(), gamma=0.9)


def two_moments(value, pair, adversary):
    """A loss of one's own that hands its adversary more than one moment."""
    batch = pair.first
    clipped = value_moment(batch, residual(batch, value(batch.observation, batch.pi)).clamp(-2, 2))
    return po_mql_loss(value, pair, adversary) + 3 * adversary(clipped, clipped)


def parts(data, loss, kind):
    torch.manual_seed(0)
    if loss is po_mwl_loss:
        bridge = WeightBridge.for_data(data, MLP(8))
        features = FeatureAdversary.for_weight(data, kernel_features(data.observation))
        adversary = features if kind == "features" else ExactAdversary.for_weight(data)
    else:
        bridge = ValueBridge.for_data(data, MLP(8))
        features = FeatureAdversary.for_value(data, kernel_features(data.z))
        adversary = features if kind == "features" else ExactAdversary.for_value(data)
    torch.nn.init.normal_(bridge.head, std=0.3)
    return bridge, adversary


def gradient(loss, bridge):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(bridge.parameters()))])


@pytest.mark.parametrize("kind", ["features", "exact"])
@pytest.mark.parametrize("loss", [po_mql_loss, po_mwl_loss, two_moments])
def test_at_the_anchor_each_minibatch_has_the_loss_of_all_rows_and_on_average_their_gradient(data, loss, kind):
    bridge, adversary = parts(data, loss, kind)
    minibatches = Minibatches(data, 100)
    on_all = loss(bridge, Pair(data, data), adversary)
    adversaries = anchored(loss, bridge, adversary, minibatches)
    losses = [loss(bridge, pair, own) for pair, own in zip(minibatches, adversaries, strict=True)]
    assert [each.item() for each in losses] == pytest.approx([on_all.item()] * 6, rel=1e-3)
    expected = gradient(on_all, bridge)
    assert (gradient(sum(losses) / 6, bridge) - expected).norm() < 1e-3 * expected.norm()
    plain = [loss(bridge, pair, adversary).item() for pair in minibatches]
    assert max(plain) > 1.1 * min(plain), "without the anchor, minibatches disagree"


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("batch_size", [1, 7, 100, 519, 520, 10_000])
def test_minibatches_hold_each_transition_and_first_observation_once(data, batch_size, keep):
    minibatches = Minibatches(data, batch_size, keep=keep)
    batches = [pair.first for pair in minibatches]
    assert len(batches) == -(-520 // batch_size)
    assert min(map(len, batches)) > 0
    torch.testing.assert_close(torch.cat([each.reward for each in batches]).sort().values, data.reward.sort().values)
    assert sorted(torch.cat([each.start_episode for each in batches]).tolist()) == list(range(40))
    mean_reward = sum(each.weight @ each.reward for each in batches) / len(batches)
    assert mean_reward.item() == pytest.approx((data.weight @ data.reward).item())
