"""The few directions among many columns that matter.

The hidden state shows in the observation along the directions that the proxy, the action and the reward predict. Those
are its factors. Any other direction is a sensor's noise, which no bridge needs.
"""

import torch
from torch import Tensor, nn

from poml.sampling import Batch
from poml.sampling.summaries import effective_size
from poml.solvers.features.regression import products, residuals, ridge, signed, standardised, whitening

MOST_FACTORS = 24
ABOVE_CHANCE = 1.5  # times the strength of the best direction among shuffled rows
WIDE = 3.0  # times columns over rows: the ridge of the canonical correlations
MOST_COLUMNS = 160  # of one role; beyond that, those that tell least are dropped
TOLD_APART = 8  # actions among the signs
CURVED_COVARIATES = 3
FULL_SLOPE, SHORTEST = 0.2, 0.01  # a direction with that slope is as long as the strongest factor; none is shorter


def taken_of(sample: Batch) -> Tensor:
    """The action of each transition as columns: the commonest labels, or the smoothest features of a dose."""
    features = sample.action_features
    if features is not None and features.ordered:
        return features.codes[sample.action, :4]
    common = sample.action.bincount().argsort(descending=True, stable=True)
    return (sample.action[:, None] == common[: 4 * TOLD_APART]).float()


def signs_of(sample: Batch) -> Tensor:
    """The action and the reward of each transition, as standardised columns."""
    taken = taken_of(sample)
    reward = standardised(sample.reward[:, None], sample.weight).float()
    ended = (sample.next_row == sample.row).float()[:, None]
    return standardised(torch.cat([taken, reward, taken[:, :TOLD_APART] * reward, ended], 1), sample.weight)


def telling(columns: Tensor, signs: Tensor, weight: Tensor) -> Tensor:
    """Which columns to keep: all, or those that go most with any of the signs."""
    if columns.shape[1] <= MOST_COLUMNS:
        return torch.arange(columns.shape[1], device=columns.device)
    blocks = columns.split(MOST_COLUMNS, 1)  # all at once would take several copies of a wide log
    strength = torch.cat([products(standardised(block, weight), signs, weight) for block in blocks]).abs().amax(1)
    return strength.topk(MOST_COLUMNS).indices.sort().values


def factors(seen: Tensor, signs: Tensor, covariates: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """[columns, factors] from the weakest, and each one's squared canonical correlation given the covariates."""
    white = []
    for block in (seen, signs):
        left = residuals(covariates, block, weight)
        root = whitening(left, weight, 1e-4 + WIDE * block.shape[1] / effective_size(weight))
        white.append((root, left @ root.to(left)))
    (root, left), (_, right) = white
    directions, correlations, _ = torch.linalg.svd(products(left, right, weight), full_matrices=False)
    chance = torch.linalg.matrix_norm(products(left, right.roll(len(right) // 2, 0), weight), 2) ** 2
    count = max(1, min(MOST_FACTORS, int((correlations**2 > ABOVE_CHANCE * chance).sum())))
    return signed(root @ directions[:, :count]).flip(1), correlations[:count].square().flip(0)


def covariate_directions(covariates: Tensor, signs: Tensor, weight: Tensor, episode: Tensor) -> Tensor:
    """The directions of the covariates that the kernel reads: all of a few, else those along which the signs change.

    A useless direction would spend the kernel's features on noise. So the signs are regressed on the covariates in
    two halves of the episodes, with slopes B₁ and B₂. The eigenvalues of (B₁B₂ᵀ + B₂B₁ᵀ)/2 are the squared slopes
    that both halves agree on. Chance makes as many negative as positive, so the lowest one shows its size.

    Returns:
        [covariates, directions], each as long as it matters.
    """
    if covariates.shape[1] <= CURVED_COVARIATES + 1:
        return torch.eye(covariates.shape[1]).to(weight)
    in_first_half = episode.unique(return_inverse=True)[1] % 2 == 0
    slopes = []
    for half in (in_first_half, ~in_first_half):
        rows = half if half.any() else ~half
        slopes.append(ridge(covariates[rows], signs[rows], weight[rows] / weight[rows].sum())[:-1])
    agreement = slopes[0] @ slopes[1].T
    squares, axes = torch.linalg.eigh((agreement + agreement.T) / 2)
    sizes = (squares - 2 * squares[0].abs()).clamp(min=0).sqrt()[-CURVED_COVARIATES:]
    lengths = (sizes / sizes.max().clamp(min=FULL_SLOPE)).sqrt().clamp(min=SHORTEST)
    return signed(axes[:, -CURVED_COVARIATES:]) * lengths


def train_kernel(kernel: nn.Module, points: Tensor, targets: Tensor, generator: torch.Generator) -> None:
    """Fits a kernel's own parameters, if it has any, by a Gaussian process's likelihood of the targets."""
    parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    if not parameters:
        return
    log_variances = points.new_full((2,), -1.0, requires_grad=True)  # of the signal and of the noise
    optimizer = torch.optim.Adam([*parameters, log_variances], 0.05)
    for _ in range(60):
        rows = torch.randperm(len(points), generator=generator)[:256].to(points.device)
        (signal, noise), wanted = log_variances.exp(), targets[rows].double()
        covariance = (signal * kernel(points[rows], points[rows])).double()
        covariance = covariance + (noise + 1e-3) * torch.eye(len(rows)).to(covariance)
        misfit = (wanted * torch.linalg.solve(covariance, wanted)).sum(0).mean()
        optimizer.zero_grad()
        (misfit + covariance.slogdet().logabsdet).backward()
        optimizer.step()
