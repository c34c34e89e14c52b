"""A researcher's tools: the baselines, the bootstrap, and a GRU over the past."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd
import torch

import poml
from poml import envs
from poml.estimation.inference.estimates import Estimate
from poml.policies import Sigmoid
from scripts.studies import common
from scripts.studies.common import Row, covers, kept, paired_difference, significant
from scripts.studies.zoo import FAMILIES, evaluated

ESTIMATORS = {"po_dr": "PO-DR", "two_stage": "`two_stage`", "history_dr": "`history_dr`", "dr": "naive DR"}
LAGS = 8
PROXIES = {
    "the default: one step and a moving average": (None, None),
    f"{LAGS} steps, MLP": (LAGS, None),
    f"{LAGS} steps, residual MLP": (LAGS, poml.ResidualMLP()),
    f"{LAGS} steps, GRU": (LAGS, poml.GRU()),
}
PROCESS, TARGET, GAMMA = envs.Process1d(), Sigmoid(1), 0.8
REFITS = 12


class Lines(poml.Solver):
    """A user's quick solver: the closed form on linear features, whose prior poml then knows nothing of."""

    def fit(self, train: poml.sampling.Batch) -> tuple[torch.nn.Module, torch.nn.Module]:
        return tuple(poml.LinearSolver(features="linear").fit(train))


SOLVERS = {
    "`paper`, with 150 steps and a width of 32": poml.PaperSolver(
        network=poml.MLP(32, 2, "relu"), trainer=poml.Trainer(steps=150, batch_size=128, eval_every=15, average_last=3)
    ),
    "a user's, with linear bridges": Lines(),
}


def judged(estimate: Estimate, truth: float, unit: float = 1.0) -> dict:
    error, width = (estimate.value - truth) / unit, np.ptp(estimate.ci) / 2 / unit
    return {"error": error, "width": width, "covered": covers(estimate.ci, truth)}


def cells(runs: pd.DataFrame) -> Row:
    return [f"{runs['error'].abs().mean():.3f}", significant(runs["width"].median()), runs["covered"].sum()]


@kept
def with_baselines(problem: str, number: int) -> dict:
    result, truth, unit = evaluated(problem, number, solver="deep_features", baselines=True)
    return {name: judged(result.estimates[name], truth, unit) for name in ESTIMATORS}


def baseline_rows(numbers: range) -> Iterator[Row]:
    for problem in FAMILIES:
        fits = [with_baselines(problem, number) for number in numbers]
        for at, (name, title) in enumerate(ESTIMATORS.items()):
            yield ["" if at else f"`{problem}`", title, len(fits), *cells(pd.DataFrame(fit[name] for fit in fits))]


@kept
def with_proxy(name: str, seed: int) -> dict:
    lags, network = PROXIES[name]
    solver = poml.DeepFeatureSolver(weight_network=network)
    result, truth, _ = evaluated("slow_state", seed, solver=solver, proxy=poml.Proxy(lags))
    return judged(result.estimates["po_dr"], truth)


def history_rows(seeds: range) -> Iterator[Row]:
    fits = {name: pd.DataFrame(with_proxy(name, seed) for seed in seeds) for name in PROXIES}
    reference = fits[f"{LAGS} steps, MLP"]
    for name, runs in fits.items():
        difference = "" if runs is reference else paired_difference(runs["error"].abs(), reference["error"].abs(), 2)
        yield [name, len(runs), *cells(runs), difference]


@cache
def process_value() -> float:
    return envs.true_value(PROCESS, TARGET, gamma=GAMMA).value


@kept
def with_refits(name: str, seed: int, refits: int) -> dict:
    log = envs.collect(PROCESS, episodes=60, steps=10, seed=seed)
    options = {"gamma": GAMMA, "folds": 2, "baselines": False, "workers": 1, "seed": seed}
    result = poml.evaluate(log, TARGET, solver=SOLVERS[name], bootstrap=refits, **options)
    return judged(result.estimates["po_dr"], process_value())


def bootstrap_rows(seeds: range) -> Iterator[Row]:
    for name in SOLVERS:
        for refits in (0, REFITS):
            runs = pd.DataFrame(with_refits(name, seed, refits) for seed in seeds)
            yield ["" if refits else name, refits, len(runs), *cells(runs)]


if __name__ == "__main__":
    studies = {
        "baselines": (["Family", "Estimator", "Logs", "Error", "Width", "Covered"], baseline_rows, 20),
        "history": (["Proxy", "Logs", "Error", "Width", "Covered", "Error less the MLP's"], history_rows, 16),
        "bootstrap": (["Solver", "Refits", "Logs", "Error", "Width", "Covered"], bootstrap_rows, 30),
    }
    options = common.parser(__doc__, runs=0)
    options.add_argument("study", choices=list(studies))
    arguments = common.parse(options)
    header, rows, runs = studies[arguments.study]
    arguments.runs = arguments.runs or runs
    common.show_tables(arguments, **{arguments.study: (header, rows(common.seeds(arguments)))})
