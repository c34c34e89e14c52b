"""The experiments of Shi, Uehara, Huang and Jiang: the paper's recipe beside poml's default, on the same logs."""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from scripts.studies.common import (
    Row,
    covers,
    image_path,
    paper_networks,
    parse,
    parser,
    report,
    rmse,
    seeds,
    show_tables,
    sweep,
)

# What the paper reports. In Table 1, by ε: its estimate and the naive one.
PAPER_TABLE1 = {0.25: ("5.01", "7.0"), 0.5: ("5.008", "5.004"), 0.75: ("5.07", "3.008")}
# Relative errors, read off its figure of CartPole at a target's temperature of 3.
PAPER_CARTPOLE = {
    "cartpole_noise": {"po_mql": "1.4%", "po_mwl": "3.0%", "po_dr": "3.2%"},
    "cartpole_mask": {"po_mql": "2.4%", "po_mwl": "4.7%", "po_dr": "2.6%"},
}
TITLES = {
    "cartpole_noise": "noisy",
    "cartpole_mask": "masked",
    "po_mql": "PO-MQL",
    "po_mwl": "PO-MWL",
    "po_dr": "PO-DR",
}

TABLE1_HEADER = ["ε", "Paper", "Paper's naive", "Recipe", "Recipe's naive", "Default"]
ERROR_HEADER = ["Logs", "Recipe", "Recipe's naive", "Default", "Default covered"]
CARTPOLE_HEADER = ["Observation", "Truth", "Estimator", "Paper", "Recipe", "Default"]
# The columns "Recipe", "Recipe's naive" and "Default", as report.csv's source and estimator.
CONTENDERS = [("paper", "po_dr"), ("paper", "dr"), ("default", "po_dr")]


def compare(recipe: list[str], shared: list[str], figure: str, picture: Path) -> pd.DataFrame:
    """Sweeps the recipe and the default over the `shared` settings.

    Copies the report's `figure` to `picture`, and returns report.csv with each estimate's relative error.
    """
    folder = report(sweep("paper", *recipe, *shared), sweep("default", "baselines=false", *shared))
    shutil.copy(folder / figure, picture)
    runs = pd.read_csv(folder / "report.csv")
    runs["relative_error"] = runs["value"] / runs["truth"] - 1
    return runs


def select(runs: pd.DataFrame, source: str, estimator: str) -> pd.DataFrame:
    return runs[(runs["source"] == source) & (runs["estimator"] == estimator)]


def table1_rows(arguments: argparse.Namespace) -> Iterator[Row]:
    recipe = ["experiment=paper_linear", "solver.features=one_hot", "repeats=1"]
    shared = ["env=binary", "env.episodes=1000", "env.epsilon=0.25,0.5,0.75", f"seed={arguments.first_seed}"]
    runs = compare(recipe, shared, "answer.png", image_path(arguments, "paper_table1.png"))
    for epsilon, cell in runs.groupby("env.epsilon"):
        values = [select(cell, *contender)["value"].item() for contender in CONTENDERS]
        yield [epsilon, *PAPER_TABLE1[epsilon], *(f"{value:.2f}" for value in values)]


def process1d_rows(arguments: argparse.Namespace, grid: dict[str, str], picture: str) -> Iterator[Row]:
    """Yields a row for each cell of a grid, which maps settings to their values."""
    shared = [f"{key}={values}" for key, values in grid.items()]
    shared.append("seed=" + ",".join(map(str, seeds(arguments))))
    runs = compare(["experiment=paper_linear"], shared, "relative_mse.png", image_path(arguments, picture))
    for settings, cell in runs.groupby(list(grid)):
        errors = [rmse(select(cell, *contender)["relative_error"]) for contender in CONTENDERS]
        default = select(cell, "default", "po_dr")
        covered = sum(covers((run.ci_low, run.ci_high), run.truth) for run in default.itertuples())
        yield [*settings, len(default), *(f"{error:.1%}" for error in errors), covered]


def cartpole_rows(arguments: argparse.Namespace) -> Iterator[Row]:
    shared = [
        "env=cartpole_noise,cartpole_mask",
        f"++env.weights={paper_networks()}",
        "++env.temperature=5",
        "++policy.temperature=3",
        f"seed={arguments.first_seed}",
    ]
    recipe = ["experiment=paper_cartpole", "baselines=false"]
    runs = compare(recipe, shared, "answer.png", image_path(arguments, "paper_cartpole.png"))
    for env, reported in PAPER_CARTPOLE.items():
        cell = runs[runs["env"] == env]
        for estimator, paper_error in reported.items():
            errors = []
            for source in ("paper", "default"):
                run = select(cell, source, estimator).iloc[0]
                error = f"{abs(run.relative_error):.1%}"
                if estimator == "po_dr":
                    error += ", covered" if covers((run.ci_low, run.ci_high), run.truth) else ", missed"
                errors.append(error)
            yield [TITLES[env], f"{cell['truth'].mean():.1f}", TITLES[estimator], paper_error, *errors]


def main() -> None:
    options = parser(__doc__, 2)
    options.add_argument("experiment", choices=["table1", "process1d", "cartpole"], help="--runs is for process1d")
    arguments = parse(options)
    if arguments.experiment == "table1":
        show_tables(arguments, paper_table1=(TABLE1_HEADER, table1_rows(arguments)))
    elif arguments.experiment == "process1d":
        noise = {"env.sigma": "0.5,1.0,1.5", "policy.w": "-3,-2,1,2"}
        size = {"policy.w": "-3,1", "env.episodes": "500,1000,2000"}
        show_tables(
            arguments,
            paper_noise=(["σ", "w", *ERROR_HEADER], process1d_rows(arguments, noise, "paper_noise.png")),
            paper_size=(["w", "Episodes", *ERROR_HEADER], process1d_rows(arguments, size, "paper_size.png")),
        )
    else:
        show_tables(arguments, paper_cartpole=(CARTPOLE_HEADER, cartpole_rows(arguments)))


if __name__ == "__main__":
    main()
