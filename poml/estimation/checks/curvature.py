"""Whether the reward curves with many columns at once, which only a network follows."""

import torch

from poml.bases.features import SAMPLE
from poml.bases.scaling import Scaler
from poml.sampling import Batch
from poml.sampling.subsets import normalised, subsample
from poml.solvers.features.factors import MOST_COLUMNS, TOLD_APART
from poml.solvers.features.regression import residuals, standardised

FEW_COLUMNS = 4  # that a kernel follows by itself
DIRECTIONS, RANGE = 3, 4.0  # the range is in standard deviations


@torch.no_grad()
def curved_share(whole: Batch) -> float:
    """How much of the reward's variance products of columns explain, beyond the columns themselves.

    One half of the rows finds the principal Hessian directions under each action, and the other half scores them.
    """
    if not FEW_COLUMNS < whole.observation.shape[1] - whole.covariates <= whole.observation.shape[1] <= MOST_COLUMNS:
        return 0.0
    sample = normalised(subsample(whole, 2 * SAMPLE))
    seen, explained = sample.observation[sample.row], 0.0
    seen, reward = (
        Scaler.fit(seen)(seen).clamp(-RANGE, RANGE).float(),
        standardised(sample.reward[:, None], sample.weight).float(),
    )
    for action in sample.action.bincount().argsort(descending=True)[:TOLD_APART]:
        x, y = seen[sample.action == action], reward[sample.action == action]
        if len(x) < 10 * x.shape[1]:
            continue
        y = residuals(x, y, x.new_full((len(x),), 1 / len(x)))
        values, vectors = torch.linalg.eigh((x[::2] * y[::2]).T @ x[::2])
        along = x[1::2] @ vectors[:, values.abs().argsort()[-DIRECTIONS:]]
        left = residuals(along.square(), y[1::2], x.new_full((len(along),), 1 / len(along)))
        explained += float(y[1::2].square().mean() - left.square().mean()) * len(x) / len(seen)
    return explained
