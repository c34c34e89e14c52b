"""The error of tuned settings, against every candidate in hindsight."""

from collections.abc import Iterator

import numpy as np

import poml
from scripts.studies.common import CASES, Row, parser, print_table, rmse, seeds

HEADER = ["Case", "Target", "Tuned", "Default", "Best in hindsight", "Worst", "Tuned / best"]


def candidates() -> list[poml.LinearSolver]:
    """Returns the grid that `tune=True` searches. The default comes first."""
    default = poml.LinearSolver()
    solvers = []
    for ridge_factor in (1.0, 0.1, 10.0):
        for bandwidth_factor in (1.0, 0.5, 2.0):
            kernel = poml.Kernel(bandwidth=default.kernel.bandwidth * bandwidth_factor)
            solvers.append(poml.LinearSolver(ridge=default.ridge * ridge_factor, kernel=kernel))
    return solvers


def rows(log_seeds: range) -> Iterator[Row]:
    for name in ("process1d", "noisy_obs"):
        case = CASES[name]
        tuned_errors = {policy: [] for policy in case.policies}  # [logs]
        fixed_errors = {policy: [] for policy in case.policies}  # [logs, candidates]
        for seed in log_seeds:
            # A candidate's own run has the folds and the score that tune=True gives it, so one pass serves both.
            results = [case.run(seed, solver=solver) for solver in candidates()]
            for policy, truth in case.truths.items():
                errors = [result[policy].estimates["po_dr"].value / truth - 1 for result in results]
                chosen = np.argmin([result[policy].diagnostics["held_out_score"] for result in results])
                tuned_errors[policy].append(errors[chosen])
                fixed_errors[policy].append(errors)
        for policy in case.policies:
            tuned = rmse(tuned_errors[policy])
            fixed = [rmse(errors) for errors in np.transpose(fixed_errors[policy])]
            sizes = [f"{size:.2%}" for size in (tuned, fixed[0], min(fixed), max(fixed))]
            yield [name, policy, *sizes, f"{tuned / min(fixed):.2f}"]


if __name__ == "__main__":
    print_table(HEADER, rows(seeds(parser(__doc__, 10).parse_args())))
