"""Every pair of the features of a real study, on one process with exact values.

tests/crossing.py has the process. A cell is right, or warned of, or refused.
"""

import itertools
import sys
from collections.abc import Iterator

import pandas as pd

import poml
from scripts.studies.common import Row, covers, kept, parse, parser, seeds, show_tables
from tests.crossing import cells, run, true_value

HEADER = ["Pairs", "Refused", "Intervals", "Covered", "Missed with no warning", "Warned", "`missing_overlap`", "Widest"]


@kept
def intervals_of(pair: tuple[str, ...], seed: int, solver: str) -> list[dict]:
    """Fits one log, and returns a record for each target's interval. There are none if poml refuses the pair."""
    try:
        result = run(pair, seed, solver=solver)
    except poml.PomlError as error:
        print(f"Refused: {' and '.join(pair)}. {error}", file=sys.stderr)
        return []
    records = []
    for name, evaluation in result.policies.items():
        low, high = evaluation.estimates["po_dr"].ci
        truth = true_value(pair, name)
        codes = [warning.code for warning in evaluation.warnings]
        records.append(
            {
                "covered": covers((low, high), truth),
                "warned": bool(codes),
                "missing_overlap": "missing_overlap" in codes,
                "half_width": (high - low) / 2 / truth,
            }
        )
    return records


def rows(solver: str, log_seeds: range) -> Iterator[Row]:
    pairs = list(cells())
    runs = [intervals_of(pair, 1000 * seed + number, solver) for number, pair in enumerate(pairs) for seed in log_seeds]
    records = pd.DataFrame(itertools.chain.from_iterable(runs))
    yield [
        len(pairs),
        runs.count([]),
        len(records),
        records["covered"].sum(),
        (~records["covered"] & ~records["warned"]).sum(),
        records["warned"].sum(),
        records["missing_overlap"].sum(),
        f"±{records['half_width'].max():.0%}",
    ]


def main() -> None:
    options = parser(__doc__, 1)
    options.add_argument("--solver", default="linear")
    arguments = parse(options)
    show_tables(arguments, crossing=(HEADER, rows(arguments.solver, seeds(arguments))))


if __name__ == "__main__":
    main()
