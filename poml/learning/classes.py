"""The regressions behind a rule. A matrix of scores, rows × actions, is all that they learn from."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.bases.curves import Curves
from poml.bases.features import Affine, Beside, Chain
from poml.kernels import RBF, median_distance
from poml.networks import Network
from poml.solvers.learned import hidden_layers
from poml.solvers.monitor import Context
from poml.solvers.regression import ridge
from poml.solvers.sides import VALUE
from poml.solvers.warm_up import Lessons, regress

CURVES, CURVE_ROWS = 24, 2048
LESSONS = Lessons(steps=600, lr=1e-2, batch=256, round=40, patience=3, group_penalty=False)


def lines(x: Tensor, scores: Tensor, weight: Tensor) -> nn.Module:
    """Ridge regression, with one penalty for all actions so that none is favoured."""
    return Affine(ridge(x, scores, weight, together=True))


def smoother(x: Tensor, weight: Tensor, curved: bool) -> Callable[[Tensor, Tensor], nn.Module]:
    """A quick regression of scores on these rows, which shrinks toward that of a centre.

    It stands in for the class while the policy and its bridges take turns.
    """
    parts: list[nn.Module] = [Chain()]
    if curved:
        sample = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:CURVE_ROWS]]
        parts.append(Curves.fit(RBF(), torch.eye(x.shape[1]) / median_distance(sample), sample, CURVES, 1e-3))
    features = in_chunks(Beside(parts), x)

    def smooth(scores: Tensor, centre: Tensor) -> nn.Module:
        first = ridge(features, centre, weight, together=True)
        rest = ridge(features, scores - Affine(first)(features), weight, together=True)
        return Chain([Beside(parts), Affine(first + rest)])

    return smooth


def network(x: Tensor, scores: Tensor, weight: Tensor, episode: Tensor, hidden: Network, context: Context) -> nn.Module:
    """Straight lines, and a network for what they leave, as far as held-out episodes bear that out."""
    straight, held_out = lines(x, scores, weight), episode % 5 == 0
    left = scores.float() - straight(x)
    layers = hidden_layers({VALUE: hidden}, VALUE, x, context)
    regress(layers, x.__getitem__, left / left.square().mean().sqrt().clamp(min=1e-12), held_out, LESSONS, context)
    with torch.no_grad():
        features = in_chunks(layers, x)
    bends = lines(features[~held_out], left[~held_out], weight[~held_out] / weight[~held_out].sum())
    found, own = bends(features[held_out]).double(), weight[held_out, None]
    trust = ((own * found * left[held_out]).sum() / (own * found.square()).sum().clamp(min=1e-30)).clamp(0, 1)
    matrix = torch.cat([straight.get_buffer("matrix")[:-1], trust * bends.get_buffer("matrix")])
    matrix[-1] += straight.get_buffer("matrix")[-1]
    return Chain([Beside([Chain(), layers]), Affine(matrix)])
