"""What the studies share: the benchmarks, report seeds, and printing a table."""

import argparse
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import poml
from poml import envs
from poml.policies import Constant, Lookup, Policy, Sigmoid
from poml.runs.speed import prepare_process

ROOT = Path(__file__).parents[2]
NOISY_TARGETS = {"".join(map(str, table)): Lookup(table) for table in ([0, 0, 1], [1, 1, 0], [0, 1, 0])}


@dataclass(frozen=True)
class Case:
    simulator: envs.Simulator
    policies: dict[str, Policy]
    episodes: int = 1000
    steps: int = 100
    task: dict[str, Any] = field(default_factory=dict)  # gamma, horizon, burn_in
    proxy: poml.Proxy = field(default_factory=poml.Proxy)
    rollouts: int = 20_000

    @cached_property
    def truths(self) -> dict[str, float]:
        return {
            name: envs.true_value(self.simulator, policy, **self.task, rollouts=self.rollouts).value
            for name, policy in self.policies.items()
        }

    def log(self, seed: int) -> poml.Episodes:
        burn_in = self.task.get("burn_in", 0)
        return envs.collect(self.simulator, episodes=self.episodes, steps=self.steps, burn_in=burn_in, seed=seed)

    def run(self, seed: int, **options: Any) -> poml.Result:
        options = {"baselines": False, "solver": "linear", "proxy": self.proxy, **self.task, **options}
        return poml.evaluate(self.log(seed), self.policies, seed=seed, **options)


CASES = {
    "binary": Case(envs.binary(0.25), {"uniform": Constant()}),
    "noisy_obs": Case(envs.noisy_obs(), NOISY_TARGETS),
    "process1d": Case(envs.Process1d(), {"w=-3": Sigmoid(-3), "w=1": Sigmoid(1)}),
    "process1d_default": Case(envs.Process1d(), {"w=1": Sigmoid(1)}),
    "noisy_obs_horizon3": Case(envs.noisy_obs(), NOISY_TARGETS, 10_000, 3, {"gamma": 1, "horizon": 3, "burn_in": 1}),
    "observation_only": Case(envs.noisy_obs(), NOISY_TARGETS, proxy=poml.Proxy(fields=("observation",))),
    "fresh_state": Case(envs.Process1d(persistence=0, push=0, version="as_printed"), {"w=1": Sigmoid(1)}),
    "as_printed": Case(envs.Process1d(version="as_printed"), {"w=-3": Sigmoid(-3, bias=-1)}, 2000),
}


def parser(description: str | None, runs: int) -> argparse.ArgumentParser:
    prepare_process(1)
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--runs", type=int, default=runs, help="data sets")
    arguments.add_argument("--first-seed", type=int, default=1000)
    return arguments


def seeds(arguments: argparse.Namespace) -> range:
    return range(arguments.first_seed, arguments.first_seed + arguments.runs)


def unpack_release(folder: Path, commit: str) -> Path:
    """A release's source, from git's history."""
    (source := folder / commit).mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "poml", "configs"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
        sys.stdout.flush()
