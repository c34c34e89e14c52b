"""Encoders train on through the minimax loss of the bridge that reads them.

They serve every policy, so the target here is the uniform one. With a horizon, the bridge is that of one step's reward.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.column_encoders import ColumnEncoder, chunks_of, features_of, raw_values
from poml.losses import po_mql_loss, po_mwl_loss
from poml.sampling import Batch, Pair
from poml.solvers.encoding import Encoding
from poml.solvers.linear import LinearSolver, closed_form
from poml.solvers.monitor import Context
from poml.solvers.objectives import adversary_of
from poml.solvers.posterior import Posterior
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, WEIGHT, Side

LEARNING_RATE = 1e-3


def train_on(
    encoder: ColumnEncoder,
    module: nn.Module,
    features: dict[str, Array],
    data: Transitions,
    train: Batch,
    context: Context,
) -> Array:
    """Trains `module` in place, and gives its new features of every row. `features` are all encoders' present ones.

    Each step solves the bridge in closed form, and then follows the gradient on all of `train`.
    """
    log, layout, device = data.design.log, data.layout, train.row.device
    side, frame = WEIGHT if encoder.role == "proxies" else VALUE, getattr(log, encoder.role)[encoder.columns]
    columns = [at for at, name in enumerate(layout.names()[side is WEIGHT]) if name == encoder.name]
    rows, own = train.read.nonzero()[:, 0].cpu().numpy(), features[encoder.name].copy()
    ones = train.reward.new_ones(len(log.actions))
    problem = replace(
        train,
        pi=ones.expand(len(log), -1),
        base=ones / len(ones),
        constant=True,
        discount=train.discount * (data.design.horizon is None),
        action_features=ActionFeatures.of(layout).to(device),
    ).normalised()

    def read() -> Batch:
        return problem.reading(*layout.matrices(log, features | {encoder.name: own}), layout)

    recipe = LinearSolver().recipe(len(problem))
    encoding = LinearSolver().encode(read(), recipe, context).of_raw_batches()
    parameters = [module.get_parameter(f"parts.0.{name}").requires_grad_() for name in encoder.trainable]
    optimizer = torch.optim.Adam(parameters, LEARNING_RATE)
    for _ in range(encoder.steps):
        context.workers.stop_if_asked()
        gradient, chunks = _gradient(side, read(), encoding, recipe)[rows][:, columns], chunks_of(frame.iloc[rows])
        for chunk, slopes in zip(chunks, gradient.split_with_sizes(list(map(len, chunks))), strict=True):
            module(raw_values(chunk, device)).backward(slopes.float())
        optimizer.step()
        optimizer.zero_grad()
        own[rows] = features_of(module, frame.iloc[rows], device).cpu().numpy()
    return features_of(module.requires_grad_(False), frame, device).cpu().numpy()


def _gradient(side: Side, problem: Batch, encoding: Encoding, recipe: Recipe) -> Tensor:
    """[rows, columns]: of the best bridge's loss, by the matrix that it reads. The adversary's matrix stays fixed."""
    posterior = Posterior.of(problem, encoding, recipe)
    bridge = closed_form(side, problem, encoding, posterior, recipe)
    name, loss = ("observation", po_mql_loss) if side is VALUE else ("proxy", po_mwl_loss)
    matrix = getattr(problem, name).clone().requires_grad_()
    pair = Pair(*[replace(problem, **{name: matrix})] * 2)
    adversary = adversary_of(side, encoding.against(side).basis, posterior)
    return torch.autograd.grad(loss(bridge, pair, adversary), matrix)[0]
