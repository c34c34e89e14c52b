"""The default solver on the eight cells of the paper's CartPole figure, with its authors' Q-networks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import poml
from poml.cli.true_values import TrueValues
from scripts.studies.common import Row, covers, kept, paper_networks, parse, parser, seeds, show_tables
from scripts.studies.zoo import inputs_from

# The log relative MSE of PO-DR by the target's temperature, as read off the paper's figure.
PAPER = {
    "cartpole_noise": {3: -6.9, 4: -6.3, 5: -5.7, 6: -5.5},
    "cartpole_mask": {3: -7.3, 4: -6.2, 5: -7.3, 6: -6.1},
}
TITLES = {"cartpole_noise": "noisy", "cartpole_mask": "masked"}
HEADER = ["Observation", "Temperature", "Logs", "Bias", "Width", "Covered", "Warned", "Log relative MSE", "The paper's"]


@kept
def fit(env: str, temperature: int, seed: int) -> dict:
    """PO-DR's error and half-width on one log, as shares of the true value."""
    settings = [f"env={env}", f"env.weights={paper_networks()}", "env.temperature=5"]
    inputs = inputs_from([*settings, f"policy.temperature={temperature}", f"seed={seed}"])
    [(name, policy)] = inputs.policies.items()
    result = poml.evaluate(inputs.read()[0], policy, gamma=inputs.settings.gamma, baselines=False, workers=1)
    found, truth = result.estimates["po_dr"], TrueValues(inputs).of(name)["value"]
    return {
        "error": found.value / truth - 1,
        "half_width": (found.ci[1] - found.ci[0]) / 2 / truth,
        "covered": covers(found.ci, truth),
        "warned": bool(result.warnings),
    }


def rows(log_seeds: range) -> Iterator[Row]:
    ours, theirs = [], []
    for env, by_temperature in PAPER.items():
        for temperature, reported in by_temperature.items():
            runs = pd.DataFrame(fit(env, temperature, seed) for seed in log_seeds)
            ours.append(np.log(np.square(runs["error"]).mean()))
            theirs.append(reported)
            figures = [f"{runs['error'].mean():+.1%}", f"{runs['half_width'].median():.1%}"]
            counts = runs[["covered", "warned"]].sum()
            yield [TITLES[env], temperature, len(runs), *figures, *counts, f"{ours[-1]:.1f}", reported]
    yield ["**mean**", *[""] * 6, f"{np.mean(ours):.1f}", f"{np.mean(theirs):.1f}"]


def main() -> None:
    arguments = parse(parser(__doc__, 3))
    show_tables(arguments, cartpole_cells=(HEADER, rows(seeds(arguments))))


if __name__ == "__main__":
    main()
