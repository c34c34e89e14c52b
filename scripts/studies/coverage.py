"""How often 95% intervals cover, how right the standard error is, and how often warnings fire."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from scripts.studies.common import CASES, parser, print_table, seeds


def rows(name: str, solver: str, data_seeds: range) -> Iterator[list[object]]:
    case = CASES[name]
    found: dict[str, list] = {policy: [] for policy in case.policies}
    for seed in data_seeds:
        for policy, each in case.run(seed, solver=solver).policies.items():
            found[policy].append((each.estimates["po_dr"], [warning.code for warning in each.warnings]))
    for policy, runs in found.items():
        truth, count = case.truths[policy], len(runs)
        values, errors = np.array([(estimate.value, estimate.se) for estimate, _ in runs]).T
        covered = np.array([estimate.ci[0] <= truth <= estimate.ci[1] for estimate, _ in runs])
        warned = np.array([bool(codes) for _, codes in runs])
        codes = Counter(code for _, codes in runs for code in codes)
        yield [
            name,
            policy,
            f"{(values.mean() - truth) / abs(truth):+.1%}",
            f"{covered.sum()}/{count}",
            f"{errors.mean() / values.std(ddof=1):.2f}",
            f"{warned.sum()}/{count}",
            ", ".join(f"{code} {times}" for code, times in codes.most_common()),
            (~covered & ~warned).sum(),
        ]


if __name__ == "__main__":
    options = parser(__doc__, 200)
    options.add_argument("cases", nargs="+", choices=list(CASES))
    options.add_argument("--solver", default="linear")
    given = options.parse_args()
    header = ["Case", "Target", "Bias", "Covered", "Mean s.e. / spread", "Warned", "Warnings", "Missed unwarned"]
    print_table(header, (row for name in given.cases for row in rows(name, given.solver, seeds(given))))
