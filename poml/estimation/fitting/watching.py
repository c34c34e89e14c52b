"""A fold's estimates on its held-out episodes, while its last bridges train."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimators import po_dr, po_mql, po_mwl, population_scores
from poml.sampling.subsets import used_rows, without_columns
from poml.solvers.monitor import Point
from poml.solvers.sides import VALUE, WEIGHT, Side

WATCHED_ROWS = 100_000  # of a fold's held-out transitions; a longer log's curves are measured on so many
PICTURE_ROWS, PICTURE_COLUMNS = 600, 2


class Watcher:
    """Adds the held-out estimates to each point of a training's curves. It decides nothing.

    Args:
        outputs: What the bridges give that are trained already, as the other steps of a horizon are.
        steps: The step of each of the two bridges that train now.
    """

    def __init__(
        self, estimand: Estimand, fold: Fold, outputs: Outputs, steps: dict[Side, int], estimators: OwnEstimators
    ) -> None:
        self.steps = steps
        self.estimators = estimators
        self.watched = estimand.among(fold.held_out, WATCHED_ROWS)
        # The scores need no columns, and a copy of those would be large.
        self.compact = replace(self.watched, whole=without_columns(self.watched.whole).compact())
        self.outputs = estimand.outputs_for(self.watched, outputs)
        # PO-MWL's control variate is that of the whole log, as in the result.
        self.baseline = estimand.baseline(fold.recipe.centred)[used_rows(self.watched.whole)]
        self.places = {side: self.watched.places(t, side) for side, t in steps.items()}
        self.compact_places = {side: self.compact.places(t, side) for side, t in steps.items()}

    @torch.no_grad()
    def __call__(self, bridges: dict[Side, nn.Module], point: Point, with_picture: bool) -> Point:
        for side, bridge in bridges.items():
            output = self.watched.evaluate(side, bridge, self.places[side])
            self.outputs[side].index_copy_(0, self.compact_places[side], output)
        batch, values, weights = self.compact.whole, self.outputs[VALUE], self.outputs[WEIGHT]
        scores = {
            "po_dr": po_dr(values, weights, batch),
            "po_mql": po_mql(values, batch),
            "po_mwl": po_mwl(weights, batch, self.baseline),
        }
        for name, unweighted in self.estimators.scores(self.watched, bridges, self.outputs).items():
            scores[name] = population_scores(unweighted, batch.start_weight)
        estimates = {f"estimate/{name}": float(of_episodes.mean()) for name, of_episodes in scores.items()}
        return Point(point.step, point.scalars | estimates, self._picture() if with_picture else {})

    def _picture(self) -> dict[str, Tensor]:
        """v(O) by the observation, and b_W(Z,A) by the proxy's first columns. Empty for a wider observation."""
        batch, compact = self.watched.whole, self.compact.whole
        columns = batch.observation.shape[1] - batch.covariates
        if not 0 < columns <= PICTURE_COLUMNS or not batch.proxy.shape[1]:
            return {}
        shown = {}  # for each side, some transitions of its step
        for side, t in self.steps.items():
            transitions = self.watched.places(t, WEIGHT)
            if not len(transitions):
                return {}
            shown[side] = transitions[:: max(1, len(transitions) // PICTURE_ROWS)]
        rows = compact.row[shown[VALUE]]
        return {
            "observation": batch.observation[batch.row[shown[VALUE]], :columns],
            "value": compact.over_actions(self.outputs[VALUE][rows], rows),
            "proxy": batch.proxy[batch.row[shown[WEIGHT]], :columns],
            "weight": self.outputs[WEIGHT][shown[WEIGHT]],
            "action": batch.action[shown[WEIGHT]],
        }
