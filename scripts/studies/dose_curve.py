"""The dose–response curve on the task of Wu and others (ICLR 2024): its error, and its band's coverage."""

import numpy as np
import pandas as pd

import poml
from scripts.studies.common import parser, print_table, seeds

DOSES = np.linspace(-1, 2, 100)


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
    normal, uniform = hidden + rng.normal(size=hidden.shape), hidden + rng.uniform(-1, 1, hidden.shape)
    dose = rng.normal(hidden[:, 1])
    columns = {"proxy_0": normal[:, 0], "proxy_1": uniform[:, 1], "obs_0": uniform[:, 0], "obs_1": normal[:, 1]}
    return pd.DataFrame(columns | {"action": dose, "reward": rng.normal(expected_reward(dose, hidden))})


def main() -> None:
    given = parser(__doc__, 20).parse_args()
    population = confounders(200_000, np.random.default_rng(0))
    truth = np.array([expected_reward(dose, population).mean() for dose in DOSES])

    def row(solver: str) -> list[str]:
        errors, inside, widths = [], [], []
        for seed in seeds(given):
            result = poml.evaluate(log(2000, seed), action_kind="continuous", solver=solver, baselines=False, workers=1)
            curve = result.dose_response(DOSES)
            errors.append(np.mean((curve["value"] - truth) ** 2))
            inside.append(np.mean((curve["ci_low"] <= truth) & (truth <= curve["ci_high"])))
            widths.append(np.mean(curve["ci_high"] - curve["ci_low"]) / 2)
        return [solver, f"{np.mean(errors):.3f}", f"{np.mean(inside):.0%}", f"{np.mean(widths):.2f}"]

    print_table(["Solver", "Mean squared error", "Doses inside the band", "Half-width"], map(row, ("linear", "neural")))


if __name__ == "__main__":
    main()
