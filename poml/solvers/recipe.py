"""A solver's settings with nothing left open. The result keeps them."""

import math
from dataclasses import dataclass
from typing import Any

from poml.kernels import Kernel
from poml.sampling import Batch
from poml.solvers.training.trainer import ResolvedTrainer

USUAL_RIDGE = 0.1  # the `ridge` at which the prior is as calibration.py states it


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Every choice of a fit. Most fields are the solver's settings of the same name."""

    kernel: Kernel
    features: str
    n_features: int
    factors: bool  # whether the columns are reduced to the directions that show the hidden state
    standardize: bool
    compress_tails: bool
    clip: bool  # whether inputs are held to the range that the fit saw
    intercept: bool
    form: str
    lam: float
    mu: float
    ridge: float
    weight_penalty: float
    share_labels: bool
    has_prior: bool
    cutoff: float = 1e-10
    solve_last_layer: bool = True
    trainer: ResolvedTrainer | None = None  # None if the solver takes no minimax step

    @property
    def centred(self) -> bool:
        """Whether the value bridge is fitted around the best constant, and not around 0."""
        return self.intercept and self.form != "h"

    @property
    def tightness(self) -> float:
        """How many times narrower than the default the prior is, or 1 if it is no narrower."""
        return math.sqrt(max(1.0, self.ridge / USUAL_RIDGE))

    def form_for(self, problem: Batch) -> str:
        """The value bridge's form. With nothing hidden, or a target that reads no observation, h would repeat g."""
        return "pi_g" if problem.observed or problem.constant else self.form

    def to_dict(self) -> dict[str, Any]:
        """The settings as a result stores them."""
        stored: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, bool | int | float | str):
                stored[name] = value
        kernel_name = self.kernel.name if isinstance(self.kernel.name, str) else "your own"
        stored["kernel"] = vars(self.kernel) | {"name": kernel_name}
        if self.trainer is not None:
            stored["trainer"] = self.trainer.to_dict()
        return stored
