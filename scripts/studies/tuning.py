"""What `tune=true` gains or loses, from the default and from poor settings."""

from collections.abc import Iterator

import pandas as pd

import poml
from scripts.studies.common import Row, kept, paired_difference, parse, parser, seeds, show_tables
from scripts.studies.zoo import FAMILIES, evaluated

HEADER = ["Problem", "From", "Logs", "Changed", "Regret untuned", "Regret tuned", "Difference"]
EVERYDAY = ("fixed_trait", "zivich", "nie_wager", "past_spending", "jagged")
STARTS = {
    "the default": (poml.DeepFeatureSolver(), FAMILIES + EVERYDAY),
    "`ridge=10`, `width=2`": (poml.DeepFeatureSolver(ridge=10, network=poml.MLP(2)), FAMILIES),
}


@kept
def errors(problem: str, number: int, start: str) -> dict[str, float]:
    """The absolute errors of the first candidate, of the chosen one, and of the best in hindsight."""
    result, truth, unit = evaluated(problem, number, solver=STARTS[start][0], tune=True)
    table = pd.DataFrame(result[None].diagnostics["tuning"])
    sizes = (table["po_dr"] - truth).abs() / unit
    return {"untuned": sizes[0], "tuned": sizes[table["chosen"]].item(), "best": sizes.min()}


def rows(numbers: range) -> Iterator[Row]:
    for start, (_, problems) in STARTS.items():
        for problem in problems:
            runs = pd.DataFrame(errors(problem, number, start) for number in numbers)
            regrets = [f"{(runs[key] - runs['best']).mean():.3f}" for key in ("untuned", "tuned")]
            changed = (runs["tuned"] != runs["untuned"]).sum()
            yield [
                f"`{problem}`",
                start,
                len(runs),
                changed,
                *regrets,
                paired_difference(runs["tuned"], runs["untuned"]),
            ]


if __name__ == "__main__":
    arguments = parse(parser(__doc__, 6))
    show_tables(arguments, tuning=(HEADER, rows(seeds(arguments))))
