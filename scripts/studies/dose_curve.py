"""The dose–response curve on the task of Wu and others (ICLR 2024): its error, and its band's coverage."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

import poml
from scripts.studies.common import Row, kept, paired_difference, parse, parser, seeds, show_tables

DOSES = np.linspace(-1, 2, 100)
ROWS = 2000
HEADER = ["Solver", "Logs", "Mean squared error", "Difference", "Doses inside the band", "Width"]


def confounders(rows: int, rng: np.random.Generator) -> np.ndarray:
    """[rows, 2]. The first drops by 1 where the second lies between 0 and 1."""
    second = rng.uniform(-1, 2, rows)
    first = rng.uniform(0, 1, rows) - (np.abs(second - 0.5) <= 0.5)
    return np.column_stack([first, second])


def expected_reward(dose: np.ndarray | float, hidden: np.ndarray) -> np.ndarray:
    return 3 * np.cos(0.6 * hidden.sum(1) + 0.4 + 1.5 * dose)


def log(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    hidden = confounders(rows, rng)
    normal = hidden + rng.normal(size=hidden.shape)
    uniform = hidden + rng.uniform(-1, 1, hidden.shape)
    dose = rng.normal(hidden[:, 1])
    columns = {"proxy_0": normal[:, 0], "proxy_1": uniform[:, 1], "obs_0": uniform[:, 0], "obs_1": normal[:, 1]}
    return pd.DataFrame(columns | {"action": dose, "reward": rng.normal(expected_reward(dose, hidden))})


@cache
def true_curve() -> np.ndarray:
    population = confounders(200_000, np.random.default_rng(0))
    return np.array([expected_reward(dose, population).mean() for dose in DOSES])


@kept
def fit(solver: str, size: int, seed: int) -> dict[str, float]:
    result = poml.evaluate(log(size, seed), action_kind="continuous", solver=solver, baselines=False, workers=1)
    curve = result.dose_response(DOSES)
    truth = true_curve()
    return {
        "squared_error": np.mean((curve["value"] - truth) ** 2),
        "inside": np.mean((curve["ci_low"] <= truth) & (truth <= curve["ci_high"])),
        "half_width": np.mean(curve["ci_high"] - curve["ci_low"]) / 2,
    }


def rows(log_seeds: range) -> Iterator[Row]:
    neural = pd.DataFrame(fit("neural", ROWS, seed) for seed in log_seeds)
    for solver in ("neural", "linear"):
        runs = pd.DataFrame(fit(solver, ROWS, seed) for seed in log_seeds)
        yield [
            solver,
            len(runs),
            f"{runs['squared_error'].mean():.4f}",
            "" if solver == "neural" else paired_difference(runs["squared_error"], neural["squared_error"], 4),
            f"{runs['inside'].mean():.0%}",
            f"{runs['half_width'].median():.2f}",
        ]


def main() -> None:
    arguments = parse(parser(__doc__, 20))
    show_tables(arguments, dose_curve=(HEADER, rows(seeds(arguments))))


if __name__ == "__main__":
    main()
