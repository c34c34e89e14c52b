"""The default solver on each problem of the benchmark suite."""

from collections.abc import Iterator

import pandas as pd
from omegaconf import OmegaConf

from poml.cli.help import CONFIGS
from scripts.studies.common import Row, parse, parser, rmse, seeds, show_tables, significant
from scripts.studies.zoo import INTERVAL_HEADER, NEURAL, fits, interval_cells, total_cells

SUITE = OmegaConf.load(CONFIGS / "experiment/suite.yaml").hydra.sweeper.params.env.split(",")
BROKEN = ["sticky", "reads"]  # each breaks an assumption
SOUND = [problem for problem in SUITE if problem not in BROKEN] + ["small_1d"]
HEADER = ["Problem", "Logs", "RMSE", *INTERVAL_HEADER, "Warnings"]


def problem_row(problem: str, runs: pd.DataFrame) -> Row:
    codes = runs["warnings"].explode().value_counts().index
    warnings = ", ".join(f"`{code}`" for code in codes)
    return [f"`{problem}`", len(runs), significant(rmse(runs["po_dr"])), *interval_cells(runs), warnings]


def rows(log_seeds: range) -> Iterator[Row]:
    sound_runs = []
    for problem in SOUND:
        runs = fits(problem, log_seeds, NEURAL)
        sound_runs.append(runs)
        yield problem_row(problem, runs)
    together = pd.concat(sound_runs)
    yield ["**all of the above**", len(together), "", *total_cells(together)]
    for problem in BROKEN:
        yield problem_row(problem, fits(problem, log_seeds, NEURAL))


def main() -> None:
    arguments = parse(parser(__doc__, 5))
    show_tables(arguments, suite=(HEADER, rows(seeds(arguments))))


if __name__ == "__main__":
    main()
