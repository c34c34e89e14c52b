"""A fold's estimates on its held-out episodes, while its last bridges train."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimators import po_dr, po_mql, po_mwl, population_scores
from poml.sampling.subsets import used_rows, without_columns
from poml.solvers.monitor import Point
from poml.solvers.sides import VALUE, WEIGHT, Side

WATCHED_ROWS = 100_000  # of a fold's held-out transitions; a longer log's curves are measured on so many
PICTURE_ROWS, PICTURE_COLUMNS = 600, 2


class Watcher:
    """`outputs` are those of the bridges that are already trained. `steps` says which step each side still lacks."""

    def __init__(
        self,
        estimand: Estimand,
        held_out: Tensor,
        outputs: Outputs,
        steps: dict[Side, int],
        centred: bool,
        estimators: OwnEstimators,
    ) -> None:
        self.watched = estimand.among(held_out, WATCHED_ROWS)
        # The scores need no columns, and a copy of those would be large.
        self.compact = replace(self.watched, whole=without_columns(self.watched.whole).compact())
        self.outputs = estimand.outputs_for(self.watched, outputs)
        # PO-MWL's control variate is that of the whole log, as in the result.
        baseline = estimand.constant_values() if centred else estimand.blank_values()
        self.baseline = baseline[used_rows(self.watched.whole)]
        self.places = {side: self.watched.places(t, side) for side, t in steps.items()}
        self.compact_places = {side: self.compact.places(t, side) for side, t in steps.items()}
        self.steps, self.estimators = steps, estimators

    @torch.no_grad()
    def __call__(self, bridges: dict[Side, nn.Module], point: Point, with_picture: bool) -> Point:
        for side, bridge in bridges.items():
            found = self.watched.evaluate(side, bridge, self.places[side])
            self.outputs[side].index_copy_(0, self.compact_places[side], found)
        batch, values, weights = self.compact.whole, self.outputs[VALUE], self.outputs[WEIGHT]
        scores = {
            "po_dr": po_dr(values, weights, batch),
            "po_mql": po_mql(values, batch),
            "po_mwl": po_mwl(weights, batch, self.baseline),
        }
        for name, unweighted in self.estimators.scores(self.watched, bridges, self.outputs).items():
            scores[name] = population_scores(unweighted, batch.start_weight)
        estimates = {f"estimate/{name}": float(each.mean()) for name, each in scores.items()}
        return Point(point.step, point.scalars | estimates, self._picture() if with_picture else {})

    def _picture(self) -> dict[str, Tensor]:
        """v(O) by the observation, and b_W(Z,A) by the proxy's first columns. Empty for a wider observation."""
        batch, compact = self.watched.whole, self.compact.whole
        columns = batch.observation.shape[1] - batch.covariates
        if not (0 < columns <= PICTURE_COLUMNS and batch.proxy.shape[1]):
            return {}
        shown = {}
        for side, t in self.steps.items():
            members = torch.arange(len(batch), device=batch.row.device)[self.watched.members[t]]
            if not len(members):
                return {}
            shown[side] = members[:: max(1, len(members) // PICTURE_ROWS)]
        rows = compact.row[shown[VALUE]]
        return {
            "observation": batch.observation[batch.row[shown[VALUE]], :columns],
            "value": compact.over_actions(self.outputs[VALUE][rows], rows),
            "proxy": batch.proxy[batch.row[shown[WEIGHT]], :columns],
            "weight": self.outputs[WEIGHT][shown[WEIGHT]],
            "action": batch.action[shown[WEIGHT]],
        }
