"""The time of one training step of both bridges, plain and poml's. Run it on an otherwise idle machine."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import chain, count
from multiprocessing import get_context

import torch
from torch.utils.flop_counter import FlopCounterMode

import poml
from poml import envs
from poml.bridges.problem import Problem
from poml.bridges.products import product
from poml.data.transitions import build_transitions
from poml.envs.pole import Q_NETWORKS
from poml.estimation.stages import Study
from poml.policies import Function, load_q_network
from poml.runs.speed import prepare_process
from poml.solvers.base import SIDES
from poml.solvers.monitor import Context
from poml.solvers.trainer import Adam, Trainer, pairs
from poml.solvers.workers import Workers
from scripts.studies.common import print_table
from scripts.studies.plain_recipe import RECIPE, Trainee, twins

ROUNDS, STEPS = 10, 50  # the contenders take turns, as a shared machine's speed drifts
Step = Callable[[], None]


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


@cache
def cartpole_problem(proxy: poml.Proxy) -> Problem:
    log = envs.collect(envs.cartpole(noise=0.1), transitions=200_000)
    pi = Function(load_q_network(Q_NETWORKS, "noise"), temperature=7).probabilities(log).to_numpy()
    return Study.of(build_transitions(log, proxy), pi, 0.95, 1.0, torch.device("cpu")).whole


def stepper(problem: Problem, trainee: Trainee, trainer: Trainer, plain: bool = False) -> Step:
    sizes, generator = (trainer.batch_size, trainer.start_batch_size), torch.Generator().manual_seed(0)
    batches = chain.from_iterable(pairs(problem, STEPS, *sizes, generator) for _ in count())
    if not plain:
        fused = Adam(trainee.module)
        return lambda: fused.step(trainee.loss(next(batches)), trainer.lr)
    optimiser = torch.optim.Adam(trainee.module.parameters(), trainer.lr)

    def step() -> None:
        optimiser.zero_grad()
        trainee.loss(next(batches)).backward()
        optimiser.step()

    return step


@cache
def recipe_steps(plain: bool) -> list[Step]:
    problem = cartpole_problem(poml.Proxy(fields=("observation",)))
    return [stepper(problem, twins(problem, side)[plain], RECIPE.trainer, plain) for side in SIDES]


def default_steps() -> Iterator[Step]:
    problem, solver, context = cartpole_problem(poml.Proxy()), poml.NeuralSolver(), Context()
    spaces = solver.spaces(problem, problem, context)
    for side in SIDES:
        bridge = solver.new_bridge(side, problem, spaces, context)
        loss = solver.loss(side, problem, spaces.tests[side], context)
        yield stepper(problem, Trainee(bridge, partial(loss, bridge)), solver.trainer)


def plain_round() -> float:
    """Runs in a process of its own, with none of poml's process-wide switches."""
    torch.set_num_threads(2)
    return sum(seconds(step, STEPS) for step in recipe_steps(plain=True))


def our_round(steps: list[Step], workers: int) -> float:
    return seconds(lambda: Workers(workers).map(lambda step: seconds(step, STEPS), steps)) / STEPS


def where_time_goes(steps: list[Step], each: float, rate: float) -> str:
    one_dnn = {torch.ops.mkldnn._linear_pointwise: lambda x, weight, *_, **__: 2 * x.numel() * weight[0]}
    with FlopCounterMode(display=False, custom_mapping=one_dnn) as counter:
        for step in steps:
            step()
    with torch.profiler.profile() as profile:
        for step in steps * STEPS:
            step()
    times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    products = sum(spent for key, spent in times.items() if key.rstrip("_").endswith(("mm", "mv", "linear_pointwise")))
    flops = counter.get_total_flops()
    return (
        f"{flops / 1e9:.2f} GFLOP, {flops / each / rate:.0%} of a core's product rate; "
        f"products take {products / sum(times.values()):.0%} of operator time"
    )


def step_rows() -> tuple[float, list[tuple[str, str]]]:
    """The seconds of a whole plain run, and the table."""
    prepare_process(1)
    ours, default, square = recipe_steps(plain=False), list(default_steps()), torch.randn(1024, 1024)
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        contenders = (
            lambda: other.submit(plain_round).result(),
            lambda: our_round(ours, 2),
            lambda: our_round(ours, 1),
            lambda: our_round(default, 1),
            lambda: seconds(lambda: square @ square, 5),
            lambda: seconds(lambda: product(square, square), 5),
        )
        times = torch.tensor([[contender() for contender in contenders] for _ in range(ROUNDS)])
    plain, both, alone, usual, *squarings = times.mean(0).tolist()
    stock, rate = (2 * 1024**3 / each for each in squarings)
    ratios, run = times[:, 0] / times[:, 1], plain * RECIPE.trainer.steps
    spread = f"rounds from {ratios.min():.1f}x to {ratios.max():.1f}x"
    return run, [
        ("float32 product, 1 core", f"{rate / 1e9:.0f} GFLOP/s; {stock / 1e9:.0f} by `@`"),
        ("plain step, 2 cores", f"{plain * 1e3:.1f} ms, so {run:.0f} s a run"),
        ("exact-kernel step, 2 cores", f"{both * 1e3:.1f} ms, {plain / both:.1f}x; {spread}"),
        ("exact-kernel step, 1 core", f"{alone * 1e3:.1f} ms; {where_time_goes(ours, alone, rate)}"),
        ("default step, 1 core", f"{usual * 1e3:.1f} ms; {where_time_goes(default, usual, rate)}"),
    ]


if __name__ == "__main__":
    print_table(["Measure", "Result"], step_rows()[1])
