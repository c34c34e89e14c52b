"""The time of one step of the paper's recipe, in plain torch and in poml. Run it on an otherwise idle machine."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import torch

import poml
from poml import envs
from poml.envs.pole import Q_NETWORKS
from poml.policies import Function, load_q_network
from poml.runs.speed import prepare_process
from poml.sampling import Batch, Sampler
from poml.solvers.sides import SIDES
from poml.solvers.workers import Workers
from scripts.studies.common import print_table
from scripts.studies.plain_recipe import RECIPE, Trainee, twins

ROUNDS, STEPS = 6, 40  # the contenders take turns, as a shared machine's speed drifts
Step = Callable[[], None]


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def stepper(problem: Batch, trainee: Trainee) -> Step:
    trainer, generator = RECIPE.trainer, torch.Generator().manual_seed(0)
    pairs = iter(Sampler(problem, trainer.steps, trainer.batch_size, trainer.start_batch_size, generator))
    optimizer = torch.optim.Adam(trainee.module.parameters(), 5e-3, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        trainee.loss(next(pairs)).backward()
        optimizer.step()

    return step


@cache
def recipe_steps(plain: bool) -> list[Step]:
    log = envs.collect(envs.cartpole(noise=0.1), transitions=200_000)
    policy = Function(load_q_network(Q_NETWORKS, "noise"), temperature=7)
    problem = Batch.from_log(log, policy, proxy=poml.Proxy(fields=("observation",)))
    return [stepper(problem, twins(problem, side)[plain]) for side in SIDES]


def plain_round() -> float:
    """Runs in a process of its own, with none of poml's process-wide switches."""
    torch.set_num_threads(2)
    return sum(seconds(step, STEPS) for step in recipe_steps(plain=True))


def our_round() -> float:
    steps = recipe_steps(plain=False)
    return seconds(lambda: Workers(2).map(lambda step: seconds(step, STEPS), steps)) / STEPS


def step_rows() -> tuple[float, list[tuple[str, str]]]:
    """The seconds of a whole plain run, and the table."""
    prepare_process(1)
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        times = torch.tensor([[other.submit(plain_round).result(), our_round()] for _ in range(ROUNDS)])
    (plain, ours), ratios = times.mean(0).tolist(), times[:, 0] / times[:, 1]
    run, spread = plain * RECIPE.trainer.steps, f"rounds from {ratios.min():.1f}x to {ratios.max():.1f}x"
    return run, [
        ("plain step, 2 cores", f"{plain * 1e3:.1f} ms, so {run:.0f} s a run"),
        ("poml's step of the same recipe", f"{ours * 1e3:.1f} ms, {plain / ours:.1f}x; {spread}"),
    ]


if __name__ == "__main__":
    print_table(["Measure", "Result"], step_rows()[1])
