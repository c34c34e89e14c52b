"""The estimates and losses while the first fold's bridges train. Every point is measured then, on held-out episodes."""

import math
from dataclasses import dataclass, field
from typing import Any

from poml.solvers.monitor import Monitor

STAGES = {"warm_up": 2, "minimax": 3, "final": 4}
ESTIMATORS = ("po_dr", "po_mql", "po_mwl")


@dataclass(eq=False)
class Curves:
    name: str
    monitor: Monitor
    position: int = 0
    points: list[tuple[int, str, list[float]]] = field(default_factory=list)

    def add(self, stage: str, steps: int, scalars: dict[str, float]) -> None:
        """A point, so many steps after the last."""
        self.position += steps
        estimates = [scalars.get(f"estimate/{name}", math.nan) for name in ESTIMATORS]
        if math.isfinite(sum(estimates)):
            self.points.append((self.position, stage, estimates))
        self.monitor.record(self.name, self.position, scalars | {"more/stage": float(STAGES[stage])})

    def conclude(self, by_folds: list[dict[str, float]]) -> dict[str, Any]:
        """Adds the estimates over all folds. With no training, each fold that is scored gives a point."""
        axis = "training step" if self.position else "folds scored"
        for estimates in by_folds[-1:] if self.position else by_folds:
            self.add("final", 1, {f"estimate/po_{name}": value for name, value in estimates.items()})
        steps, stages, values = map(list, zip(*self.points, strict=True))
        lines = dict(zip(ESTIMATORS, map(list, zip(*values, strict=True)), strict=True))
        return {"axis": axis, "steps": steps, "stages": stages, "estimates": lines}
