"""Speed and memory, as ratios to the paper's recipe written plainly. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import poml
from poml import envs
from poml.data.transitions import build_transitions
from poml.policies import Sigmoid
from poml.policies.base import target_matrices
from scripts.studies.common import print_table
from scripts.studies.steps import seconds, step_rows

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def command(*arguments: str) -> tuple[float, float]:
    """Wall seconds and peak megabytes of one process. A small parent starts it, as peaks are inherited."""
    watcher = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
    watcher += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", watcher, sys.executable, *arguments], cwd=FOLDER)
    return time.perf_counter() - began, int(peak) / 1024


def train(*flags: str) -> tuple[dict[str, float], float]:
    fixed = ["baselines=false", "hydra.run.dir=run", "overwrite=true", "cache_dir=null"]
    _, peak = command("-m", "poml", "train", *flags, *fixed)
    return json.loads((FOLDER / "run" / "result.json").read_text())["seconds"], peak


def wide_table() -> None:
    """50 observation columns and 10 actions. Only the size matters here."""
    rng, rows = np.random.default_rng(0), 202_000
    table = pd.DataFrame(rng.normal(size=(rows, 50))).add_prefix("obs_")
    table = table.assign(episode=np.arange(rows) // 101, step=np.arange(rows) % 101, terminated=0)
    table.assign(action=rng.integers(10, size=rows), reward=rng.normal(size=rows)).to_parquet(FOLDER / "wide.parquet")


def reader_row() -> tuple[str, str]:
    log, path = envs.collect(envs.Process1d(), episodes=20_000, steps=99), FOLDER / "long.csv"
    log.to_frame().join(Sigmoid().probabilities(log).add_prefix("prob_")).to_csv(path, index=False)

    def read() -> None:
        log = poml.read_table(path)
        target_matrices({"target": poml.policies.Probabilities()}, log, np.ones(len(log), bool), 0, None)
        build_transitions(log)

    ours, theirs = (min(seconds(work) for _ in range(2)) for work in (read, lambda: pd.read_csv(path)))
    return "2,000,000 CSV rows to transitions", f"{ours:.1f} s, {ours / theirs:.1f} times pandas' {theirs:.1f} s"


def rows(quick: bool):
    baseline, found = step_rows()
    yield from found
    yield reader_row()
    if quick:
        for solver in ("neural", "linear"):
            spent, peak = train("env=cartpole_noise", "env.rollouts=100", f"solver={solver}")
            yield f"{solver}, 200,000", f"{spent['fit']:.1f} s, {baseline / spent['fit']:.0f}x, {peak:.0f} MB"
        return
    _, start = command("-c", "import poml.cli.job")
    yield "memory at start-up", f"{start:.0f} MB"
    for solver in ("neural", "linear"):
        job = ["env=cartpole_noise", "env.rollouts=100", f"solver={solver}"]
        (small, low), (large, high) = (train(*job, f"env.transitions={n}") for n in (200_000, 2_000_000))
        yield (
            f"{solver}, 200,000",
            f"{small['fit']:.1f} s, {baseline / small['fit']:.0f}x, {low:.0f} MB; data {small['data']:.1f} s",
        )
        growth = (
            f"{large['fit'] / small['fit']:.1f} times the time, {(high - start) / (low - start):.1f} times the memory"
        )
        yield f"{solver}, 2,000,000", f"{large['fit']:.1f} s, {high:.0f} MB; {growth}"
    wide_table()
    for solver in ("neural", "linear"):
        spent, peak = train("data=table", "data.path=wide.parquet", "policy=constant", f"solver={solver}")
        yield f"{solver}, 50 columns, 10 actions", f"{spent['fit']:.1f} s, {peak:.0f} MB"
    for solver in (["solver=linear"], ["solver=neural", "folds=2", "trainer.steps=15", "trainer.warm_up=50"]):
        short, long = (train(*solver, "data.burn_in=1", f"horizon={horizon}")[0]["fit"] for horizon in (5, 50))
        yield f"horizon 5 and 50, {' '.join(solver)}", f"{short:.1f} s and {long:.1f} s"
    sweep = ["-m", "poml", "train", "-m", "solver=linear", "seed=range(8)", "cache_dir=null"]
    basic, joblib = (command(*sweep, f"hydra/launcher={name}")[0] for name in ("basic", "joblib"))
    yield (
        f"8 jobs on {os.cpu_count()} cores",
        f"{basic:.0f} s in sequence, {joblib:.0f} s with joblib: {basic / joblib:.2f}x",
    )
    yield "`poml train`, start to end", "{:.0f} s, {:.0f} MB".format(*command("-m", "poml", "train"))


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="only the reader and the default CartPole run")
    print_table(["Measure", "Result"], rows(arguments.parse_args().quick))
