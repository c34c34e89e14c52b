"""A fold's estimates on its held-out episodes, while its last bridges train."""

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.own_estimators import OwnEstimators
from poml.estimators import po_dr, po_mql, po_mwl, population_scores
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
        self.estimand, self.outputs = estimand.among(held_out, outputs, WATCHED_ROWS)
        # PO-MWL's control variate is that of the whole log, as in the result.
        baseline = estimand.constant_values() if centred else estimand.blank_values()
        self.baseline = estimand.among(held_out, outputs | {VALUE: baseline}, WATCHED_ROWS)[1][VALUE]
        # The same tensors serve every point, so that a bridge can keep their fixed features.
        self.chunks = {side: list(self.estimand.chunks(t, side)) for side, t in steps.items()}
        self.steps, self.estimators = steps, estimators

    @torch.no_grad()
    def __call__(self, bridges: dict[Side, nn.Module], point: Point, with_picture: bool) -> Point:
        for side, bridge in bridges.items():
            self.estimand.fill(self.outputs, side, bridge, self.chunks[side])
        batch, values, weights = self.estimand.whole, self.outputs[VALUE], self.outputs[WEIGHT]
        scores = {
            "po_dr": po_dr(values, weights, batch),
            "po_mql": po_mql(values, batch),
            "po_mwl": po_mwl(weights, batch, self.baseline),
        }
        for name, unweighted in self.estimators.scores(self.estimand, bridges, self.outputs).items():
            scores[name] = population_scores(unweighted, batch.start_weight)
        estimates = {f"estimate/{name}": float(each.mean()) for name, each in scores.items()}
        return Point(point.step, point.scalars | estimates, self._picture() if with_picture else {})

    def _picture(self) -> dict[str, Tensor]:
        """v(O) by the observation, and b_W(Z,A) by the proxy's first columns. Empty for a wider observation."""
        batch = self.estimand.whole
        columns = batch.observation.shape[1] - batch.covariates
        if not (0 < columns <= PICTURE_COLUMNS and batch.proxy.shape[1]):
            return {}
        shown = {}
        for side, t in self.steps.items():
            members = torch.arange(len(batch), device=batch.row.device)[self.estimand.members[t]]
            if not len(members):
                return {}
            shown[side] = members[:: max(1, len(members) // PICTURE_ROWS)]
        rows = batch.row[shown[VALUE]]
        return {
            "observation": batch.observation[rows, :columns],
            "value": batch.over_actions(self.outputs[VALUE][rows], rows),
            "proxy": batch.proxy[batch.row[shown[WEIGHT]], :columns],
            "weight": self.outputs[WEIGHT][shown[WEIGHT]],
            "action": batch.action[shown[WEIGHT]],
        }
