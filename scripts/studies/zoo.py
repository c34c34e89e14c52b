"""Accuracy, coverage and time on random processes and on the suite, beside an earlier release on the same logs.

Each log is simulated once and kept as a table, so that a release that lacks its environment can read it. Each fit is
kept too, so the study can be stopped or shared out. Numbers from 1000 up were never used to choose a default.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import poml.cli.launch  # noqa: F401  (it registers the configs' resolvers)
from poml.cli.help import CONFIGS
from poml.cli.inputs import Inputs
from scripts.studies.common import ROOT, print_table, unpack_release

FIT = Path(__file__).with_name("fit_stored.py")
SUITE = OmegaConf.load(CONFIGS / "experiment/suite.yaml").hydra.sweeper.params.env.split(",")
FAMILIES = ("zoo", "stages", "neglect")  # each number is another process, so errors are in common units
CLUTTERED, USELESS = "_cluttered", 30  # after a family's name, it adds so many useless covariates or sensors
SMALL = "env=process1d env.sigma=0.5 policy.w=2 env.episodes=200 env.steps=25"


def stored_log(folder: Path, problem: str, number: int) -> Path:
    """A table with its target's columns. Beside it are its options, the true value and the error's unit."""
    path = folder / "logs" / f"{problem}-{number}.parquet"
    if path.with_suffix(".json").exists():
        return path
    if problem.endswith(CLUTTERED):
        plain = stored_log(folder, problem.removesuffix(CLUTTERED), number)
        cluttered(pd.read_parquet(plain), number).to_parquet(path)
        path.with_suffix(".json").write_text(plain.with_suffix(".json").read_text())
        return path
    words = SMALL.split() if problem == "small_1d" else [f"env={problem}"]
    if problem in FAMILIES:
        words.append(f"env.number={number}")
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("train", [*words, f"seed={number}", f"cache_dir={folder / 'cache'}"])
        inputs = Inputs.of(OmegaConf.to_container(config, resolve=True))
    (log, _), (name, policy), settings = inputs.read(), next(iter(inputs.policies.items())), inputs.settings
    options = {key: getattr(settings, key) for key in ("gamma", "horizon", "burn_in")} | {"missing": "impute"}
    if log.dose is None:
        target = policy.probabilities(log, settings.burn_in, settings.horizon).add_prefix("prob_")
    else:
        target = pd.DataFrame(dict(zip(("advice", "spread"), policy.doses(log), strict=True)))
        options["action_kind"] = "continuous"
    path.parent.mkdir(parents=True, exist_ok=True)
    log.to_frame().join(target).to_parquet(path)
    going_on = settings.gamma * (1 - log.terminated[log.action >= 0].mean())
    unit = np.nanstd(log.reward) * (settings.horizon or 1 / (1 - going_on)) if problem in FAMILIES else 1.0
    facts = {"options": options, "truth": inputs.truth(name)["value"], "unit": unit}
    path.with_suffix(".json").write_text(json.dumps(facts))
    return path


def cluttered(log: pd.DataFrame, number: int) -> pd.DataFrame:
    """With noise as covariates that an episode keeps, or as sensors. Each takes turns for four numbers."""
    noise = np.random.default_rng([5, number]).normal(size=(len(log), USELESS))
    if number // 4 % 2:
        return log.join(pd.DataFrame(noise).add_prefix("obs_useless_"))
    return log.join(pd.DataFrame(noise[log["episode"].factorize()[0]]).add_prefix("cov_useless_"))


def fits(folder: Path, logs: list[Path], release: str, solver: str) -> pd.DataFrame:
    """One row a log. `solver` is Python text, such as LinearSolver(ridge=1)."""
    out = folder / "fits" / release / solver
    out.mkdir(parents=True, exist_ok=True)
    if waiting := [str(log) for log in logs if not (out / f"{log.stem}.json").exists()]:
        source = ROOT if release == "today" else unpack_release(folder, release)
        command = [sys.executable, FIT, out, solver, *waiting]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(source)})
    return pd.DataFrame([json.loads((out / f"{log.stem}.json").read_text()) for log in logs])


def cells(found: pd.DataFrame, scaled: bool) -> list[str]:
    errors = found[["po_dr", "po_mql", "po_mwl"]]
    sizes = errors.abs().mean() if scaled else errors.pow(2).mean() ** 0.5
    warned, codes = found["warnings"].map(bool), Counter(code for own in found["warnings"] for code in own)
    return [
        *(f"{size:.3g}" for size in sizes),
        f"{found['half_width'].median():.3g}",
        f"{found['covered'].sum()}/{len(found)}",
        str((~found["covered"] & ~warned).sum()),
        str(warned.sum()),
        ", ".join(f"{code} {times}" for code, times in codes.most_common()),
        f"{found['seconds'].mean():.2f}",
    ]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("problems", nargs="*", default=["zoo"], help="zoo, suite, small_1d or any env")
    arguments.add_argument("--runs", type=int, default=200)
    arguments.add_argument("--first", type=int, default=1000)
    arguments.add_argument("--solvers", nargs="+", default=["LinearSolver()"])
    arguments.add_argument("--releases", nargs="+", default=["today"], help="today, or a commit")
    arguments.add_argument("--folder", type=Path, default=Path("outputs/zoo"))
    given = arguments.parse_args()
    folder, numbers = given.folder.resolve(), range(given.first, given.first + given.runs)

    def rows():
        for problem in [each for name in given.problems for each in (SUITE if name == "suite" else [name])]:
            logs = [stored_log(folder, problem, number) for number in numbers]
            for solver in given.solvers:
                for release in given.releases:
                    scaled = problem.removesuffix(CLUTTERED) in FAMILIES
                    yield [problem, solver, release, *cells(fits(folder, logs, release, solver), scaled)]

    header = ["Problem", "Solver", "Release", "PO-DR", "PO-MQL", "PO-MWL", "Half-width", "Covered", "Missed unwarned"]
    print_table([*header, "Warned", "Warnings", "Seconds"], rows())


if __name__ == "__main__":
    main()
