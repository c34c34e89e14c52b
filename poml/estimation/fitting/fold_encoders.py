"""The encoders of images and text, as they are fitted inside each fold."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor, nn

from poml.data.design import Design
from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.fitting.column_encoders import ColumnEncoder, fit_encoder
from poml.estimation.fitting.encoder_minimax import train_on
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import in_episodes
from poml.solvers.context import Context


@dataclass(frozen=True, eq=False)
class FoldEncoders:
    """One fold's fitted encoders, by the names of their columns. Most logs have none."""

    modules: dict[str, nn.Module] = field(default_factory=dict)
    features: dict[str, Array] = field(default_factory=dict)  # what each gives at every row of the log
    learned_from: Tensor | None = None  # [episodes]: a mask of those that they saw, which the bridges then must not


def fit_fold_encoders(
    encoders: dict[str, ColumnEncoder], data: Transitions, whole: Batch, fold_of_episode: Array, context: Context
) -> list[FoldEncoders]:
    """Fits the encoders in each fold, on half of its training episodes."""

    def fit_in(index: int) -> FoldEncoders:
        learned_from = as_tensor(_half_of_training(data.design, fold_of_episode, index), whole.row.device)
        train = in_episodes(whole, learned_from)
        fold_context = context.within(index).reporting_as(f"fold{index}")
        modules, features = {}, {}
        for number, (name, encoder) in enumerate(encoders.items()):
            encoder_context = fold_context.within(number).reporting_as(name)
            frame = getattr(data.design.log, encoder.role)[encoder.columns]
            modules[name], of_rows = fit_encoder(encoder, frame, train, encoder_context)
            features[name] = of_rows.cpu().numpy()
        for name, encoder in encoders.items():
            if encoder.steps:
                encoder_context = fold_context.reporting_as(name)
                features[name] = train_on(encoder, modules[name], features, data, train, encoder_context)
        return FoldEncoders(modules, features, learned_from)

    return context.side_by_side(fit_in, int(fold_of_episode.max()) + 1)


def _half_of_training(design: Design, fold_of_episode: Array, index: int) -> Array:
    """[episodes]: a mask of every other training episode, or of every other cluster if the folds keep those whole."""
    is_training = fold_of_episode != index
    if not is_training.any():  # there is only one fold
        is_training = ~is_training
    unit = design.units
    pieces = len(np.unique(np.column_stack([unit, fold_of_episode]), axis=0))
    if pieces > unit.max() + 1:  # some cluster lies in several folds
        unit = np.arange(len(fold_of_episode))
    _, rank = np.unique(unit[is_training], return_inverse=True)
    half = np.zeros(len(fold_of_episode), bool)
    half[is_training] = (rank + index) % 2 == 0
    return half
