"""One policy's curves. Each point is measured while the folds train in step, on all their held-out episodes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from poml.solvers.monitor import Monitor, Point

STAGES = {"minimax": 3, "final": 4}  # as TensorBoard shows them, under more/stage
ESTIMATES = ("estimate/po_dr", "estimate/po_mql", "estimate/po_mwl")
SETTLED = 0.05  # the share of its whole way that an estimate may still go in the second half of training
FEWEST_POINTS = 5  # that can show whether an estimate has settled


@dataclass(eq=False)
class TrainingCurves:
    """Joins the folds' points into curves, passes them to the monitor, and keeps the estimates for the result."""

    name: str
    monitor: Monitor
    names: dict[str, list[str]]  # for the pictures: see `Monitor.show`
    position: int = -1  # where the last point is, on the axis that all trainings share
    origin: int = 0  # where the present training began on that axis
    steps: list[int] = field(default_factory=list)  # the position of each point that has estimates
    stages: list[str] = field(default_factory=list)  # the stage of each such point
    lines: dict[str, list[float]] = field(default_factory=dict)  # its estimates, by their tags
    repeats: list[dict[str, float]] = field(default_factory=list)  # the estimates of each finished split into folds
    movement: float = 0.0  # the most that any estimate moved in the second half of the first split's training

    def add(self, points: Sequence[Point], shares: Sequence[float]) -> None:
        """One point of each fold, with that fold's share of the episodes.

        A horizon's steps and further repeats follow one another on the axis.
        """
        step = max(point.step for point in points)  # a fold that has stopped keeps its last point
        if self.origin + step <= self.position:  # another training has begun
            self.origin = self.position + 1
        self.position = self.origin + step
        scalars = _mean_over_folds(points, shares)
        self._record("minimax", scalars)
        if points[0].picture and points[0].step == step and not self.repeats:
            self.monitor.show(self.name, self.position, points[0].picture, self.names)

    def end_repeat(self, by_folds: list[dict[str, float]]) -> None:
        """`by_folds` are the estimates that were scored: over the first fold, the first two, and so on."""
        scored = []
        for estimates in by_folds:
            scored.append({f"estimate/{name}": value for name, value in estimates.items()})
        final = scored[-1]
        is_first_repeat = not self.repeats
        if self.is_trained:
            if is_first_repeat:
                self.movement = max((_last_movement(self.lines[tag]) for tag in ESTIMATES), key=abs)
            # They differ only on a very long log, or where the last layers were solved afterwards.
            if not self._ends_at(final):
                self._add_final(final)
        elif is_first_repeat:  # a closed form has no steps, so each fold that is scored gives a point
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
        if ESTIMATES[0] in scalars:
            estimates = self._with_earlier_repeats(scalars)
            scalars = scalars | estimates
            if all(map(math.isfinite, estimates.values())):
                self.steps.append(self.position)
                self.stages.append(stage)
                for tag, value in estimates.items():
                    self.lines.setdefault(tag, []).append(value)
        self.monitor.record(self.name, self.position, scalars | {"more/stage": float(STAGES[stage])})


def _mean_over_folds(points: Sequence[Point], shares: Sequence[float]) -> dict[str, float]:
    """Each scalar's weighted mean over the folds that have it."""
    values, weights = defaultdict(list), defaultdict(list)
    for point, share in zip(points, shares, strict=True):
        for tag, value in point.scalars.items():
            values[tag].append(value)
            weights[tag].append(share)
    return {tag: fmean(values[tag], weights[tag]) for tag in values}


def _last_movement(line: list[float]) -> float:
    """How far a curve moves in its second half. It is 0 if that is little of its way, and infinite with few points."""
    if len(line) < FEWEST_POINTS:
        return math.inf
    # Momentum makes a sound curve swing around its end for a while, so the middle is a mean over a quarter of it.
    movement = line[-1] - fmean(line[len(line) * 3 // 8 : len(line) * 5 // 8 + 1])
    return movement if abs(movement) > SETTLED * abs(line[-1] - line[0]) else 0.0
