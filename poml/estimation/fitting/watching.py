"""A fold's estimates on its held-out episodes, while its bridges train."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from poml.estimation.estimand import Estimand, Outputs
from poml.estimation.fitting.curves import TrainingCurves
from poml.estimation.fitting.fold import Fold
from poml.estimation.fitting.own_estimators import OwnEstimators
from poml.estimators import po_dr, po_mql, po_mwl, population_scores
from poml.sampling import Batch
from poml.sampling.subsets import in_episodes, subsample_episodes, used_rows, without_columns
from poml.solvers.callback import Callback, Estimates, Picture, Point
from poml.solvers.sides import VALUE, WEIGHT, Side

WATCHED_ROWS = 100_000  # of a fold's held-out transitions; a longer log's curves are measured on so many
HELD_OUT_ROWS = 4096  # transitions behind a point of a held-out loss
PICTURE_ROWS, PICTURE_COLUMNS = 600, 2


@dataclass(frozen=True)
class FoldCurves:
    """One fold's way to a policy's curves."""

    curves: TrainingCurves
    fold: int

    def draw(self, point: Point) -> None:
        self.curves.add(self.fold, point)

    def end_training(self) -> None:
        self.curves.end_training(self.fold)


@dataclass(eq=False)
class Watcher(Callback):
    """The callback of one training. It works nothing out until it is asked, so a closed form pays nothing for it."""

    estimand: Estimand
    fold: Fold
    problem: Batch  # that of the bridges that train, on all episodes
    outputs: Outputs  # what the bridges give that are fitted already. It is 0 for those of a horizon that are to come
    sides: tuple[Side, ...]  # the bridges that train
    step: int  # and their step of the horizon
    curves: FoldCurves | None
    estimators: OwnEstimators

    @property
    def draws(self) -> bool:
        return self.curves is not None

    def held_out(self) -> Batch | None:
        if not self.draws:
            return None
        held_out = in_episodes(self.problem, self.fold.held_out)
        if not len(held_out) or not len(held_out.start):  # late in a horizon, a fold may hold none
            return None
        return subsample_episodes(held_out, HELD_OUT_ROWS)

    def draw(self, point: Point) -> None:
        if self.curves is not None:
            self.curves.draw(point)

    @torch.no_grad()
    def measure(self, bridges: dict[Side, nn.Module], with_picture: bool = False) -> tuple[Estimates, Picture]:
        """Of a horizon's bridges, only the last of each kind to be fitted complete an estimate."""
        if self.step != (0 if VALUE in self.sides else self.estimand.steps - 1):
            return {}, {}
        outputs = self._watched_outputs
        for side, bridge in bridges.items():
            places, compact_places = self._places[side]
            outputs[side].index_copy_(0, compact_places, self._watched.evaluate(side, bridge, places))
        batch = self._compact.whole
        scores = {"po_mql": po_mql(outputs[VALUE], batch)}
        if WEIGHT in self.sides:  # the others need all weight bridges
            scores = {"po_dr": po_dr(outputs[VALUE], outputs[WEIGHT], batch), **scores}
            scores["po_mwl"] = po_mwl(outputs[WEIGHT], batch, self._baseline)
            for name, unweighted in self.estimators.scores(self._watched, bridges, outputs).items():
                scores[name] = population_scores(unweighted, batch.start_weight)
        estimates = {f"estimate/{name}": float(of_episodes.mean()) for name, of_episodes in scores.items()}
        return estimates, self._picture() if with_picture else {}

    @cached_property
    def _watched(self) -> Estimand:
        return self.estimand.among(self.fold.held_out, WATCHED_ROWS)

    @cached_property
    def _compact(self) -> Estimand:
        """With only the watched rows. The scores need no columns, and a copy of those would be large."""
        return replace(self._watched, whole=without_columns(self._watched.whole).compact())

    @cached_property
    def _watched_outputs(self) -> Outputs:
        return self.estimand.outputs_for(self._watched, self.outputs)

    @cached_property
    def _places(self) -> dict[Side, tuple[Tensor, Tensor]]:
        """Where each bridge is needed: among all rows, and among the watched ones."""
        return {
            side: (self._watched.places(self.step, side), self._compact.places(self.step, side)) for side in self.sides
        }

    @cached_property
    def _baseline(self) -> Tensor:
        """PO-MWL's control variate, which is that of the whole log, as in the result."""
        return self.estimand.baseline(self.fold.solver.centred)[used_rows(self._watched.whole)]

    def _picture(self) -> Picture:
        """v(O) by the observation, and b_W(Z,A) by the proxy's first columns. Empty for a wider observation."""
        columns, batch, compact = self.fold.columns, self._watched.whole, self._compact.whole
        width = columns.observation.shape[1] - columns.covariates
        transitions = self._watched.places(self.step, WEIGHT)
        if not 0 < width <= PICTURE_COLUMNS or not columns.proxy.shape[1] or not len(transitions):
            return {}
        shown = transitions[:: max(1, len(transitions) // PICTURE_ROWS)]
        picture = {}
        if VALUE in self.sides:
            rows = compact.row[shown]
            picture["observation"] = columns.observation[batch.row[shown], :width]
            picture["value"] = compact.over_actions(self._watched_outputs[VALUE][rows], rows)
        if WEIGHT in self.sides:
            picture["proxy"] = columns.proxy[batch.row[shown], :width]
            picture["weight"] = self._watched_outputs[WEIGHT][shown]
            picture["action"] = batch.action[shown]
        return picture
