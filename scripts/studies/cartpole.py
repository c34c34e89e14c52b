"""The default solver on CartPole, seen through noise, through a mask, or in rendered frames."""

from collections.abc import Iterator

import pandas as pd

from scripts.studies.common import Row, covers, parse, parser, report, show_tables, sweep

OBSERVATIONS = {"cartpole_noise": "noisy", "cartpole_mask": "masked"}
READINGS = ["env=cartpole_noise,cartpole_mask", "policy.temperature=5,11", "env.rollouts=4000"]
FRAMES = [
    "env=gymnasium",
    "env.pixels=32",
    "env.logged=scripts.studies.pole_staff:push_under_the_pole",
    "env.episodes=400",
    "env.steps=40",
    "env.rollouts=400",
    "gamma=0.9",
]
HEADER = ["Observation", "Target", "Truth", "PO-DR's error", "Naive DR's", "Covered", "Warnings"]


def run_cells(run: pd.DataFrame) -> Row:
    """Returns the cells from the truth on, given one run's rows of report.csv."""
    estimates = run.fillna({"warnings": ""}).set_index("estimator")
    proximal = estimates.loc["po_dr"]
    truth = proximal["truth"]
    errors = estimates.loc[["po_dr", "dr"], "value"] / truth - 1
    return [
        f"{truth:.1f}",
        *(f"{error:+.1%}" for error in errors),
        "yes" if covers((proximal["ci_low"], proximal["ci_high"]), truth) else "no",
        ", ".join(f"`{code}`" for code in proximal["warnings"].split()) or "none",
    ]


def rows(seed: int) -> Iterator[Row]:
    readings = pd.read_csv(report(sweep("readings", *READINGS, f"seed={seed}")) / "report.csv")
    for (env, temperature), run in readings.groupby(["env", "policy.temperature"], sort=False):
        yield [OBSERVATIONS[env], f"temperature {temperature}", *run_cells(run)]
    frames = pd.read_csv(report(sweep("frames", *FRAMES, f"seed={seed}")) / "report.csv")
    yield ["frames", "uniform", *run_cells(frames)]


def main() -> None:
    arguments = parse(parser(__doc__, runs=None))
    show_tables(arguments, cartpole=(HEADER, rows(arguments.first_seed)))


if __name__ == "__main__":
    main()
