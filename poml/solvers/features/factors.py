"""Finds the few directions among many columns that matter.

The proxy, the action and the reward all depend on the hidden state, but not on the observation's noise. So the state
shows in the observation along the directions that they predict. Those are its *factors*, and canonical correlation
analysis finds them. Any other direction is a sensor's noise, which no bridge needs.

The *signs* of the state are what a transition shows of it besides O and Z: the action, the reward and termination.
Throughout, `weight` [n] sums to 1.
"""

import torch
from torch import Tensor, nn

from poml.sampling import Batch
from poml.sampling.summaries import effective_size
from poml.solvers.features.regression import cross_moment, residuals, ridge, signed, standardised, whitening

COMMON_ACTIONS = 8  # the commonest actions, whose rewards are signs of their own
MOST_INDICATORS = 4 * COMMON_ACTIONS  # the commonest actions, which have an indicator among the signs
DOSE_COLUMNS = 4  # the smoothest features of a dose, which stand in for indicators
MOST_COLUMNS = 160  # that screening keeps, of each of the observation, the proxy and the covariates

MOST_FACTORS = 24
ABOVE_CHANCE = 1.5  # a factor's squared correlation must be so many times the largest among unrelated rows
LEAST_RIDGE = 1e-4  # of the canonical correlation analysis
RIDGE_PER_COLUMN = 3.0  # that ridge grows by this times columns over rows

CURVED_COVARIATES = 3  # directions of many covariates that the kernel reads
FULL_SLOPE = 0.2  # a direction needs this slope to be as long as the strongest factor
SHORTEST = 0.01  # the least length of a direction

KERNEL_STEPS = 60  # of Adam, for a kernel that has parameters
KERNEL_LR = 0.05
KERNEL_BATCH = 256
KERNEL_JITTER = 1e-3  # added to the noise's variance, so that the covariance stays invertible


def encoded_actions(sample: Batch) -> Tensor:
    """[n, columns]: each transition's action, as indicators of the commonest labels or smooth features of a dose."""
    features = sample.action_features
    if features is not None and features.ordered:
        return features.codes[sample.action, :DOSE_COLUMNS]
    by_frequency = sample.action.bincount().argsort(descending=True, stable=True)
    return (sample.action[:, None] == by_frequency[:MOST_INDICATORS]).float()


def signs_of(sample: Batch) -> Tensor:
    """[n, signs]: each transition's action, reward, their products, and whether it ends the episode, standardised."""
    actions = encoded_actions(sample)
    reward = standardised(sample.reward[:, None], sample.weight).float()
    reward_by_action = actions[:, :COMMON_ACTIONS] * reward
    ended = (sample.next_row == sample.row).float()[:, None]
    return standardised(torch.cat([actions, reward, reward_by_action, ended], 1), sample.weight)


