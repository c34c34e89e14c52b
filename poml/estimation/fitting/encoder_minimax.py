"""Encoders train on through the minimax loss of the bridge that reads them, in the loop that trains every bridge.

They serve every policy, so the target here is the uniform one. With a horizon, the bridge is that of one step's reward.
"""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor, nn

from poml.anchoring import Minibatches
from poml.bases.action_terms import ActionFeatures
from poml.bases.features import Basis, Chain
from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.fitting.column_encoders import ColumnEncoder, cells_of, chunks_of, features_of, raw_values
from poml.losses import po_mql_loss, po_mwl_loss
from poml.sampling import Batch
from poml.sampling.building import with_columns
from poml.sampling.subsets import normalised
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, Monitor
from poml.solvers.sides import VALUE, WEIGHT
from poml.solvers.training.batches import AnchoredBatches
from poml.solvers.training.minimax import minimax
from poml.solvers.training.penalties import under_the_prior
from poml.solvers.training.trainer import Trainer


class LiveFeatures(nn.Module):
    """Writes an encoder's present features into the `columns` of a matrix whose last column numbers the log's rows."""

    def __init__(self, encoder: nn.Module, frame: pd.DataFrame, columns: list[int]) -> None:
        super().__init__()
        self.encoder, self.cells, self.columns = encoder, cells_of(frame), columns

    def forward(self, numbered: Tensor) -> Tensor:
        """[n, d + 1] -> [n, d]."""
        rows, matrix = numbered[:, -1].long().cpu().numpy(), numbered[:, :-1].clone()
        matrix[:, self.columns] = self.encoder(raw_values(self.cells[rows], matrix.device)).to(matrix)
        return matrix


def train_on(
    encoder: ColumnEncoder,
    module: nn.Module,
    features: dict[str, Array],
    data: Transitions,
    train: Batch,
    context: Context,
) -> Array:
    """Trains `module` in place, and gives its new features of every row. `features` are all encoders' present ones.

    It is the hidden layers of a linear bridge, whose last layer starts at its closed form. The adversary stays fixed.
    """
    log, layout, device = data.design.log, data.layout, train.row.device
    side, frame = WEIGHT if encoder.role == "proxies" else VALUE, getattr(log, encoder.role)[encoder.columns]
    problem = _for_the_uniform_target(with_columns(train, *layout.matrices(log, features), layout), data)
    recipe = LinearSolver().recipe(len(problem))
    encoding = LinearSolver().encode(problem, recipe, context)
    posterior = Posterior.of(problem, encoding, recipe)

    for name in encoder.trainable:
        module.get_parameter(f"parts.0.{name}").requires_grad_()
    columns = [at for at, name in enumerate(layout.names()[side is WEIGHT]) if name == encoder.name]
    fixed = encoding.of(side).basis
    scaler = Chain([LiveFeatures(module, frame, columns), fixed.scaler])
    basis = Basis(scaler, fixed.maps, fixed.intercept, fixed.actions, fixed.widths)
    loss = po_mql_loss if side is VALUE else po_mwl_loss
    if side is VALUE:
        problem = replace(problem, observation=_numbered(problem.observation))
    else:
        problem = replace(problem, proxy=_numbered(problem.proxy))
    batches = AnchoredBatches(Minibatches(problem, len(chunks_of(frame)[0]), context.generator("minibatches")))
    tests = encoding.against(side).basis
    objective = under_the_prior(side, problem, basis, tests, loss, posterior, batches, start_solved=True)

    # A resumed run trains its encoders again, so this writes no checkpoints.
    for point in minimax([objective], Trainer(steps=encoder.steps).plan(), replace(context, monitor=Monitor())):
        if point.step:
            context.report(point.step, {"minimax": point.scalars[f"estimator_loss/{side}/train"]})
    module.requires_grad_(False).zero_grad()
    return features_of(module, frame, device).cpu().numpy()


def _for_the_uniform_target(train: Batch, data: Transitions) -> Batch:
    ones = train.reward.new_ones(len(data.design.log.actions))
    return normalised(
        replace(
            train,
            pi=ones.expand(len(train.observation), -1),
            base=ones / len(ones),
            constant=True,
            discount=train.discount * (data.design.horizon is None),
            action_features=ActionFeatures.of(data.layout).to(ones.device),
        )
    )


def _numbered(matrix: Tensor) -> Tensor:
    return torch.cat([matrix, torch.arange(len(matrix)).to(matrix)[:, None]], 1)
