"""The random families: the default's coverage, the solvers side by side, and what each stage adds."""

from collections.abc import Iterator

import pandas as pd

from scripts.studies.common import Row, parse, parser, seeds, show_tables
from scripts.studies.zoo import (
    CLUTTERED,
    COMPARISON_HEADER,
    FAMILIES,
    INTERVAL_HEADER,
    LINEAR,
    NEURAL,
    comparison,
    fits,
    interval_cells,
    total_cells,
)

LINEAR_ABLATIONS = {
    "linear": LINEAR,
    "with no kernel features: `solver.features=linear`": 'LinearSolver(features="linear")',
    "with no factors: `kernel.metric=isotropic`": 'LinearSolver(kernel=Kernel(metric="isotropic"))',
    "with no h: `solver.form=pi_g`": 'LinearSolver(form="pi_g")',
    "with each action apart: `solver.share_labels=false`": "LinearSolver(share_labels=False)",
}
NEURAL_ABLATIONS = {
    "neural": NEURAL,
    "with no warm-up: `trainer.warm_up=0`": "NeuralSolver(trainer=Trainer(warm_up=0))",
    "with hidden layers frozen after it: `trainer.frozen_steps=999`": "NeuralSolver(trainer=Trainer(frozen_steps=999))",
}
NEURAL_ABLATION_LOGS = 30


def titled_families() -> Iterator[tuple[str, str]]:
    for family in FAMILIES:
        yield family, f"`{family}`"
        yield family + CLUTTERED, f"`{family}`, cluttered"


def coverage_rows(numbers: range) -> Iterator[Row]:
    all_runs = []
    for family, title in titled_families():
        runs = fits(family, numbers, NEURAL)
        all_runs.append(runs)
        errors = runs[["po_dr", "po_mql", "po_mwl"]].abs().mean()
        yield [title, len(runs), *(f"{error:.3f}" for error in errors), *interval_cells(runs)]
    together = pd.concat(all_runs)
    yield ["**all**", len(together), "", "", "", *total_cells(together)]


def solver_rows(numbers: range) -> Iterator[Row]:
    for family, title in titled_families():
        solvers = {"neural": NEURAL, "linear": LINEAR}
        if family in ("zoo", "stages"):
            solvers["`deep_features`"] = "DeepFeatureSolver()"
        for position, row in enumerate(comparison(family, numbers, solvers)):
            yield [title if position == 0 else "", *row]


def main() -> None:
    options = parser(__doc__, 60)
    options.add_argument("study", choices=["coverage", "solvers", "ablations"])
    arguments = parse(options)
    numbers = seeds(arguments)
    if arguments.study == "coverage":
        header = ["Family", "Logs", "PO-DR's error", "PO-MQL's", "PO-MWL's", *INTERVAL_HEADER]
        show_tables(arguments, coverage=(header, coverage_rows(numbers)))
    elif arguments.study == "solvers":
        show_tables(arguments, solvers=(["Family", "Solver", *COMPARISON_HEADER], solver_rows(numbers)))
    else:
        linear_rows = comparison("zoo", numbers, LINEAR_ABLATIONS)
        neural_rows = comparison("stages", numbers[:NEURAL_ABLATION_LOGS], NEURAL_ABLATIONS)
        show_tables(
            arguments,
            ablations_linear=(["On `zoo`", *COMPARISON_HEADER], linear_rows),
            ablations_neural=(["On `stages`", *COMPARISON_HEADER], neural_rows),
        )


if __name__ == "__main__":
    main()
