"""Speed and memory, beside the paper's recipe in plain torch. Leave the machine idle.

A shared machine's speed drifts, so the contenders take turns, and each time is the median of its rounds.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import gymnasium
import torch

import poml
from poml import envs
from poml.envs.pole import Q_NETWORKS
from poml.policies import Function, load_q_network
from poml.sampling import Batch, Sampler
from poml.solvers.sides import SIDES
from scripts.studies.common import ROOT, Row, parse, parser, show_tables
from tests.helpers import shaped_log
from tests.plain_recipe import RECIPE, twins

ROUNDS = 3
TIMED_STEPS = 80  # of the paper's recipe, in each round
CARTPOLE = ("env=cartpole_noise", "env.rollouts=100")
PAPERS_PROXY = poml.Proxy(lags=1, fields=("observation",))
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
# A process inherits its parent's peak memory, so a small parent starts each job.
PARENT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Timing:
    fit: float  # seconds from the log in memory to the estimates
    process: float  # seconds of the whole process
    gigabytes: float  # its peak memory

    @classmethod
    def median_of(cls, rounds: "list[Timing]") -> "Timing":
        fit = median(timing.fit for timing in rounds)
        process = median(timing.process for timing in rounds)
        return cls(fit, process, max(timing.gigabytes for timing in rounds))


def train(*settings: str) -> Timing:
    """Times `poml train` in a process of its own."""
    run = Path(tempfile.mkdtemp(dir=FOLDER))
    job = [sys.executable, "-m", "poml", "train", *settings, "cache_dir=null", f"hydra.run.dir={run}"]
    began = time.perf_counter()
    kibibytes = subprocess.check_output(
        [sys.executable, "-c", PARENT, *job], cwd=FOLDER, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    process = time.perf_counter() - began
    fit = json.loads((run / "result.json").read_text())["seconds"]["fit"]
    return Timing(fit, process, int(kibibytes) * 1024 / 1e9)


@cache
def repeated(*settings: str) -> Timing:
    return Timing.median_of([train(*settings) for _ in range(ROUNDS)])


def on_cartpole(solver: str) -> Timing:
    return repeated(*CARTPOLE, f"solver={solver}", "baselines=false")


# The paper's recipe, step for step


@cache
def cartpole() -> tuple[poml.Episodes, Function]:
    log = envs.collect(envs.cartpole(noise=0.1), transitions=200_000)
    return log, Function(load_q_network(Q_NETWORKS, "noise"), temperature=7)


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def plain_step() -> float:
    """Seconds of one step of both bridges in plain torch, on two threads."""
    torch.set_num_threads(2)
    problem = Batch.from_log(*cartpole(), proxy=PAPERS_PROXY)
    seconds = 0.0
    for side in SIDES:
        _, plain = twins(problem, side)
        optimizer = torch.optim.Adam(plain.module.parameters(), 5e-3, fused=True)
        began = time.perf_counter()
        for pair in Sampler(problem, TIMED_STEPS, RECIPE.trainer.batch_size, RECIPE.trainer.start_batch_size):
            optimizer.zero_grad()
            plain.loss(pair).backward()
            optimizer.step()
        seconds += time.perf_counter() - began
    return seconds / TIMED_STEPS


def poml_step(folds: int, threads: int) -> float:
    """Seconds of one step of one fold under `solver=paper`: the time that further steps add to a whole fit."""

    def fit(steps: int) -> None:
        solver = poml.PaperSolver(trainer=poml.Trainer(steps=steps, eval_every=steps, average_last=1))
        poml.evaluate(*cartpole(), solver=solver, proxy=PAPERS_PROXY, folds=folds, baselines=False)

    torch.set_num_threads(threads)
    steps = 6 * TIMED_STEPS // folds
    return (seconds_of(lambda: fit(steps + 1)) - seconds_of(lambda: fit(1))) / (steps * folds)


def cartpole_rows() -> Iterator[Row]:
    cartpole()
    poml.PaperSolver()  # loads the libraries before any timing
    # The plain recipe has a process of its own, with none of poml's process-wide switches.
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        rounds = [(other.submit(plain_step).result(), poml_step(3, 1), poml_step(1, 2)) for _ in range(ROUNDS)]
    plain, three_folds, one_fold = (median(times) * RECIPE.trainer.steps for times in zip(*rounds, strict=True))

    yield ["the paper's recipe in plain torch", f"{plain:.0f} s", "1"]
    yield ["`solver=paper`, for each of 3 folds", f"{three_folds:.0f} s", f"{plain / three_folds:.1f}"]
    yield ["`solver=paper folds=1 threads=2`", f"{one_fold:.0f} s", f"{plain / one_fold:.1f}"]
    for solver in ("neural", "deep_features", "linear"):
        timing = on_cartpole(solver)
        yield [f"`solver={solver}`", f"{timing.fit:.1f} s", f"{plain / timing.fit:.0f}", f"{timing.gigabytes:.2f} GB"]


def job_rows() -> Iterator[Row]:
    for settings in ([], ["solver=deep_features"]):
        timing = repeated(*settings)
        yield [f"`{' '.join(['poml train', *settings])}`", f"{timing.process:.0f} s", f"{timing.gigabytes:.2f} GB"]


# Larger logs


def table_settings(name: str, **shape: int) -> list[str]:
    path = FOLDER / f"{name}.parquet"
    shaped_log(**shape).to_parquet(path)
    return ["data=table", f"data.path={path}", "policy=constant"]


def size_rows() -> Iterator[Row]:
    for solver in ("neural", "linear"):
        small = on_cartpole(solver)
        large = train(*CARTPOLE, "env.transitions=2000000", f"solver={solver}", "baselines=false")
        seconds = f"{large.fit:.0f} s, {large.fit / small.fit:.0f} times that of 200,000"
        yield ["CartPole, 2,000,000 transitions", solver, seconds, f"{large.gigabytes:.2f} GB"]

    taxi = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    jobs = {
        "200,000 rows, 50 columns, 10 actions": table_settings("long", rows=202_000, columns=50, actions=10, steps=101),
        "Taxi, 200,000 rows": ["env=gymnasium", f"env.id={taxi}", "env.rollouts=20"],
        "30,000 rows, 2,000 columns": table_settings("wide", rows=30_000, columns=2000, actions=2),
    }
    for name, settings in jobs.items():
        timing = train(*settings, "baselines=false")
        yield [name, "neural", f"{timing.fit:.0f} s", f"{timing.gigabytes:.2f} GB"]


def main() -> None:
    header = ["CartPole, 200,000 transitions", "Time", "Times as fast as plain torch", "Peak memory"]
    show_tables(
        parse(parser(__doc__, None)),
        speed_cartpole=(header, cartpole_rows()),
        speed_job=(["The whole process", "Time", "Peak memory"], job_rows()),
        speed_sizes=(["Log", "Solver", "Time", "Peak memory"], size_rows()),
    )


if __name__ == "__main__":
    main()
