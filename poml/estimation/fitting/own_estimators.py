"""A user's own estimators: functions from the two bridges and a batch to each episode's score."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from poml.bases.measure import Measure
from poml.errors import blaming, require
from poml.estimation.estimand import Estimand, Outputs
from poml.io.summary import TITLES
from poml.sampling import Batch
from poml.sampling.subsets import normalised
from poml.solvers.sides import VALUE, WEIGHT, Side

Estimator = Callable[[Any, Any, Batch], Tensor]
LEAST_BASE = 1e-9  # stands for 0, so that b_W π keeps its value at an action that the target never takes
RESERVED = (*TITLES, "truth", "se", "seconds", "warnings", "held_out_score", "absolute_error")  # tags in TensorBoard


@dataclass(frozen=True, eq=False)
class OwnEstimators:
    functions: Mapping[str, Estimator] = field(default_factory=dict)
    measure: Measure | None = None  # the base measure that the bridges were fitted under, if the covariates decide it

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
        """[episodes] by each estimator, before any sampling weights.

        A horizon has a pair of bridges for each step, so the estimators get their `outputs` instead.
        """
        if not self:
            return {}
        batch = normalised(held_out.whole.compact())
        # With equal weights on the episodes, poml's estimators give plain scores too.
        batch = replace(batch, start_weight=batch.start_weight.mean().expand_as(batch.start_weight))
        given: dict[Side, nn.Module | Tensor] = {side: each.clone() for side, each in outputs.items()}
        if self.measure is not None:  # so that the paper's formulas hold as they stand, with plain sums over actions
            base = self.measure(batch.observation).clamp(min=LEAST_BASE).expand_as(batch.pi)
            batch = replace(batch, pi=batch.pi * base, base=None, constant=False)
            given = {VALUE: outputs[VALUE] * base, WEIGHT: outputs[WEIGHT] / base[batch.row, batch.action]}
            bridges = {side: _Unweighted(bridge, self.measure) for side, bridge in bridges.items()}
        part, scores = "estimator {!r}", {}
        if held_out.steps == 1:
            given = dict(bridges)
        else:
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


class _Unweighted(nn.Module):
    """A bridge that was fitted under a base measure, as one that takes the target's own probabilities."""

    def __init__(self, bridge: nn.Module, measure: Measure) -> None:
        super().__init__()
        self.bridge, self.measure = bridge, measure

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        base = self.measure(x).clamp(min=LEAST_BASE)
        return self.bridge(x) / base if pi is None else self.bridge(x, pi / base) * base
