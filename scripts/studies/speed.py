"""Speed and memory, as ratios to the paper's recipe written plainly. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd

import poml
from poml import envs
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.policies import Sigmoid
from poml.policies.base import target_matrices
from scripts.studies.common import ROOT, print_table
from scripts.studies.steps import seconds, step_rows
from scripts.studies.tables import shaped_log

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
POLE = ["env=cartpole_noise", "env.rollouts=100"]
WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(*arguments: str) -> tuple[float, float]:
    """Wall seconds and peak megabytes of one process. A small parent starts it, as peaks are inherited."""
    began, words = time.perf_counter(), [sys.executable, "-c", WATCHER, sys.executable, *arguments]
    peak = subprocess.check_output(words, cwd=FOLDER, env=os.environ | {"PYTHONPATH": str(ROOT)})
    return time.perf_counter() - began, int(peak) / 1024


def train(*flags: str) -> tuple[dict[str, float], float]:
    """Its seconds, and its peak megabytes."""
    run = Path(tempfile.mkdtemp(dir=FOLDER))
    _, peak = command("-m", "poml", "train", *flags, "baselines=false", f"hydra.run.dir={run}", "cache_dir=null")
    return json.loads((run / "result.json").read_text())["seconds"], peak


def table(*shape: int) -> list[str]:
    shaped_log(*shape).to_parquet(path := FOLDER / f"{'_'.join(map(str, shape))}.parquet")
    return ["data=table", f"data.path={path}", "policy=constant"]


def reader_rows():
    log, path = envs.collect(envs.Process1d(), episodes=20_000, steps=99), FOLDER / "long.csv"
    log.to_frame().join(Sigmoid().probabilities(log).add_prefix("prob_")).to_csv(path, index=False)

    def read() -> None:
        log = poml.read_table(path)
        target_matrices({"target": poml.policies.Probabilities()}, log, np.ones(len(log), bool), 0, None)
        Transitions.of(Design.of(log)).layout.matrices(log)

    ours, theirs = (min(seconds(work) for _ in range(2)) for work in (read, lambda: pd.read_csv(path)))
    yield "2,000,000 CSV rows to transitions", f"{ours:.1f} s, {ours / theirs:.1f} times pandas' {theirs:.1f} s"


def cartpole_rows():
    baseline, found = step_rows()
    yield from found
    for solver in ("neural", "linear"):
        (small, low), (large, high) = (
            train(*POLE, f"solver={solver}", f"env.transitions={n}") for n in (200_000, 2_000_000)
        )
        yield f"{solver}, 200,000", f"{small['fit']:.1f} s, {baseline / small['fit']:.0f}x, {low:.0f} MB"
        yield (
            f"{solver}, 2,000,000",
            f"{large['fit']:.1f} s, {large['fit'] / small['fit']:.1f} times that, {high:.0f} MB",
        )


def label_rows():
    jobs = table(30_000, 4, 2, 6), table(30_000, 4, 80, 600)
    for solver in ("neural", "linear"):
        (few, _), (many, peak) = (train(*job, f"solver={solver}") for job in jobs)
        ratio = f"{many['fit'] / few['fit']:.1f} times 2 actions and 6 sites"
        yield f"{solver}, 80 actions and 600 sites", f"{many['fit']:.1f} s, {ratio}, {peak:.0f} MB"


def size_rows():
    taxi = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    jobs = {
        "200,000 rows, 50 columns, 10 actions": lambda: table(202_000, 50, 10, 0, 101),
        "Taxi": lambda: ["env=gymnasium", f"env.id={taxi}", "env.rollouts=20"],
        "30,000 rows, 2,000 columns": lambda: table(30_000, 2000, 2),
        "scans": lambda: ["env=scans", "env.rollouts=100"],
    }
    for name, job in jobs.items():
        ours, peak = train(*job())
        yield name, f"{ours['fit']:.1f} s, {peak:.0f} MB"


def other_rows():
    for solver in (["solver=linear"], ["solver=neural", "folds=2", "trainer.steps=15", "trainer.warm_up=50"]):
        short, long = (train(*solver, "data.burn_in=1", f"horizon={horizon}")[0]["fit"] for horizon in (5, 50))
        yield f"horizon 5 and 50, {' '.join(solver)}", f"{short:.1f} s and {long:.1f} s"
    sweep = ["-m", "poml", "train", "-m", "solver=linear", "seed=range(8)", "cache_dir=null"]
    basic, joblib = (command(*sweep, f"hydra/launcher={name}")[0] for name in ("basic", "joblib"))
    yield f"8 jobs on {os.cpu_count()} cores", f"{basic:.0f} s in sequence, {joblib:.0f} s with joblib"
    yield "`poml train`, start to end", "{:.0f} s, {:.0f} MB".format(*command("-m", "poml", "train"))


PARTS = {
    "cartpole": cartpole_rows,
    "reader": reader_rows,
    "labels": label_rows,
    "sizes": size_rows,
    "other": other_rows,
}

if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    arguments.add_argument("--quick", action="store_true", help="only CartPole and the reader")
    given = arguments.parse_args()
    parts = ["cartpole", "reader"] if given.quick else given.parts
    print_table(["Measure", "Result"], (row for part in parts for row in PARTS[part]()))
