"""Scans and notes, beside the plain signs of the same process."""

import numpy as np

from poml import envs
from poml.policies import Constant
from scripts.studies.common import Case, parser, print_table, seeds

PROCESSES = {"scans": envs.Scans(), "sensors": envs.Therapy(), "notes": envs.Notes(), "grades": envs.Notes(False)}


def row(name: str, numbers: range, truth: float, steps: int) -> list[object]:
    case = Case(PROCESSES[name], {"never": Constant(0)}, 1500, 20, {"gamma": 0.9})
    runs = []
    for seed in numbers:
        result = case.run(seed, solver="neural", baselines=True, workers=1, encoder_steps=steps)
        ours, naive = result.estimates["po_dr"], result.estimates["dr"]
        covered = ours.ci[0] <= truth <= ours.ci[1]
        runs.append([ours.value - truth, naive.value - truth, covered, bool(result.warnings), result.seconds["fit"]])
    errors, naive_errors, covered, warned, seconds = np.array(runs).T
    sizes = (f"{np.mean(each**2) ** 0.5:.2f}" for each in (errors, naive_errors))
    counts = (f"{each.sum():.0f}/{len(each)}" for each in (covered, warned))
    return [name, f"{errors.mean():+.2f}", *sizes, *counts, f"{seconds.mean():.1f}"]


if __name__ == "__main__":
    options = parser(__doc__, 10)
    options.add_argument("cases", nargs="*", default=list(PROCESSES))
    options.add_argument("--steps", type=int, default=0, help="of minimax training of the encoders")
    given = options.parse_args()
    truth = envs.true_value(envs.Therapy(), Constant(0), gamma=0.9, rollouts=200_000).value
    header = ["Observation", "Bias", "RMSE", "Naive RMSE", "Covered", "Warned", "Seconds"]
    print_table(header, (row(name, seeds(given), truth, given.steps) for name in given.cases))
