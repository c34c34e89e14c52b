"""Each fold's episodes, and the encoders that were fitted inside it."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor, nn

from poml.data.episodes import Array
from poml.data.transitions import Transitions
from poml.estimation.fitting.column_encoders import ColumnEncoder, fit_encoder
from poml.estimation.fitting.encoder_minimax import train_on
from poml.sampling import Batch
from poml.sampling.building import as_tensor
from poml.sampling.subsets import in_episodes
from poml.solvers.monitor import Context


@dataclass(frozen=True, eq=False)
class Split:
    """Masks of the episodes. With one fold, the bridges are fitted and evaluated on the same."""

    held_out: Tensor
    training: Tensor  # of the bridges
    encoders: dict[str, nn.Module] = field(default_factory=dict)
    features: dict[str, Array] = field(default_factory=dict)  # what those give at each row


def splits_of(
    data: Transitions, whole: Batch, folds: Array, encoders: dict[str, ColumnEncoder], context: Context
) -> list[Split]:
    """`folds` is each episode's. Encoders take half of the training episodes, or of their clusters."""
    design, device = data.design, whole.row.device

    def split(index: int) -> Split:
        held_out = folds == index
        training = held_out if held_out.all() else ~held_out
        if not encoders:
            return Split(as_tensor(held_out, device), as_tensor(training, device))
        whole_clusters = len(np.unique(design.units * (folds.max() + 1) + folds)) == design.units.max() + 1
        units = np.unique((design.units if whole_clusters else np.arange(len(folds)))[training], return_inverse=True)[1]
        taught = np.zeros(len(folds), bool)
        taught[training] = (units + index) % 2 == 0
        train, fitted = in_episodes(whole, as_tensor(taught, device)), {}
        fold = context.within(index).reporting_as(f"fold{index}")
        for number, (name, encoder) in enumerate(encoders.items()):
            fitted[name] = fit_encoder(encoder, design.log, train, fold.within(number).reporting_as(name))
        modules = {name: module for name, (module, _) in fitted.items()}
        features = {name: own.cpu().numpy() for name, (_, own) in fitted.items()}
        for name in (name for name, encoder in encoders.items() if encoder.steps):
            features[name] = train_on(encoders[name], modules[name], features, data, train, fold.reporting_as(name))
        return Split(as_tensor(held_out, device), as_tensor(training & ~taught, device), modules, features)

    return context.workers.map(split, range(folds.max() + 1))
