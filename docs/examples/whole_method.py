"""The whole method from poml's public parts: cross-fitted PO-DR on the default process. Run it with Python."""

import torch

from poml import envs
from poml.adversaries import FeatureAdversary, kernel_features
from poml.estimators import po_dr, po_mql
from poml.losses import po_mql_loss, po_mwl_loss
from poml.networks import MLP, ValueBridge, WeightBridge
from poml.policies import Sigmoid
from poml.sampling import Batch, Pair


def minimise(loss, bridge, adversary, train):
    """The adversary's maximum has a closed form, so minimax training is plain minimisation.

    The moments that carry the return curve (1−γ)² as much as the others. L-BFGS on all rows copes with that.
    """
    optimizer = torch.optim.LBFGS(
        bridge.parameters(), max_iter=60, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )

    def closure():
        optimizer.zero_grad()
        value = loss(bridge, Pair(train, train), adversary)
        value.backward()
        return value

    optimizer.step(closure)


def fit(train):
    """Each side's kernel features serve its own bridge, beside a network, and the other bridge's adversary."""
    of_observation, of_proxy = kernel_features(train.observation, count=16), kernel_features(train.z, count=16)
    value = ValueBridge.for_data(train, MLP(8), skip=of_observation)
    weight = WeightBridge.for_data(train, MLP(8), skip=of_proxy)
    minimise(po_mql_loss, value, FeatureAdversary.for_value(train, of_proxy), train)
    minimise(po_mwl_loss, weight, FeatureAdversary.for_weight(train, of_observation), train)
    return value, weight


torch.manual_seed(0)
process, policy = envs.Process1d(), Sigmoid()
log = envs.collect(process, episodes=600, steps=30)
first, second = (half.compact() for half in Batch.from_log(log, policy, gamma=0.95).split(every=2))

dr_scores, mql_scores = [], []
for train, held_out in ((first, second), (second, first)):  # each half is scored by the other's bridges
    value, weight = fit(train)
    with torch.no_grad():
        dr_scores.append(po_dr(value, weight, held_out))
        mql_scores.append(po_mql(value, held_out))

scores = torch.cat(dr_scores)
estimate, se = float(scores.mean()), float(scores.std()) / len(scores) ** 0.5
print(f"PO-DR {estimate:.2f} (s.e. {se:.2f}), PO-MQL {torch.cat(mql_scores).mean():.2f}")
print(f"The truth is {envs.true_value(process, policy).value:.2f}, and the naive estimate about 14.7")
