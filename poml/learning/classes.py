"""The policy classes, as weighted regressions of the scores [rows, actions] on standardised inputs x [rows, d]."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.bases.curves import Curves
from poml.bases.modules import Affine, Beside, Chain
from poml.data.past import Past
from poml.kernels import RBF, median_distance
from poml.networks import Network
from poml.solvers.context import Context
from poml.solvers.features.hidden_layers import hidden_layers
from poml.solvers.features.regression import ridge
from poml.solvers.features.warm_up import RegressionConfig, regress
from poml.solvers.sides import VALUE

KERNEL_FEATURES = 24
KERNEL_ROWS = 2048  # the sample that they are fitted to
REGRESSION = RegressionConfig(steps=600, lr=1e-2, batch=256, round=40, patience=3, group_penalty=False)


def fit_linear(x: Tensor, scores: Tensor, weight: Tensor) -> nn.Module:
    """Ridge regression: minimises Σᵢ wᵢ ‖Γᵢ − xᵢB − b‖² + λ‖B‖². One λ serves all actions, so that none is favoured."""
    return Affine(ridge(x, scores, weight, together=True))


def smoother(x: Tensor, weight: Tensor, curved: bool) -> Callable[[Tensor, Tensor], nn.Module]:
    """Returns a quick regression of the scores Γ, which shrinks toward the regression of the naive scores.

        f₀ = ridge(φ(x), Γ_naive),    f = f₀ + ridge(φ(x), Γ − f₀).

    φ(x) is x, with RBF kernel features beside it if `curved`. It stands in for the class during policy iteration.
    """
    parts: list[nn.Module] = [Chain()]  # an empty chain is the identity
    if curved:
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
        sample = x[order[:KERNEL_ROWS]]
        metric = torch.eye(x.shape[1]) / median_distance(sample)
        parts.append(Curves.fit(RBF(), metric, sample, KERNEL_FEATURES, 1e-3))
    features = in_chunks(Beside(parts), x)

    def smooth(scores: Tensor, naive_scores: Tensor) -> nn.Module:
        naive_coefficients = ridge(features, naive_scores, weight, together=True)
        residuals = scores - Affine(naive_coefficients)(features)
        correction = ridge(features, residuals, weight, together=True)
        return Chain([Beside(parts), Affine(naive_coefficients + correction)])

    return smooth


def fit_network(
    x: Tensor, scores: Tensor, weight: Tensor, episode: Tensor, hidden: Network, context: Context
) -> nn.Module:
    """Fits f(x) = linear(x) + α · head(layers(x)): a ridge regression, and a network for its residuals.

    Every fifth episode is held out from the network. Those stop its training, and set α from 0 to 1.
    """
    linear = fit_linear(x, scores, weight)
    residuals = scores.float() - linear(x)
    held_out = episode % 5 == 0
    training = ~held_out

    layers = hidden_layers({VALUE: hidden}, VALUE, Past(), x, context)
    scale = residuals.square().mean().sqrt().clamp(min=1e-12)
    regress(layers, x.__getitem__, residuals / scale, held_out, REGRESSION, context)
    with torch.no_grad():
        features = in_chunks(layers, x)
    head = fit_linear(features[training], residuals[training], weight[training] / weight[training].sum())
    alpha = _stacking_weight(head(features[held_out]).double(), residuals[held_out], weight[held_out, None])

    # One affine map of [x, layers(x)] holds both parts. A matrix's last row is its offsets.
    linear_matrix = linear.get_buffer("matrix")
    matrix = torch.cat([linear_matrix[:-1], alpha * head.get_buffer("matrix")])
    matrix[-1] += linear_matrix[-1]
    return Chain([Beside([Chain(), layers]), Affine(matrix)])


def _stacking_weight(predictions: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """Returns the least-squares slope Σ w ŷ y / Σ w ŷ² of the targets y on the predictions ŷ, clipped to [0, 1]."""
    numerator = (weight * predictions * targets).sum()
    denominator = (weight * predictions.square()).sum().clamp(min=1e-30)
    return (numerator / denominator).clamp(0, 1)
