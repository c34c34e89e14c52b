"""How the estimates moved while the bridges were fitted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poml.estimation.crossfit import CrossFit, estimator_scores
from poml.estimation.inference import Difference
from poml.estimation.stages import Study
from poml.solvers.base import SIDES
from poml.solvers.workers import Workers

PROBE = 30_000  # transitions that snapshots are evaluated on


@dataclass(frozen=True, eq=False)
class Curves:
    axis: str
    steps: list[int]
    values: dict[str, list[float]]  # by estimator
    movement: Difference | None = None  # of PO-DR between the last two snapshots
    too_short: bool = False


def curves_of(study: Study, fit: CrossFit, scores: dict[str, Tensor], centred: bool, workers: Workers) -> Curves:
    first = fit.fits["value"][0][0]
    if not first.steps:
        folds = range(int(fit.fold.max()) + 1)
        running = {name: [float(score[fit.fold <= at].mean()) for at in folds] for name, score in scores.items()}
        return Curves("folds scored", [at + 1 for at in folds], running)
    stride = max(1, len(study.whole) // PROBE)
    probe = torch.arange(study.episodes, device=fit.fold.device) % stride == 0
    probe = probe if int(probe.sum()) >= 30 else torch.ones_like(probe)

    def trace_of(at: int) -> dict[str, Tensor]:
        values, weights = (fit.refill(study, side, lambda each: each.snapshots[at], probe) for side in SIDES)
        found = estimator_scores(study, values, weights, centred)
        return {name: score[probe].nan_to_num() for name, score in found.items()}

    traces = workers.map(trace_of, range(len(first.steps)))
    # Snapshots are solved and scored on samples, so only their differences carry over to the final estimate.
    values = {
        name: [float(scores[name].mean() + (trace[name] - traces[-1][name]).mean()) for trace in traces]
        for name in scores
    }
    if len(traces) < 2:
        return Curves("training step", first.steps, values, too_short=True)
    return Curves(
        "training step", first.steps, values, Difference.of((traces[-1]["dr"] - traces[-2]["dr"]).cpu().numpy(), 0.95)
    )