def screen_columns(columns: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """Marginal screening: keeps the `MOST_COLUMNS` columns xⱼ with the largest maxₖ |corr(xⱼ, yₖ)|.

    Args:
        columns: [n, d], the xⱼ.
        targets: [n, k], the yₖ, already scaled.

    Returns:
        The numbers of the kept columns, in rising order.
    """
    if columns.shape[1] <= MOST_COLUMNS:
        return torch.arange(columns.shape[1], device=columns.device)
    correlations = []
    for block in columns.split(MOST_COLUMNS, 1):  # all at once would take several copies of a wide log
        correlations.append(cross_moment(standardised(block, weight), targets, weight))
    largest_correlation = torch.cat(correlations).abs().amax(1)
    return largest_correlation.topk(MOST_COLUMNS).indices.sort().values


def canonical_directions(x: Tensor, y: Tensor, covariates: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Regularised canonical correlation analysis (CCA) of x with y, given the covariates.

    The covariates are regressed out of both. With Σ for the residuals' covariances, and ridges λ, the singular value
    decomposition

        (Σxx + λx I)^(−½) Σxy (Σyy + λy I)^(−½) = U diag(ρ) Vᵀ

    gives the canonical correlations ρ, and the directions (Σxx + λx I)^(−½) U of x. A direction is kept if its ρ² is
    well above the largest that remains when x is paired with the y of other rows. At least one is kept.

    Args:
        x: [n, d], the observation.
        y: [n, e], the proxy and the signs.
        covariates: [n, c].

    Returns:
        The k kept directions [d, k] and their ρ² [k], from the weakest to the strongest.
    """
    white_x, x_whitening = _whitened_residuals(x, covariates, weight)
    white_y, _ = _whitened_residuals(y, covariates, weight)
    axes, correlations, _ = torch.linalg.svd(cross_moment(white_x, white_y, weight), full_matrices=False)

    unrelated_y = white_y.roll(len(white_y) // 2, 0)  # the rows are in random order
    by_chance = torch.linalg.matrix_norm(cross_moment(white_x, unrelated_y, weight), 2) ** 2
    above_chance = int((correlations**2 > ABOVE_CHANCE * by_chance).sum())
    count = max(1, min(MOST_FACTORS, above_chance))

    directions = signed(x_whitening @ axes[:, :count])
    return directions.flip(1), correlations[:count].square().flip(0)


def _whitened_residuals(x: Tensor, covariates: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Regresses the covariates out of x [n, d], and whitens the rest. Returns that [n, d], and the whitening [d, d]."""
    residual = residuals(covariates, x, weight)
    penalty = LEAST_RIDGE + RIDGE_PER_COLUMN * x.shape[1] / effective_size(weight)
    matrix = whitening(residual, weight, penalty)
    return residual @ matrix.to(residual), matrix


def covariate_directions(covariates: Tensor, targets: Tensor, weight: Tensor, episode: Tensor) -> Tensor:
    """The directions of the covariates that the kernel reads: all of a few, else those along which the targets change.

    A useless direction would spend the kernel's features on noise. So the targets are regressed on the covariates in
    two halves of the episodes, with slopes B₁ and B₂. The eigenvalues of (B₁B₂ᵀ + B₂B₁ᵀ)/2 are the squared slopes
    that both halves agree on. Chance makes as many negative as positive, so the lowest one shows its size.

    Args:
        covariates: [n, c].
        targets: [n, k], the signs and the factors.
        episode: [n], the episode of each row.

    Returns:
        [c, directions]. The steeper a direction's slope, the longer it is, up to 1.
    """
    if covariates.shape[1] <= CURVED_COVARIATES + 1:
        return torch.eye(covariates.shape[1]).to(weight)
    in_first_half = episode_ranks(episode) % 2 == 0
    slopes = []
    for in_half in (in_first_half, ~in_first_half):
        rows = in_half if in_half.any() else ~in_half  # a single episode serves as both halves
        half_weight = weight[rows] / weight[rows].sum()
        slopes.append(ridge(covariates[rows], targets[rows], half_weight)[:-1])
    agreement = slopes[0] @ slopes[1].T
    squared_slopes, axes = torch.linalg.eigh((agreement + agreement.T) / 2)

    by_chance = squared_slopes[0].abs()
    steepest = (squared_slopes - 2 * by_chance).clamp(min=0).sqrt()[-CURVED_COVARIATES:]
    relative_slopes = steepest / steepest.max().clamp(min=FULL_SLOPE)
    lengths = relative_slopes.sqrt().clamp(min=SHORTEST)
    return signed(axes[:, -CURVED_COVARIATES:]) * lengths


def episode_ranks(episode: Tensor) -> Tensor:
    """[n] -> [n]: numbers the rows' episodes anew as 0, 1, 2, ..., with no gaps."""
    _, ranks = episode.unique(return_inverse=True)
    return ranks


def train_kernel(kernel: nn.Module, points: Tensor, targets: Tensor, generator: torch.Generator) -> None:
    """Fits a kernel's own parameters in place, if it has any, by a Gaussian process's marginal likelihood.

    On minibatches, Adam minimises yᵀC⁻¹y + log det C, averaged over the targets y. Here C = s²K + σ²I, where K is the
    kernel matrix of the points. The variances s² and σ² are fitted too.

    Args:
        points: [m, d].
        targets: [n, k]. Its first m rows belong to the points.
    """
    parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    if not parameters:
        return
    log_variances = points.new_full((2,), -1.0, requires_grad=True)
    optimizer = torch.optim.Adam([*parameters, log_variances], KERNEL_LR)
    for _ in range(KERNEL_STEPS):
        rows = torch.randperm(len(points), generator=generator)[:KERNEL_BATCH].to(points.device)
        y = targets[rows].double()
        signal_variance, noise_variance = log_variances.exp()
        covariance = (signal_variance * kernel(points[rows], points[rows])).double()
        covariance = covariance + (noise_variance + KERNEL_JITTER) * torch.eye(len(rows)).to(covariance)
        misfit = (y * torch.linalg.solve(covariance, y)).sum(0).mean()
        loss = misfit + covariance.slogdet().logabsdet
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
