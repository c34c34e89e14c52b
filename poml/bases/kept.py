"""Training reads the same minibatches again and again, so their fixed features are worked out once."""

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from poml.bases.features import Basis


class KeptFeatures:
    """The features of a frozen `basis`. Those of an input tensor are kept for as long as that tensor lives."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._kept = WeakTensorKeyDictionary()

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[n, d] -> what the maps read, and their features side by side."""
        found = self._kept.get(x)
        if found is None:
            scaled = self.basis.scaler(x)
            parts = [part(scaled) for part in self.basis.maps]
            found = scaled, torch.cat([part.to(parts[-1]) for part in parts], 1)
            # Either would hold on to x, which could then never be freed.
            if not x.requires_grad and scaled is not x:
                self._kept[x] = found
        return found


class KeptBasis(Basis):
    """The basis of `kept`. A `trainable` map takes the place of its last one, and is worked out anew each time."""

    def __init__(self, kept: KeptFeatures, trainable: nn.Module | None = None) -> None:
        basis = kept.basis
        maps = list(basis.maps)
        if trainable is not None:
            maps[-1] = trainable
        super().__init__(basis.scaler, maps, basis.intercept, basis.actions, basis.widths)
        self.kept, self.last_map_trains = kept, trainable is not None

    def parts(self, x: Tensor) -> list[Tensor]:
        scaled, features = self.kept(x)
        if not self.last_map_trains:
            return [features]
        return [features[:, : sum(self.widths[:-1])], self.maps[-1](scaled)]
