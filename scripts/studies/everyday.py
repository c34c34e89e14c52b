"""The default solver on everyday studies: its coverage over many logs of one process, and its error against rows."""

from collections.abc import Iterator

import pandas as pd

import poml
from poml import envs
from poml.policies import Constant
from scripts.studies.common import Row, covers, kept, parse, parser, rmse, seeds, show_tables, significant

SIMULATORS = {
    "zivich": envs.Zivich(),
    "fixed_trait": envs.FixedTrait(),
    "past_spending": envs.PastSpending(),
    "hour": envs.Jagged("hour"),
    "month": envs.Jagged("month"),
    "corner": envs.Jagged("corner"),
    "nie_wager": envs.NieWager(),
}
FIXED = {"zivich": 500, "fixed_trait": 400, "past_spending": 1000}  # the episodes of each one's logs
GROWING = ("hour", "month", "corner", "nie_wager")
ROWS = (500, 5000, 50_000)
GROWING_LOGS = 5
GAMMA, STEPS = 0.9, 15  # of `fixed_trait`
HEADER = ["Problem", "Episodes", "Logs", "Bias", "RMSE", "Width", "Covered", "Warned"]


@kept
def fit(problem: str, episodes: int, seed: int) -> dict:
    """The error of the effect of treating. In `fixed_trait`, it is that of the value of always treating."""
    simulator = SIMULATORS[problem]
    log = envs.collect(simulator, episodes=episodes, steps=simulator.horizon or STEPS, seed=seed)
    if simulator.horizon:
        result = poml.evaluate(log, {"treat": Constant(1), "leave": Constant(0)}, baselines=False, workers=1)
        found, truth = result.difference("treat", "leave"), simulator.effect
    else:
        result = poml.evaluate(log, Constant(1), gamma=GAMMA, baselines=False, workers=1)
        found, truth = result.estimates["po_dr"], 1 / (1 - GAMMA)
    return {
        "error": found.value - truth,
        "half_width": (found.ci[1] - found.ci[0]) / 2,
        "covered": covers(found.ci, truth),
        "warned": any(evaluation.warnings for evaluation in result.policies.values()),
    }


def rows(sizes: list[tuple[str, int]], log_seeds: range) -> Iterator[Row]:
    for problem, episodes in sizes:
        runs = pd.DataFrame(fit(problem, episodes, seed) for seed in log_seeds)
        spread = [significant(rmse(runs["error"])), significant(runs["half_width"].median())]
        bias = f"{runs['error'].mean():+.3f} ± {runs['error'].sem():.3f}"
        yield [f"`{problem}`", f"{episodes:,}", len(runs), bias, *spread, *runs[["covered", "warned"]].sum()]


def main() -> None:
    options = parser(__doc__, 200)
    options.add_argument("study", choices=["fixed", "rows"])
    arguments = parse(options)
    if arguments.study == "fixed":
        show_tables(arguments, fixed=(HEADER, rows(list(FIXED.items()), seeds(arguments))))
    else:
        sizes = [(problem, size) for problem in GROWING for size in ROWS]
        show_tables(arguments, rows=(HEADER, rows(sizes, seeds(arguments)[:GROWING_LOGS])))


if __name__ == "__main__":
    main()
