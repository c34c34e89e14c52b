"""What a learned policy truly earns, beside what the naive learner finds with the same effort."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

import poml
from poml import envs
from poml.policies import Lookup, Override, Policy
from scripts.studies.common import Case, Row, covers, kept, paired_difference, parse, parser, seeds, show_tables

SCENARIOS = ("L1", "L2", "N1", "N2")
ALL_TABLES = {str(table): Lookup(list(table)) for table in itertools.product((0, 1), repeat=3)}
ZOO_PROCESSES_PER_RUN = 4  # the linear solver is quick, and the processes differ more than logs do
HEADER = ["Problem", "Class", "Logs", "Regret", "Naive learner's", "Difference", "Covered", "`improves`"]
ZOO_HEADER = ["Processes", "Gain", "Naive learner's", "Difference", "Covered", "`improves`", "`improves` wrongly"]


def regimes_case(scenario: str) -> Case:
    process = envs.Regimes(scenario=scenario)
    return Case(process, {"best": process.own_target()}, 2000, 1, {"horizon": 1}, rollouts=100_000)


def zoo_case(number: int) -> Case:
    """Doses are learned only in bandits, so those numbers give their plain twin."""
    process = envs.zoo(number, "plain" if number % 10 == 8 else None)
    task = {"gamma": process.gamma, "horizon": process.horizon, "burn_in": process.warm_up}
    return Case(process, {"logged": Override()}, process.episodes, process.steps, task, rollouts=4000)


# The best of a case's policies is what a learned one is measured against.
CASES = {
    "therapy": Case(envs.Therapy(), {"best": envs.Therapy().own_target()}, 1500, 20, {"gamma": 0.9}),
    "noisy_obs": Case(envs.noisy_obs(), ALL_TABLES, 1000, 20, {"gamma": 0.95}),
    **{scenario: regimes_case(scenario) for scenario in SCENARIOS},
}
KINDS = {"therapy": ["linear", "network", "tree"], "noisy_obs": ["linear"]} | dict.fromkeys(SCENARIOS, ("network",))


@kept
def learn(problem: str, seed: int, kind: str, solver: str) -> dict:
    """Learns from one log. A gain is a learned policy's true value minus that of the case's best policy."""
    case = zoo_case(seed) if problem == "zoo" else CASES[problem]
    log = case.log(seed)
    learning = poml.learn(log, kind, reads_proxy=log.is_bandit, solver=solver, seed=seed, workers=1, **case.task)

    def true_value(policy: Policy) -> float:
        return envs.true_value(case.simulator, policy, **case.task, rollouts=case.rollouts).value

    unit = 1.0
    if problem == "zoo":
        effective_horizon = case.task["horizon"] or 1 / (1 - case.task["gamma"])
        unit = float(np.nanstd(log.reward) * effective_horizon)
    reference = max(case.truths.values())
    value = true_value(learning.policy)
    return {
        "gain": (value - reference) / unit,
        "naive_gain": (true_value(learning.naive) - reference) / unit,
        "covered": covers(learning.result["learned"].estimates["po_dr"].ci, value),
        "improves": bool(learning.improves),
    }


def rows(solver: str, log_seeds: range) -> Iterator[Row]:
    for problem, kinds in KINDS.items():
        for kind in kinds:
            runs = pd.DataFrame(learn(problem, seed, kind, solver) for seed in log_seeds)
            regret = -runs["gain"]
            naive_regret = -runs["naive_gain"]
            yield [
                f"`{problem}`",
                kind,
                len(runs),
                f"{regret.mean():z.3f}",
                f"{naive_regret.mean():z.3f}",
                paired_difference(regret, naive_regret),
                runs["covered"].sum(),
                runs["improves"].sum(),
            ]


def zoo_rows(numbers: range) -> Iterator[Row]:
    runs = pd.DataFrame(learn("zoo", number, "linear", "linear") for number in numbers)
    yield [
        len(runs),
        f"{runs['gain'].mean():.3f}",
        f"{runs['naive_gain'].mean():.3f}",
        paired_difference(runs["gain"], runs["naive_gain"]),
        runs["covered"].sum(),
        runs["improves"].sum(),
        (runs["improves"] & (runs["gain"] < 0)).sum(),
    ]


def main() -> None:
    options = parser(__doc__, 10)
    options.add_argument("--solver", default="neural", help="for all but the zoo")
    arguments = parse(options)
    zoo_numbers = range(arguments.first_seed, arguments.first_seed + ZOO_PROCESSES_PER_RUN * arguments.runs)
    show_tables(
        arguments,
        learning=(HEADER, rows(arguments.solver, seeds(arguments))),
        learning_zoo=(ZOO_HEADER, zoo_rows(zoo_numbers)),
    )


if __name__ == "__main__":
    main()
