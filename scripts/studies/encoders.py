"""Scans and notes, beside the plain signs of the same process."""

from collections.abc import Iterator

import pandas as pd

from poml import envs
from poml.policies import Constant
from scripts.studies.common import Case, Row, covers, kept, paired_difference, parse, parser, rmse, seeds, show_tables

PROCESSES = {"scans": envs.Scans(), "sensors": envs.Therapy(), "notes": envs.Notes(), "grades": envs.Notes(False)}
GAMMA = 0.9
ENCODER_STEPS = 10
ENCODER_STEPS_LOGS = 3  # these fits are slow
HEADER = ["Observation", "Logs", "Bias", "RMSE", "Naive RMSE", "Covered", "Warned"]
STEPS_HEADER = ["`encoder_steps`", "Logs", "Error", "Difference"]


@kept
def true_value() -> float:
    """Returns the value of never treating, which does not depend on what the log shows."""
    return envs.true_value(envs.Therapy(), Constant(0), gamma=GAMMA, rollouts=200_000).value


@kept
def fit(observation: str, seed: int, encoder_steps: int) -> dict:
    case = Case(PROCESSES[observation], {"never": Constant(0)}, episodes=1500, steps=20, task={"gamma": GAMMA})
    result = case.run(seed, solver="neural", baselines=True, encoder_steps=encoder_steps)
    truth = true_value()
    return {
        "error": result.estimates["po_dr"].value - truth,
        "naive_error": result.estimates["dr"].value - truth,
        "covered": covers(result.estimates["po_dr"].ci, truth),
        "warned": bool(result.warnings),
    }


def fits(observation: str, log_seeds: range, encoder_steps: int = 0) -> pd.DataFrame:
    return pd.DataFrame(fit(observation, seed, encoder_steps) for seed in log_seeds)


def rows(log_seeds: range) -> Iterator[Row]:
    for observation in PROCESSES:
        runs = fits(observation, log_seeds)
        yield [
            observation,
            len(runs),
            f"{runs['error'].mean():+.2f}",
            f"{rmse(runs['error']):.2f}",
            f"{rmse(runs['naive_error']):.2f}",
            runs["covered"].sum(),
            runs["warned"].sum(),
        ]


def steps_rows(log_seeds: range) -> Iterator[Row]:
    frozen = fits("scans", log_seeds)["error"].abs()
    yield [0, len(frozen), f"{frozen.mean():.2f}"]
    trained = fits("scans", log_seeds, ENCODER_STEPS)["error"].abs()
    yield [ENCODER_STEPS, len(trained), f"{trained.mean():.2f}", paired_difference(trained, frozen, 2)]


def main() -> None:
    arguments = parse(parser(__doc__, 5))
    log_seeds = seeds(arguments)
    show_tables(
        arguments,
        encoders=(HEADER, rows(log_seeds)),
        encoder_steps=(STEPS_HEADER, steps_rows(log_seeds[:ENCODER_STEPS_LOGS])),
    )


if __name__ == "__main__":
    main()
