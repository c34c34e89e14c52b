import copy

import pytest
import torch

from poml import envs
from poml.policies import Sigmoid
from poml.sampling import Batch


def test_what_earlier_releases_had_on_a_batch_still_works():
    batch = Batch.from_log(envs.collect(envs.Process1d(), episodes=20, steps=10), Sigmoid(), gamma=0.9)
    assert batch.size == pytest.approx(len(batch))
    assert batch.level == pytest.approx(float(batch.reward.mean()) / 0.1)
    assert batch.spread == pytest.approx(float(batch.reward.std(correction=0)))
    assert batch.return_spread == pytest.approx(batch.spread / 0.1**0.5)
    assert batch.read.sum() == len(batch.compact().observation)

    half = batch.among(episodes=torch.arange(20) < 10)
    totals = [float(part.weight.sum()) for part in (half, half.normalised(), half.scaled(4))]
    assert totals == pytest.approx([0.5, 1, 2])
    parts = [batch.subsample(7), batch.draw(count=7, starts=1, generator=None), batch.select(slice(7), slice(0))]
    assert [len(part) for part in parts] == [7, 7, 7]
    assert len(batch.of_episodes(len(half))) == len(half)
    assert batch.seeing(batch.observation).observed
    assert batch.in_measure(batch.pi) is batch.pi

    assert len(copy.deepcopy(batch)) == len(batch)
    with pytest.raises(AttributeError, match="no attribute 'rewards'"):
        _ = batch.rewards
