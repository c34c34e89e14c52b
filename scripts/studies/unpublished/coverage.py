"""On the paper's processes: how often 95% intervals cover, how right the standard error is, and what warns."""

from collections.abc import Iterator

import pandas as pd

from scripts.studies.common import CASES, Row, covers, parser, print_table, seeds

HEADER = ["Case", "Target", "Bias", "Covered", "Mean s.e. / spread", "Warned", "Warnings", "Missed with no warning"]


def fits(name: str, solver: str, log_seeds: range) -> pd.DataFrame:
    """Returns one row for each log and target."""
    case = CASES[name]
    records = []
    for seed in log_seeds:
        for policy, evaluation in case.run(seed, solver=solver).policies.items():
            estimate = evaluation.estimates["po_dr"]
            records.append(
                {
                    "policy": policy,
                    "value": estimate.value,
                    "se": estimate.se,
                    "covered": covers(estimate.ci, case.truths[policy]),
                    "warnings": [warning.code for warning in evaluation.warnings],
                }
            )
    return pd.DataFrame(records)


def rows(names: list[str], solver: str, log_seeds: range) -> Iterator[Row]:
    for name in names:
        for policy, runs in fits(name, solver, log_seeds).groupby("policy", sort=False):
            truth = CASES[name].truths[policy]
            warned = runs["warnings"].map(bool)
            counts = runs["warnings"].explode().value_counts()
            yield [
                name,
                policy,
                f"{(runs['value'].mean() - truth) / abs(truth):+.1%}",
                f"{runs['covered'].sum()}/{len(runs)}",
                f"{runs['se'].mean() / runs['value'].std():.2f}",
                f"{warned.sum()}/{len(runs)}",
                ", ".join(f"{code} {times}" for code, times in counts.items()),
                (~runs["covered"] & ~warned).sum(),
            ]


def main() -> None:
    options = parser(__doc__, 200)
    options.add_argument("cases", nargs="+", choices=list(CASES))
    options.add_argument("--solver", default="linear")
    arguments = options.parse_args()
    print_table(HEADER, rows(arguments.cases, arguments.solver, seeds(arguments)))


if __name__ == "__main__":
    main()
