"""Encoders train on through the minimax loss of the bridge that reads them, in the loop that trains every bridge.

They serve every policy, so the target here is the uniform one. With a horizon, the bridge is that of one step's reward.
"""

from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor, nn

from poml.anchoring import Minibatches
from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.modules import Chain, Columns
from poml.bases.training_modes import differentiable
from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.fitting.column_encoders import ColumnEncoder, cells_of, chunks_of, features_of, raw_values
from poml.losses import Loss, po_mql_loss, po_mwl_loss
from poml.sampling import Batch
from poml.sampling.building import with_columns
from poml.sampling.subsets import normalised
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.callback import Callback, Point
from poml.solvers.closed_form import LinearSolver
from poml.solvers.context import Context
from poml.solvers.features.fixed import fixed_features
from poml.solvers.monitor import Monitor
from poml.solvers.sides import VALUE, WEIGHT, Side
from poml.solvers.training.batches import AnchoredBatches
from poml.solvers.training.minimax import minimax
from poml.solvers.training.penalties import under_the_prior
from poml.solvers.training.trainer import Trainer


class LiveFeatures(nn.Module):
    """Writes an encoder's present features into the `columns` of a matrix whose last column numbers the log's rows."""

    def __init__(self, encoder: nn.Module, frame: pd.DataFrame, columns: list[int]) -> None:
        super().__init__()
        self.encoder = encoder
        self.cells = cells_of(frame)
        self.columns = columns

    def forward(self, numbered: Tensor) -> Tensor:
        """Maps the numbered matrix [n, d + 1] to the matrix with the encoder's features [n, d]."""
        rows = numbered[:, -1].long().cpu().numpy()
        matrix = numbered[:, :-1].clone()
        matrix[:, self.columns] = differentiable(self.encoder, raw_values(self.cells[rows], matrix.device)).to(matrix)
        return matrix


@dataclass(frozen=True)
class _Reporter(Callback):
    """Draws the training loss beside the encoder's regression."""

    context: Context
    side: Side

    @property
    def draws(self) -> bool:
        return True

    def draw(self, point: Point) -> None:
        if point.step > 0:
            self.context.report(point.step, {"minimax": point.scalars[f"estimator_loss/{self.side}/train"]})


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
    log = data.design.log
    side = WEIGHT if encoder.role == "proxies" else VALUE
    frame = getattr(log, encoder.role)[encoder.columns]
    problem = with_columns(train, *data.layout.matrices(log, features), data.layout)
    problem = _for_the_uniform_target(problem, data)

    # The features and the prior are those of the linear solver, on the encoder's present features.
    solver = LinearSolver()
    fixed = fixed_features(problem, solver, len(problem), context)
    posterior = Posterior.of(problem, fixed, solver)

    # The bridge reads the encoder itself, which finds its raw cells by each row's number.
    for name in encoder.trainable:
        module.get_parameter(f"parts.0.{name}").requires_grad_()
    observation_names, proxy_names = data.layout.names()
    if side is VALUE:
        names = observation_names
        loss: Loss = po_mql_loss
        problem = replace(problem, observation=_numbered(problem.observation))
    else:
        names = proxy_names
        loss = po_mwl_loss
        problem = replace(problem, proxy=_numbered(problem.proxy))
    columns = [column for column, name in enumerate(names) if name == encoder.name]
    basis = _behind(LiveFeatures(module, frame, columns), fixed.of(side).basis)
    warmed_up = _behind(Columns(0, -1), fixed.of(side).basis)  # the matrix still holds the present features

    batch_size = len(chunks_of(frame)[0])  # as many rows as the encoder takes at once
    batches = AnchoredBatches(Minibatches(problem, batch_size, context.generator("minibatches")))
    tests = fixed.against(side).basis
    objective = under_the_prior(side, problem, basis, tests, loss, posterior, batches, warmed_up, start_solved=True)

    without_checkpoints = replace(context, monitor=Monitor())  # a resumed run trains its encoders again
    minimax([objective], Trainer(steps=encoder.steps), without_checkpoints, _Reporter(context, side))
    module.requires_grad_(False).zero_grad()
    return features_of(module, frame, train.row.device).cpu().numpy()


def _behind(reader: nn.Module, basis: Basis) -> Basis:
    """The basis, with a reader of the numbered matrix in front of its scaler."""
    return Basis(Chain([reader, basis.scaler]), basis.maps, basis.intercept, basis.actions, basis.widths)


def _for_the_uniform_target(train: Batch, data: Transitions) -> Batch:
    """The transitions under the target that takes all actions equally often. With a horizon, γ is 0."""
    ones = train.reward.new_ones(len(data.design.log.actions))
    discount = train.discount
    if data.design.horizon is not None:
        discount = torch.zeros_like(discount)
    uniform = replace(
        train,
        pi=ones.expand(len(train.observation), -1),
        base=ones / len(ones),
        constant=True,
        discount=discount,
        action_features=ActionFeatures.of(data.layout).to(ones.device),
    )
    return normalised(uniform)


def _numbered(matrix: Tensor) -> Tensor:
    """The matrix [n, d], with each row's number as a last column."""
    return torch.cat([matrix, torch.arange(len(matrix)).to(matrix)[:, None]], 1)
