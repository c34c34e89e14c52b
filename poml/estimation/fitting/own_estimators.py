"""A user's own estimators: functions from the two bridges and a batch to each episode's score."""

import copy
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

Estimator = Callable[[Any, Any, Batch], Tensor]  # (value bridge, weight bridge, batch) -> [episodes]
LEAST_BASE = 1e-9  # stands for 0, so that b_W π keeps its value at an action that the target never takes
# An estimator's name becomes a tag in TensorBoard, where these are taken.
RESERVED = (*TITLES, "truth", "naive")


@dataclass(frozen=True, eq=False)
class OwnEstimators:
    """The user's estimators. It is false if there are none."""

    functions: Mapping[str, Estimator] = field(default_factory=dict)  # by name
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
        """Each estimator's scores [episodes] on a fold's held-out episodes, before any sampling weights.

        A horizon has a pair of bridges for each step, so the estimators get the bridges' `outputs` in their place.
        """
        if not self:
            return {}
        batch = normalised(held_out.whole.compact())
        # With equal weights on the episodes, poml's estimators give plain scores too.
        batch = replace(batch, start_weight=batch.start_weight.mean().expand_as(batch.start_weight))

        # The user gets the target's own probabilities, so that the paper's formulas hold with plain sums over actions.
        base = None
        if self.measure is not None:
            base = self.measure(batch.observation).clamp(min=LEAST_BASE).expand_as(batch.pi)
            batch = replace(batch, pi=batch.pi * base, base=None, constant=False)

        has_one_step = held_out.steps == 1
        value, weight = self._plain_bridges(bridges) if has_one_step else _plain_outputs(outputs, batch, base)
        remark = "" if has_one_step else ", which with a horizon gets the bridges' outputs,"

        scores_by_name = {}
        for name, function in self.functions.items():
            with blaming(f"estimator {name!r}{remark}"):
                scores = torch.as_tensor(function(*map(_own_copy, (value, weight, batch))), device=batch.row.device)
            require(
                scores.shape == batch.start.shape,
                f"Your estimator {name!r} gives shape {list(scores.shape)} for {len(batch.start)} episodes. It must "
                "give one score for each episode.",
            )
            scores_by_name[name] = scores.double()
        return scores_by_name

    def _plain_bridges(self, bridges: dict[Side, nn.Module]) -> tuple[nn.Module, nn.Module]:
        """The value bridge and the weight bridge, with no base measure."""
        if self.measure is None:
            return bridges[VALUE], bridges[WEIGHT]
        return _WithoutMeasure(bridges[VALUE], self.measure), _WithoutMeasure(bridges[WEIGHT], self.measure)

    def notes(self) -> list[str]:
        """A note for the user on what these estimators' intervals leave out."""
        if not self:
            return []
        return [
            f"The interval of {', '.join(self.functions)} is from the spread of the scores alone. It is too narrow "
            "unless the bridges' errors cancel, as they do in PO-DR."
        ]


def _own_copy(part: Any) -> Any:
    """A batch or a bridge's outputs that an estimator may change in place, as the next one gets its own."""
    return part if isinstance(part, nn.Module) else copy.deepcopy(part)


def _plain_outputs(outputs: Outputs, batch: Batch, base: Tensor | None) -> tuple[Tensor, Tensor]:
    """b_V [rows, actions] and b_W [n], with no base measure."""
    if base is None:
        return outputs[VALUE], outputs[WEIGHT]
    return outputs[VALUE] * base, outputs[WEIGHT] / base[batch.row, batch.action]


class _WithoutMeasure(nn.Module):
    """A bridge that was fitted under a base measure, as one that takes the target's own probabilities."""

    def __init__(self, bridge: nn.Module, measure: Measure) -> None:
        super().__init__()
        self.bridge = bridge
        self.measure = measure

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        base = self.measure(x).clamp(min=LEAST_BASE)
        if pi is None:  # a weight bridge
            return self.bridge(x) / base
        return self.bridge(x, pi / base) * base
