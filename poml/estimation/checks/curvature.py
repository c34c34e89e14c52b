"""Whether the reward curves with many columns at once, which only a network follows."""

import torch
from torch import Tensor

from poml.bases.scaling import SAMPLE, Scaler
from poml.sampling import Batch
from poml.sampling.subsets import normalised, subsample
from poml.solvers.features.factors import COMMON_ACTIONS, MOST_COLUMNS
from poml.solvers.features.regression import residuals, standardised

FEW_COLUMNS = 4  # a kernel follows curves in so many columns by itself
DIRECTIONS = 3  # in which curvature is looked for
CLIP = 4.0  # standard deviations
ROWS_PER_COLUMN = 10  # an action with fewer rows is left out


@torch.no_grad()
def curved_share(whole: Batch) -> float:
    """The share of the reward's variance that products of columns explain, beyond the columns themselves."""
    columns = whole.observation.shape[1]
    if columns - whole.covariates <= FEW_COLUMNS or columns > MOST_COLUMNS:
        return 0.0
    sample = normalised(subsample(whole, 2 * SAMPLE))
    observation = sample.observation[sample.row]
    observation = Scaler.fit(observation)(observation).clamp(-CLIP, CLIP).float()
    reward = standardised(sample.reward[:, None], sample.weight).float()

    explained = 0.0
    commonest_actions = sample.action.bincount().argsort(descending=True)[:COMMON_ACTIONS]
    for action in commonest_actions:
        got_action = sample.action == action
        rows = int(got_action.sum())
        if rows >= ROWS_PER_COLUMN * observation.shape[1]:
            explained += _explained_by_squares(observation[got_action], reward[got_action]) * rows / len(observation)
    return explained


def _explained_by_squares(x: Tensor, y: Tensor) -> float:
    """The variance of y [n, 1] that squares along the principal Hessian directions of x [n, d] explain (Li, 1992).

    With e the residual of y's linear regression on x, those are the leading eigenvectors of E[e x xᵀ]. The even rows
    find them, and the odd rows score them.
    """
    nonlinear = _unweighted_residuals(x, y)
    eigenvalues, eigenvectors = torch.linalg.eigh((x[::2] * nonlinear[::2]).T @ x[::2])
    directions = eigenvectors[:, eigenvalues.abs().argsort()[-DIRECTIONS:]]

    squares = (x[1::2] @ directions).square()
    unexplained = _unweighted_residuals(squares, nonlinear[1::2])
    return float(nonlinear[1::2].square().mean() - unexplained.square().mean())


def _unweighted_residuals(x: Tensor, y: Tensor) -> Tensor:
    return residuals(x, y, x.new_full((len(x),), 1 / len(x)))
