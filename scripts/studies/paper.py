"""The paper's binary example, and its grid of the 1-d process."""

import numpy as np

from poml import envs
from poml.policies import Constant, Sigmoid
from scripts.studies.common import Case, parser, print_table, seeds

TARGETS = {f"w = {w}": Sigmoid(w) for w in (-3, -2, 1, 2)}
CASES = {f"binary, ε = {each}": Case(envs.binary(each), {"uniform": Constant()}) for each in (0.25, 0.5, 0.75)}
CASES |= {f"1-d, σ = {each}": Case(envs.Process1d(each), TARGETS, 2000, rollouts=100_000) for each in (0.5, 1.0, 1.5)}


def rows(name: str, numbers: range):
    case = CASES[name]
    results = [case.run(seed, baselines=True).to_dict()["policies"] for seed in numbers]
    for policy, truth in case.truths.items():
        ours, naive = ([each[policy]["estimates"][key] for each in results] for key in ("po_dr", "dr"))
        errors = (np.mean([(each["value"] / truth - 1) ** 2 for each in own]) ** 0.5 for own in (ours, naive))
        covered = sum(each["ci"][0] <= truth <= each["ci"][1] for each in ours)
        warned = sum(bool(each[policy]["warnings"]) for each in results)
        yield [name, policy, *(f"{error:.1%}" for error in errors), f"{covered}/{len(ours)}", warned]


if __name__ == "__main__":
    numbers = seeds(parser(__doc__, 5).parse_args())
    header = ["Process", "Target", "Relative RMSE", "Naive DR's", "Covered", "Warned"]
    print_table(header, (row for name in CASES for row in rows(name, numbers)))
