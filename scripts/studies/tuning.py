"""The error of tuned settings, against every candidate in hindsight."""

import numpy as np

import poml
from poml.estimation.tuning import candidates
from scripts.studies.common import CASES, parser, print_table, seeds


def rows(name: str, data_seeds: range) -> list[list[str]]:
    case, solvers = CASES[name], candidates(poml.LinearSolver())
    errors: dict[str, list] = {policy: [] for policy in case.policies}
    for seed in data_seeds:
        # A candidate's own run has the folds and the score that tune=True gives it, so one pass serves both.
        results = [case.run(seed, solver=solver) for solver in solvers]
        for policy, truth in case.truths.items():
            own = [result[policy].estimates["po_dr"].value / truth - 1 for result in results]
            chosen = np.argmin([result[policy].diagnostics["held_out_score"] for result in results])
            errors[policy].append([own[chosen], *own])
    table = []
    for policy, found in errors.items():
        tuned, *fixed = np.sqrt(np.mean(np.square(found), 0))
        table.append(
            [
                name,
                policy,
                *(f"{rmse:.2%}" for rmse in (tuned, fixed[0], min(fixed), max(fixed))),
                f"{tuned / min(fixed):.2f}",
            ]
        )
    return table


if __name__ == "__main__":
    given = parser(__doc__, 10).parse_args()
    header = ["Case", "Target", "Tuned", "Default", "Best in hindsight", "Worst", "Tuned / best"]
    print_table(header, (row for name in ("process1d", "noisy_obs") for row in rows(name, seeds(given))))
