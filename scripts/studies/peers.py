"""The default solver beside other authors' figures, on their own tasks."""

from collections.abc import Iterator
from functools import cache

import numpy as np

import poml
from poml import envs
from poml.policies import Constant
from scripts.studies import dose_curve, everyday
from scripts.studies.common import (
    Row,
    kept,
    parse,
    parser,
    published,
    read_table,
    rmse,
    seeds,
    show_tables,
    significant,
)
from scripts.studies.zoo import NEURAL, fits

HEADER = ["Task", "Measure", "Logs", "poml", "Theirs", "Their method"]
ZIVICH_LOGS = 200
WU = {2000: 0.027, 10_000: 0.007}  # by rows
MIAO = {
    "miao_1": ("1 step", 0.014),
    "miao_3": ("3 steps", 0.035),
    "miao_5": ("5 steps", 0.112),
    "miao_16": ("16 steps", 2.54),
    "miao_3_large": ("3 steps, 4,096 episodes", 0.003),
}
# By the noise of the costs and of the views: the best of the six methods of Kompa and others.
DEMAND = {
    (1, 1): (16.2, "NMMR-U"),
    (0.1, 0.1): (47.0, "NMMR-U"),
    (1, 16): (7.6, "PMMR"),
    (4, 1): (0.2, "NMMR-V"),
    (8, 1): (0.2, "NMMR-V"),
}


@cache
def true_curve(noise: tuple[float, float]) -> np.ndarray:
    simulator = envs.Demand(*noise)
    return np.array(
        [envs.true_value(simulator, Constant(price), rollouts=400_000).value for price in simulator.curve_doses]
    )


@kept
def demand_error(noise: tuple[float, float], seed: int) -> float:
    simulator = envs.Demand(*noise)
    result = poml.evaluate(envs.collect(simulator, episodes=5000, seed=seed), baselines=False, workers=1)
    return np.mean((result.dose_response(simulator.curve_doses)["value"] - true_curve(noise)) ** 2)


def cartpole_row() -> Row:
    """The mean of the published cells, as fitting them needs the authors' Q-networks."""
    header, *cells, _ = read_table("cartpole_cells")
    logs = sum(int(cell[header.index("Logs")]) for cell in cells)
    means = [published("cartpole_cells", column, "**mean**") for column in ("Log relative MSE", "The paper's")]
    return [f"the paper's CartPole, {len(cells)} cells", "log relative MSE", logs, *means, "PO-DR"]


def rows(log_seeds: range) -> Iterator[Row]:
    first, logs = log_seeds.start, len(log_seeds)
    errors = [everyday.fit("zivich", 500, seed)["error"] for seed in range(first, first + ZIVICH_LOGS)]
    yield ["Zivich, 500 rows", "RMSE", ZIVICH_LOGS, significant(rmse(errors)), 0.21, "proximal g-computation"]
    for size, theirs in WU.items():
        ours = np.mean([dose_curve.fit("neural", size, seed)["squared_error"] for seed in log_seeds])
        yield [f"Wu, {size:,} rows", "the curve's MSE", logs, significant(ours), theirs, "DRPCLNET"]
    for problem, (title, theirs) in MIAO.items():
        ours = fits(problem, log_seeds, NEURAL)["po_dr"].abs().mean()
        yield [f"Miao, {title}", "absolute error", logs, significant(ours), theirs, "ProxOPE"]
    for noise, theirs in DEMAND.items():
        ours = np.median([demand_error(noise, seed) for seed in log_seeds])
        yield [f"demand, noise {noise[0]} and {noise[1]}", "the curve's median MSE", logs, significant(ours), *theirs]
    yield cartpole_row()


if __name__ == "__main__":
    arguments = parse(parser(__doc__, 6))
    show_tables(arguments, peers=(HEADER, rows(seeds(arguments))))
