"""One policy's curves: each fold's own as it trains, and their mean, which is an estimate from all episodes."""

import math
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from poml.solvers.callback import Point
from poml.solvers.monitor import Monitor

_ONE_WRITER = threading.Lock()  # folds report from their own threads, and matplotlib draws one picture at a time


@dataclass(eq=False)
class TrainingCurves:
    """Joins the folds' points into curves, passes them to the monitor, and keeps the estimates for the result.

    A horizon's trainings and further repeats follow one another on the axis.
    """

    name: str
    monitor: Monitor
    names: dict[str, list[str]]  # for the pictures: see `Monitor.show`

    steps: list[int] = field(default_factory=list)  # the position of each point that has estimates
    stages: list[str] = field(default_factory=list)  # of each such point: "minimax", or "final" if it came afterwards
    lines: dict[str, list[float]] = field(default_factory=dict)  # its estimates, by their tags
    repeats: list[dict[str, float]] = field(default_factory=list)  # the estimates of each finished split into folds
    position: int = -1  # where the last point is on the axis

    def begin_repeat(self, shares: list[float]) -> None:
        """`shares` are each fold's share of the episodes."""
        self.shares = shares
        self.trainings: list[list[list[Point]]] = [[[]] for _ in shares]  # by fold. Each fold's last has not ended
        self.origins = [self.position + 1] * len(shares)  # where each fold's present training began on the axis
        self.origin = self.position + 1  # the same for the mean
        self.training, self.count = 0, 0  # the mean has so many points of that training

    def add(self, fold: int, point: Point) -> None:
        with _ONE_WRITER:
            self.trainings[fold][-1].append(point)
            if len(self.shares) > 1:
                own = {
                    f"fold{fold}/{tag}": value for tag, value in point.scalars.items() if not tag.startswith("more/")
                }
                self.monitor.record(self.name, self.origins[fold] + point.step, own)
            self._draw_means()

    def end_training(self, fold: int) -> None:
        with _ONE_WRITER:
            if points := self.trainings[fold][-1]:
                self.origins[fold] += points[-1].step + 1
            self.trainings[fold].append([])
            self._draw_means()

    def _draw_means(self) -> None:
        """Draws each point that all folds have reached. A fold whose training has ended keeps its last point."""
        while True:
            lines = [of_fold[self.training] for of_fold in self.trainings]
            has_ended = [len(of_fold) > self.training + 1 for of_fold in self.trainings]
            has_next = [len(line) > self.count for line in lines]
            if not all(ended or more for ended, more in zip(has_ended, has_next, strict=True)):
                return
            if not any(has_next):
                self.training, self.count, self.origin = self.training + 1, 0, self.position + 1
                continue
            points = [line[min(self.count, len(line) - 1)] if line else Point(0, {}, {}) for line in lines]
            self.count += 1
            self.position = max(self.origin + max(point.step for point in points), self.position + 1)
            self._record("minimax", _mean_over_folds(points, self.shares))
            if has_next[0] and points[0].picture and not self.repeats:
                self.monitor.show(self.name, self.position, points[0].picture, self.names)

    def end_repeat(self, by_folds: list[dict[str, float]]) -> None:
        """`by_folds` are the estimates that were scored: over the first fold, the first two, and so on."""
        scored = []
        for estimates in by_folds:
            scored.append({f"estimate/{name}": value for name, value in estimates.items()})
        final = scored[-1]
        if self.is_trained:
            # They differ only on a very long log, or where the last layers were solved afterwards.
            if not self._ends_at(final):
                self._add_final(final)
        elif not self.repeats:  # a closed form has no steps, so each fold that is scored gives a point
            for estimates in scored:
                self._add_final(estimates)
        else:
            self._add_final(final)
        self.repeats.append(final)

    @property
    def is_trained(self) -> bool:
        return "minimax" in self.stages

    def to_dict(self) -> dict[str, Any]:
        return {
            "axis": "training step" if self.is_trained else "folds scored",
            "steps": self.steps,
            "stages": self.stages,
            "estimates": {tag.removeprefix("estimate/"): line for tag, line in self.lines.items()},
        }

    def _with_earlier_repeats(self, scalars: dict[str, float]) -> dict[str, float]:
        """The result is the mean over the repeats, so a point is the mean over those so far."""
        tags = [tag for tag in scalars if tag.startswith("estimate/")]
        return {tag: fmean([*(earlier[tag] for earlier in self.repeats), scalars[tag]]) for tag in tags}

    def _ends_at(self, estimates: dict[str, float]) -> bool:
        expected = self._with_earlier_repeats(estimates)
        rounding = 1e-6 * max(abs(value) for line in self.lines.values() for value in line)
        return all(abs(self.lines[tag][-1] - expected[tag]) <= rounding for tag in expected)

    def _add_final(self, estimates: dict[str, float]) -> None:
        self.position = max(self.position, 0) + 1
        self._record("final", estimates)

    def _record(self, stage: str, scalars: dict[str, float]) -> None:
        estimates = self._with_earlier_repeats(scalars)
        if "estimate/po_dr" in estimates and all(map(math.isfinite, estimates.values())):
            self.steps.append(self.position)
            self.stages.append(stage)
            for tag, value in estimates.items():
                self.lines.setdefault(tag, []).append(value)
        self.monitor.record(self.name, self.position, scalars | estimates)


def _mean_over_folds(points: Sequence[Point], shares: Sequence[float]) -> dict[str, float]:
    """Each scalar's weighted mean over the folds that have it."""
    values, weights = defaultdict(list), defaultdict(list)
    for point, share in zip(points, shares, strict=True):
        for tag, value in point.scalars.items():
            values[tag].append(value)
            weights[tag].append(share)
    return {tag: fmean(values[tag], weights[tag]) for tag in values}
