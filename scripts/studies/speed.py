"""Speed and memory, as ratios to the paper's recipe written plainly. Run it on an otherwise idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.utils.flop_counter import FlopCounterMode

import poml
from poml import envs
from poml.data.transitions import build_transitions
from poml.envs.pole import Q_NETWORKS
from poml.estimation.stages import Study
from poml.policies import Function, Sigmoid, load_q_network
from poml.policies.base import target_matrices
from poml.runs.speed import prepare_process
from poml.solvers.monitor import Context
from poml.solvers.trainer import Adam
from scripts.studies import plain_recipe
from scripts.studies.common import print_table

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
RECIPE_STEPS, TIMED_STEPS = 10_000, 200


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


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


def stepper(problem, trainee: plain_recipe.Trainee, size: int, starts: int, fused: bool) -> Callable[[], None]:
    generator = torch.Generator().manual_seed(0)
    ours, plain = Adam(trainee.module), torch.optim.Adam(trainee.module.parameters(), 5e-3)
    pool = problem.draw(size * 100, starts * 100, generator).scaled(100)
    turns = iter(range(10**9))

    def step() -> None:
        picks = (next(turns) % 100 for _ in range(2))
        loss = trainee.loss(
            *(pool.batch(slice(i * size, (i + 1) * size), slice(i * starts, (i + 1) * starts)) for i in picks)
        )
        if fused:
            ours.step(loss, 5e-3)
        else:
            plain.zero_grad()
            loss.backward()
            plain.step()

    return step


def cartpole_problem(proxy: poml.Proxy):
    log = envs.collect(envs.cartpole(noise=0.1), transitions=200_000)
    pi = Function(load_q_network(Q_NETWORKS, "noise"), temperature=7).probabilities(log).to_numpy()
    return Study.of(build_transitions(log, proxy), pi, 0.95, 1.0, torch.device("cpu")).whole


def share_of_peak(steps: list[Callable[[], None]], each: float, peak: float) -> str:
    with FlopCounterMode(display=False) as counter:
        for step in steps:
            step()
    with torch.profiler.profile() as profile:
        for step in steps * 10:
            step()
    times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    products = sum(spent for key, spent in times.items() if key.rstrip("_").endswith(("mm", "mv")))
    share = counter.get_total_flops() / each / peak
    return f"{share:.0%} of the peak; products take {products / sum(times.values()):.0%} of operator time"


def recipe_rows() -> tuple[float, list[tuple[str, str]]]:
    problem = cartpole_problem(poml.Proxy(fields=("observation",)))
    pairs = [plain_recipe.twins(problem, side) for side in ("value", "weight")]
    torch.set_num_threads(2)
    plain = sum(seconds(stepper(problem, pair[1], 500, 200, fused=False), TIMED_STEPS) for pair in pairs)
    rows = [("plain recipe, 2 threads", f"{plain * 1e3:.1f} ms a step, so {plain * RECIPE_STEPS:.0f} s a run")]
    for threads in (2, 1):
        prepare_process(threads)
        square = torch.randn(1024, 1024)
        peak = 2 * 1024**3 / min(seconds(lambda: square @ square, 10) for _ in range(3))  # noqa: B023
        steps = [stepper(problem, pair[0], 500, 200, fused=True) for pair in pairs]
        ours = sum(seconds(step, TIMED_STEPS) for step in steps)
        rows.append((f"float32 product, {threads} thread(s)", f"{peak / 1e9:.0f} GFLOP/s"))
        found = f"{ours * 1e3:.1f} ms, {plain / ours:.1f}x; {share_of_peak(steps, ours, peak)}"
        rows.append((f"exact-kernel step, {threads} thread(s)", found))
    problem, solver, context, steps = cartpole_problem(poml.Proxy()), poml.NeuralSolver(), Context(), []
    spaces = solver.spaces(problem, problem, context)
    for side in ("value", "weight"):
        bridge, loss = (
            solver.new_bridge(side, problem, spaces, context),
            solver.loss(side, problem, spaces.tests[side], context),
        )
        trainee = plain_recipe.Trainee(bridge, lambda *batches, bridge=bridge, loss=loss: loss(bridge, *batches))
        steps.append(stepper(problem, trainee, solver.trainer.batch_size, solver.trainer.start_batch_size, fused=True))
    each = sum(seconds(step, TIMED_STEPS) for step in steps)
    rows.append(("default step, 1 thread", f"{each * 1e3:.1f} ms; {share_of_peak(steps, each, peak)}"))
    return plain * RECIPE_STEPS, rows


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


def rows():
    baseline, found = recipe_rows()
    yield from found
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
    yield reader_row()
    sweep = ["-m", "poml", "train", "-m", "solver=linear", "seed=range(8)", "cache_dir=null"]
    basic, joblib = (command(*sweep, f"hydra/launcher={name}")[0] for name in ("basic", "joblib"))
    yield (
        f"8 jobs on {os.cpu_count()} cores",
        f"{basic:.0f} s in sequence, {joblib:.0f} s with joblib: {basic / joblib:.2f}x",
    )
    yield "`poml train`, start to end", "{:.0f} s, {:.0f} MB".format(*command("-m", "poml", "train"))


if __name__ == "__main__":
    print_table(["Measure", "Result"], rows())
