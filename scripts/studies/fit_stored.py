"""Fits the stored logs of the zoo study with whichever poml is on the path: OUT SOLVER LOG...."""

import json
import sys
from pathlib import Path

import torch

import poml
from poml.policies import Chosen


def fit(log: Path, solver: str) -> dict:
    facts = json.loads(log.with_suffix(".json").read_text())
    policy = Chosen("advice", spread="spread") if "action_kind" in facts["options"] else None
    built = eval(solver, {name: getattr(poml, name) for name in poml.__all__})
    result = poml.evaluate(log, policy, solver=built, baselines=False, workers=1, **facts["options"])
    low, high = result.estimates["po_dr"].ci
    return {name: (each.value - facts["truth"]) / facts["unit"] for name, each in result.estimates.items()} | {
        "half_width": (high - low) / 2 / facts["unit"],
        "covered": bool(low <= facts["truth"] <= high),
        "warnings": [warning.code for warning in result.warnings],
        "seconds": result.seconds["fit"],
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    out, solver, *logs = sys.argv[1:]
    for log in map(Path, logs):
        Path(out, f"{log.stem}.json").write_text(json.dumps(fit(log, solver)))
