"""Policy classes. A matrix of scores, rows × actions, is all that they learn from."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from poml.bases.chunks import in_chunks
from poml.bases.curves import Curves
from poml.bases.features import Affine, Beside, Chain
from poml.kernels import RBF, median_distance
from poml.networks import Network
from poml.solvers.learned import hidden_layers
from poml.solvers.monitor import Context
from poml.solvers.regression import ridge, with_ones
from poml.solvers.sides import VALUE
from poml.solvers.warm_up import Lessons, regress

CURVES, CURVE_ROWS = 24, 2048
LESSONS = Lessons(steps=600, lr=1e-2, batch=256, round=40, patience=3, group_penalty=False)
LEAST_CHANCE = 0.02  # that the staff take an action, among two; it falls with the number of actions
SUPPORT_ROWS = 10_000
BISECTIONS = 14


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


class Support(nn.Module):
    """Which actions the staff take at all in rows like a given one, by a logistic model of the inputs and squares."""

    def __init__(self, matrix: Tensor, least: float) -> None:
        super().__init__()
        self.matrix, self.least = matrix, least

    @classmethod
    def fit(cls, x: Tensor, action: Tensor, actions: int, used: Tensor) -> "Support":
        """`used` masks the inputs that it may read."""
        rows, mask = slice(0, None, len(x) // SUPPORT_ROWS + 1), torch.cat([used, used, used.new_ones(1)])[:, None]
        design, matrix = _with_squares(x[rows]), torch.zeros(len(mask), actions, requires_grad=True)
        optimizer = torch.optim.LBFGS([matrix], max_iter=60, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(design @ (matrix * mask), action[rows]) + 0.5 * matrix[
                :-1
            ].square().sum() / len(design)
            loss.backward()
            return loss

        optimizer.step(closure)
        return cls(matrix.detach() * mask, 2 * LEAST_CHANCE / actions)

    def forward(self, x: Tensor) -> Tensor:
        """[rows, actions], a mask."""
        return (_with_squares(x) @ self.matrix).softmax(1) >= self.least


def priced(shares: Callable[[Tensor], Tensor], caps: Mapping[int, float], actions: int, highest: float) -> Tensor:
    """[actions]: the lowest prices on the scores at which `shares` of those prices keep to their caps."""
    prices = torch.zeros(actions, dtype=torch.float64)
    for _ in range(2 * len(caps)):
        over = [action for action, cap in caps.items() if shares(prices)[action] > cap]
        for action in over:
            low, high = float(prices[action]), float(prices.max()) + highest
            for _ in range(BISECTIONS):
                prices[action] = middle = (low + high) / 2
                low, high = (middle, high) if shares(prices)[action] > caps[action] else (low, middle)
            prices[action] = high
        if not over:
            break
    return prices


def _with_squares(x: Tensor) -> Tensor:
    return with_ones(torch.cat([x, x.clamp(-4, 4).square() / 2], 1))
