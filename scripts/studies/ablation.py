"""What each stage of the neural solver adds: the default, and each stage taken out."""

import json
import time
from pathlib import Path

import numpy as np

from poml import Kernel, NeuralSolver, Trainer, envs
from poml.policies import Lookup, Sigmoid
from scripts.studies.common import Case, parser, print_table, seeds

ESTIMATORS = ("po_dr", "po_mql", "po_mwl")
SOLVERS = {
    "default": NeuralSolver(),
    "minimax alone": NeuralSolver(trainer=Trainer(warm_up=0), solve_last_layer=False),
    "one minimax step": NeuralSolver(trainer=Trainer(steps=1)),
    "hidden layers frozen": NeuralSolver(trainer=Trainer(steps=8, frozen_steps=8, average_last=1)),
    "isotropic kernel": NeuralSolver(kernel=Kernel(metric="isotropic")),
    "closed-form layer added": NeuralSolver(solve_last_layer=True),
}


def clinical(simulator: envs.Simulator, episodes: int) -> Case:
    return Case(simulator, {"target": simulator.own_target()}, episodes, 20, {"gamma": 0.9}, rollouts=200_000)


CASES = {
    "process1d": Case(envs.Process1d(), {"target": Sigmoid(1)}, 300),
    "noisy_obs": Case(envs.noisy_obs(), {"target": Lookup([1, 1, 0])}, 300),
    "base": clinical(envs.Clinic(), 1500),
    "tangle_16": clinical(envs.Tangle(16), 5000),
}
# The default learns no metric among so few columns, and needs no warm-up or hidden layers for categories.
SAME_AS_DEFAULT = {(name, "isotropic kernel") for name in ("process1d", "noisy_obs", "base")}
SAME_AS_DEFAULT |= {("noisy_obs", "minimax alone"), ("noisy_obs", "hidden layers frozen")}


def measure(case: str, solver: str, seed: int, folder: Path) -> list[float]:
    """The three errors and the seconds. Each is kept in a file, so that the study can be stopped or shared out."""
    solver = "default" if (case, solver) in SAME_AS_DEFAULT else solver
    path = folder / f"{case} {solver} {seed}.json"
    if not path.exists():
        truth, began = CASES[case].truths["target"], time.perf_counter()
        estimates = CASES[case].run(seed, solver=SOLVERS[solver], workers=1).estimates
        path.write_text(
            json.dumps([*(estimates[key].value - truth for key in ESTIMATORS), time.perf_counter() - began])
        )
    return json.loads(path.read_text())


def main() -> None:
    arguments = parser(__doc__, 6)
    arguments.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    arguments.add_argument("--folder", type=Path, default=Path("outputs/ablation"))
    given = arguments.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)

    def cell(case: str, solver: str) -> str:
        found = np.array([measure(case, solver, seed, given.folder) for seed in seeds(given)])
        return " / ".join(f"{rmse:.2f}" for rmse in np.sqrt((found[:, :3] ** 2).mean(0)))

    print_table(
        ["", *given.cases], ([solver, *(cell(case, solver) for case in given.cases)] for solver in given.solvers)
    )


if __name__ == "__main__":
    main()
