"""Policies that read the staff's choice or the proxy, beside the naive estimator."""

import numpy as np

from poml import envs
from poml.policies import Shift
from scripts.studies.common import Case, parser, print_table, seeds

DEMAND = envs.Demand()
CASES = {
    "dosing": Case(envs.Dosing(), {"Shift(0.5)": Shift(0.5)}, 1000, 20, {"gamma": 0.9}, rollouts=100_000),
    "therapy": Case(
        envs.Therapy(), {"override": envs.Therapy().own_target("override")}, 1500, 20, {"gamma": 0.9}, rollouts=100_000
    ),
    "demand": Case(
        DEMAND,
        {rule: DEMAND.own_target(rule) for rule in ("costs", "discount")},
        5000,
        1,
        {"horizon": 1},
        rollouts=400_000,
    ),
}


def zoo_case(number: int) -> Case:
    process = envs.zoo(number)
    task = {"gamma": process.gamma, "horizon": process.horizon, "burn_in": process.warm_up}
    return Case(
        process,
        {"with_staff": process.own_target(with_staff=True)},
        process.episodes,
        process.steps,
        task,
        rollouts=5000,
    )


def rows(name: str, solver: str, numbers: range):
    found = {}
    for seed in numbers:
        case = zoo_case(seed) if name == "zoo" else CASES[name]
        result = case.run(seed, solver=solver, baselines=True)
        for policy, each in result.policies.items():
            truth, own, lead = case.truths[policy], each.estimates["po_dr"], result.difference(policy)
            errors = [own.value - truth, each.estimates["dr"].value - truth]
            found.setdefault(policy, []).append(
                [truth, *errors, own.ci[0] <= truth <= own.ci[1], lead.settled, bool(each.warnings)]
            )
    for policy, runs in found.items():
        truth, ours, naive, *flags = np.array(runs, float).T
        errors = [f"{np.sqrt(np.mean(each**2)):.2f}" for each in (ours, naive)]
        yield [
            name,
            policy,
            solver,
            "" if name == "zoo" else f"{truth[0]:.2f}",
            *errors,
            *(f"{each.sum():.0f}/{len(each)}" for each in flags),
        ]


if __name__ == "__main__":
    options = parser(__doc__, 20)
    options.add_argument("cases", nargs="*", default=[*CASES, "zoo"])
    options.add_argument("--solver", default="neural")
    given = options.parse_args()
    header = ["Problem", "Policy", "Solver", "Truth", "RMSE", "Naive RMSE", "Covered", "Lead settled", "Warned"]
    print_table(header, (row for name in given.cases for row in rows(name, given.solver, seeds(given))))
