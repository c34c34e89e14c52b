"""Policies that read the staff's choice or the proxy, beside the naive estimator."""

from collections.abc import Iterator

import pandas as pd

from poml import envs
from poml.policies import Shift
from scripts.studies.common import Case, Row, covers, kept, paired_difference, parse, parser, rmse, seeds, show_tables

THERAPY, DEMAND = envs.Therapy(), envs.Demand()
PRICE_RULES = {rule: DEMAND.own_target(rule) for rule in ("costs", "discount")}
CASES = {
    "dosing": Case(envs.Dosing(), {"Shift(0.5)": Shift(0.5)}, 1000, 20, {"gamma": 0.9}, rollouts=100_000),
    "therapy": Case(THERAPY, {"override": THERAPY.own_target("override")}, 1500, 20, {"gamma": 0.9}, rollouts=100_000),
    "demand": Case(DEMAND, PRICE_RULES, 5000, 1, {"horizon": 1}, rollouts=400_000),
}
PLAN = [("dosing", "neural"), ("therapy", "neural"), ("demand", "neural"), ("demand", "linear")]
HEADER = ["Problem", "Policy", "Solver", "Logs", "Truth", "RMSE", "Naive RMSE", "Difference", "Covered"]
HEADER += ["Lead settled", "Warned"]


def zoo_case(number: int) -> Case:
    process = envs.zoo(number)
    task = {"gamma": process.gamma, "horizon": process.horizon, "burn_in": process.warm_up}
    policies = {"with_staff": process.own_target(with_staff=True)}
    return Case(process, policies, process.episodes, process.steps, task, rollouts=5000)


@kept
def fit(problem: str, seed: int, solver: str) -> list[dict]:
    """Fits one log, and returns a record for each policy."""
    case = zoo_case(seed) if problem == "zoo" else CASES[problem]
    result = case.run(seed, solver=solver, baselines=True)
    records = []
    for policy, evaluation in result.policies.items():
        truth = case.truths[policy]
        records.append(
            {
                "policy": policy,
                "truth": truth,
                "error": evaluation.estimates["po_dr"].value - truth,
                "naive_error": evaluation.estimates["dr"].value - truth,
                "covered": covers(evaluation.estimates["po_dr"].ci, truth),
                "settled": bool(result.difference(policy).settled),
                "warned": bool(evaluation.warnings),
            }
        )
    return records


def rows(plan: list[tuple[str, str]], log_seeds: range) -> Iterator[Row]:
    for problem, solver in plan:
        records = []
        for seed in log_seeds:
            records += fit(problem, seed, solver)
        for policy, runs in pd.DataFrame(records).groupby("policy", sort=False):
            yield [
                f"`{problem}`",
                f"`{policy}`",
                solver,
                len(runs),
                f"{runs['truth'].mean():.2f}",
                f"{rmse(runs['error']):.2f}",
                f"{rmse(runs['naive_error']):.2f}",
                paired_difference(runs["error"].abs(), runs["naive_error"].abs(), 2),
                *runs[["covered", "settled", "warned"]].sum(),
            ]


def main() -> None:
    options = parser(__doc__, 10)
    options.add_argument("--problems", nargs="+", choices=[*CASES, "zoo"], help="in place of the manual's")
    options.add_argument("--solver", default="neural", help="for --problems")
    arguments = parse(options)
    plan = PLAN
    if arguments.problems:
        plan = [(problem, arguments.solver) for problem in arguments.problems]
    show_tables(arguments, staff=(HEADER, rows(plan, seeds(arguments))))


if __name__ == "__main__":
    main()
