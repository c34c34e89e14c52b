"""What a learned policy truly earns, beside what the naive learner finds with the same effort."""

import itertools
import time

import numpy as np

import poml
from poml import envs
from poml.policies import Lookup, Override
from scripts.studies.common import Case, parser, print_table, seeds

TABLES = {str(table): Lookup(list(table)) for table in itertools.product((0, 1), repeat=3)}
CASES = {"therapy": Case(envs.Therapy(), {"best": envs.Therapy().own_target()}, 1500, 20, {"gamma": 0.9})}
CASES |= {"noisy_obs": Case(envs.noisy_obs(), TABLES, 1000, 20, {"gamma": 0.95})}
for name in ("L1", "L2", "N1", "N2"):
    CASES[name] = Case(
        envs.Regimes(scenario=name),
        {"best": envs.Regimes(scenario=name).own_target()},
        2000,
        1,
        {"horizon": 1},
        rollouts=100_000,
    )


def zoo_case(number: int) -> Case:
    """Doses are learned only in bandits, so those numbers give their plain twin."""
    process = envs.zoo(number, "plain" if number % 10 == 8 else None)
    task = {"gamma": process.gamma, "horizon": process.horizon, "burn_in": process.warm_up}
    return Case(process, {"logged": Override()}, process.episodes, process.steps, task, rollouts=4000)


def measured(case: Case, seed: int, kind: str, solver: str, timed: bool) -> list[float]:
    """Both learners' true values over the case's best, whether the interval covers, `improves`, and the time."""
    log, options = case.log(seed), {"solver": solver, "seed": seed, "workers": 1, **case.task}
    found = poml.learn(log, kind, reads_proxy=log.is_bandit, **options)
    began = time.perf_counter()
    if timed:
        poml.evaluate(log, found.policy, **options)
    ratio = found.result.seconds["fit"] / (time.perf_counter() - began) if timed else np.nan
    ours, naive = (
        envs.true_value(case.simulator, each, **case.task, rollouts=case.rollouts).value
        for each in (found.policy, found.naive)
    )
    (low, high), best = found.result["learned"].estimates["po_dr"].ci, max(case.truths.values())
    unit = (
        np.nanstd(log.reward) * (case.task["horizon"] or 1 / (1 - case.task["gamma"]))
        if "logged" in case.policies
        else 1
    )
    return [(ours - best) / unit, (naive - best) / unit, low <= ours <= high, found.improves, ratio]


def row(name: str, kind: str, solver: str, numbers: range) -> list[object]:
    runs = [
        measured(zoo_case(seed) if name == "zoo" else CASES[name], seed, kind, solver, seed < numbers[0] + 3)
        for seed in numbers
    ]
    ours, naive, covered, improves, ratios = np.array(runs, float).T
    counts = f"{covered.sum():.0f}/{len(runs)}", f"{improves.sum():.0f}"
    if name == "zoo":
        cells = [
            f"gains {ours.mean():.3f}",
            f"gains {naive.mean():.3f}",
            counts[0],
            f"{counts[1]}, {(improves * (ours < 0)).sum():.0f} wrong",
        ]
    else:
        exact = [f"; best in {(each > -1e-6).sum()}" * (name == "noisy_obs") for each in (ours, naive)]
        cells = [f"{-ours.mean():.3f}{exact[0]}", f"{-naive.mean():.3f}{exact[1]}", *counts]
    return [name, kind, solver, *cells, f"{np.nanmean(ratios):.1f}"]


if __name__ == "__main__":
    options = parser(__doc__, 20)
    options.add_argument("cases", nargs="*", default=[*CASES, "zoo"])
    options.add_argument("--kinds", nargs="+", default=["linear", "network", "tree"])
    options.add_argument("--solver", default="neural")
    given = options.parse_args()
    header = ["Problem", "Class", "Solver", "Regret", "Naive learner", "Covered", "Improves", "Time over `evaluate`"]
    print_table(header, (row(name, kind, given.solver, seeds(given)) for name in given.cases for kind in given.kinds))
