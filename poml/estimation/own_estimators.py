"""A user's own estimators: functions from the two bridges and a batch to each episode's score."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from poml.errors import blaming, require
from poml.estimation.estimand import Estimand, Outputs
from poml.io.summary import TITLES
from poml.sampling import Batch
from poml.solvers.sides import VALUE, WEIGHT, Side

Estimator = Callable[[Any, Any, Batch], Tensor]
RESERVED = (*TITLES, "truth", "se", "seconds", "warnings", "held_out_score", "absolute_error")  # tags in TensorBoard


@dataclass(frozen=True, eq=False)
class OwnEstimators:
    functions: Mapping[str, Estimator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(
            isinstance(self.functions, Mapping), "`estimators` maps a name to a function of (value, weight, batch)."
        )
        for name, function in self.functions.items():
            require(
                isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in RESERVED,
                f"An estimator cannot be named {name!r}. Use letters, digits and _, and no name of poml's own.",
            )
            require(callable(function), f"Estimator {name!r} must be a function of (value, weight, batch).")

    def __bool__(self) -> bool:
        return bool(self.functions)

    @torch.no_grad()
    def scores(self, held_out: Estimand, bridges: dict[Side, nn.Module], outputs: Outputs) -> dict[str, Tensor]:
        """[episodes] by each estimator. A horizon has a pair of bridges for each step, so it gives their `outputs`."""
        if not self:
            return {}
        batch, part, scores = held_out.whole.normalised(), "estimator {!r}", {}
        given: Mapping[Side, nn.Module | Tensor] = bridges
        if held_out.steps > 1:
            given = {side: each.clone() for side, each in outputs.items()}
            part += ", which with a horizon gets the bridges' outputs,"
        for name, function in self.functions.items():
            with blaming(part.format(name)):
                found = torch.as_tensor(function(given[VALUE], given[WEIGHT], batch), device=batch.row.device)
            require(
                found.shape == batch.start.shape,
                f"Your estimator {name!r} gives shape {list(found.shape)} for {len(batch.start)} episodes. It must "
                "give one score for each episode.",
            )
            scores[name] = found.double()
        return scores

    def notes(self) -> list[str]:
        if not self:
            return []
        return [
            f"The interval of {', '.join(self.functions)} is from the spread of the scores alone. It is too narrow "
            "unless the bridges' errors cancel, as they do in PO-DR."
        ]
