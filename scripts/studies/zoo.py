"""Any solvers on any simulated problems. `families` and `suite` make the manual's tables from the same kept fits.

    python -m scripts.studies.zoo zoo stages --first-seed 0 --solvers 'LinearSolver()' 'LinearSolver(ridge=1)'

Choose defaults on numbers under 1000, and leave the others for reports.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import poml
import poml.cli.launch  # it registers the configs' resolvers
from poml.cli.help import CONFIGS
from poml.cli.inputs import Inputs
from poml.cli.true_values import TrueValues
from poml.policies import Chosen
from scripts.studies.common import (
    SIMULATIONS,
    Row,
    covers,
    kept,
    paired_difference,
    parser,
    print_table,
    seeds,
    significant,
    work_folder,
)

NEURAL, LINEAR = "NeuralSolver()", "LinearSolver()"
FAMILIES = ("zoo", "stages", "neglect", "control")  # each number is another process, so errors have common units
CLUTTERED = "_cluttered"  # after a family's name, it adds useless covariates or sensors
USELESS_COLUMNS = 30
SMALL_1D = ["env=process1d", "env.sigma=0.5", "policy.w=2", "env.episodes=200", "env.steps=25"]
INTERVAL_HEADER = ["Width", "Covered", "Missed with no warning", "Warned"]
COMPARISON_HEADER = ["Logs", "Error", "Difference", *INTERVAL_HEADER]


def inputs_of(problem: str, number: int) -> Inputs:
    """Builds what `poml train env=PROBLEM seed=NUMBER` would. In a family, the number also draws the process."""
    settings = [f"seed={number}"]
    if problem == "small_1d":
        settings += SMALL_1D
    elif problem in FAMILIES:
        settings += [f"env={problem}", f"env.number={number}"]
    else:
        settings += [f"env={problem}"]
    return inputs_from(settings)


def inputs_from(settings: list[str]) -> Inputs:
    """Builds what `poml train` would with these settings."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("train", [*settings, f"cache_dir={SIMULATIONS}"])
        return Inputs.of(OmegaConf.to_container(config, resolve=True))


def log_path(problem: str, number: int) -> Path:
    return work_folder() / "logs" / f"{problem}-{number}.parquet"


@kept
def store_log(problem: str, number: int) -> dict:
    """Writes a log as a table with its target's columns. Returns its options, its true value and the error's unit."""
    inputs = inputs_of(problem, number)
    settings = inputs.settings
    log, _ = inputs.read()
    name, policy = next(iter(inputs.policies.items()))
    options = {"gamma": settings.gamma, "horizon": settings.horizon, "burn_in": settings.burn_in, "missing": "impute"}
    if log.dose is None:
        target = policy.probabilities(log, settings.burn_in, settings.horizon).add_prefix("prob_")
    else:
        advice, spread = policy.doses(log)
        target = pd.DataFrame({"advice": advice, "spread": spread})
        options["action_kind"] = "continuous"
    path = log_path(problem, number)
    path.parent.mkdir(exist_ok=True)
    log.to_frame().join(target).to_parquet(path)

    unit = 1.0
    if problem in FAMILIES:
        going_on = settings.gamma * (1 - log.terminated[log.action >= 0].mean())
        effective_horizon = settings.horizon or 1 / (1 - going_on)
        unit = float(np.nanstd(log.reward) * effective_horizon)
    return {"options": options, "truth": TrueValues(inputs).of(name)["value"], "unit": unit}


def cluttered(log: pd.DataFrame, number: int) -> pd.DataFrame:
    """Adds noise as covariates that an episode keeps, or as sensors. The two take turns, four numbers each."""
    noise = np.random.default_rng([5, number]).normal(size=(len(log), USELESS_COLUMNS))
    if number // 4 % 2:
        return log.join(pd.DataFrame(noise).add_prefix("obs_useless_"))
    episode, _ = log["episode"].factorize()
    return log.join(pd.DataFrame(noise[episode]).add_prefix("cov_useless_"))


def evaluated(problem: str, number: int, **options: Any) -> tuple[poml.Result, float, float]:
    """Returns one log's result under some options of `evaluate`, its true value, and the error's unit."""
    plain_problem = problem.removesuffix(CLUTTERED)
    facts = store_log(plain_problem, number)
    log = pd.read_parquet(log_path(plain_problem, number))
    if problem.endswith(CLUTTERED):
        log = cluttered(log, number)
    policy = Chosen("advice", spread="spread") if "action_kind" in facts["options"] else None
    result = poml.evaluate(log, policy, **{"baselines": False, "workers": 1} | facts["options"] | options)
    return result, facts["truth"], facts["unit"]


@kept
def fit(problem: str, number: int, solver: str) -> dict:
    """Fits one log. `solver` is Python text, such as `LinearSolver(ridge=1)`. Each estimator's entry is its error."""
    public_names = {name: getattr(poml, name) for name in poml.__all__}
    result, truth, unit = evaluated(problem, number, solver=eval(solver, public_names))
    low, high = result.estimates["po_dr"].ci
    errors = {name: (estimate.value - truth) / unit for name, estimate in result.estimates.items()}
    return errors | {
        "half_width": (high - low) / 2 / unit,
        "covered": covers((low, high), truth),
        "warnings": [warning.code for warning in result.warnings],
    }


def fits(problem: str, numbers: range, solver: str) -> pd.DataFrame:
    """Returns one row for each log."""
    runs = pd.DataFrame(fit(problem, number, solver) for number in numbers)
    runs["warned"] = runs["warnings"].map(bool)
    runs["missed_unwarned"] = ~runs["covered"] & ~runs["warned"]
    return runs


def interval_cells(runs: pd.DataFrame) -> Row:
    """Returns the cells under `INTERVAL_HEADER`."""
    counts = runs[["covered", "missed_unwarned", "warned"]].sum()
    return [significant(runs["half_width"].median()), *counts]


def total_cells(runs: pd.DataFrame) -> Row:
    """Returns the cells under `INTERVAL_HEADER` for several problems together, whose widths do not compare."""
    counts = runs[["covered", "missed_unwarned", "warned"]].sum()
    return ["", *(f"{count} ({count / len(runs):.1%})" for count in counts)]


def comparison(problem: str, numbers: range, solvers: dict[str, str]) -> Iterator[Row]:
    """Yields each solver's title and its cells under `COMPARISON_HEADER`. Differences are from the first solver."""
    reference = None
    for title, solver in solvers.items():
        runs = fits(problem, numbers, solver)
        errors = runs["po_dr"].abs()
        if reference is None:
            reference = errors
            difference = ""
        else:
            difference = paired_difference(errors, reference)
        yield [title, len(runs), f"{errors.mean():.3f}", difference, *interval_cells(runs)]


def rows(problems: list[str], numbers: range, solvers: list[str]) -> Iterator[Row]:
    for problem in problems:
        for row in comparison(problem, numbers, {solver: solver for solver in solvers}):
            yield [problem, *row]


def main() -> None:
    options = parser(__doc__, 60)
    options.add_argument("problems", nargs="*", default=["zoo"], help="any env, small_1d, or such as zoo_cluttered")
    options.add_argument("--solvers", nargs="+", default=[LINEAR])
    arguments = options.parse_args()
    header = ["Problem", "Solver", *COMPARISON_HEADER]
    print_table(header, rows(arguments.problems, seeds(arguments), arguments.solvers))


if __name__ == "__main__":
    main()
