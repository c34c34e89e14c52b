"""The default job's curves, beside those of a learning rate that is too high and of too few steps: OUT.png."""

import sys

from matplotlib.figure import Figure

import poml
from poml import envs
from poml.io.plots import add_legend, plain_text, style
from poml.policies import Sigmoid
from poml.runs.speed import prepare_process
from scripts.studies.common import print_table

RUNS = {"the default": {}, "trainer.lr=0.1": {"lr": 0.1}, "trainer.steps=8": {"steps": 8}}


def main(path: str) -> None:
    prepare_process(1)
    log = envs.collect(envs.Process1d(), episodes=2000, steps=100, seed=1000)
    truth, rows = envs.true_value(envs.Process1d(), Sigmoid()).value, []
    with plain_text():
        figure = Figure(figsize=(11, 5.4), layout="constrained")
        panels = figure.subplots(2, len(RUNS), sharey="row", sharex=True)
        for (name, trainer), (top, bottom) in zip(RUNS.items(), panels.T, strict=True):
            solver = poml.NeuralSolver(trainer=poml.Trainer(**trainer))
            result = poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, seed=1000)
            curves, codes = result[None].curves, ", ".join(warning.code for warning in result.warnings)
            for estimator, line in curves["estimates"].items():
                axes = bottom if estimator == "po_mwl" else top
                axes.plot(curves["steps"], line, marker=".", markersize=4, **style(estimator))
            for axes in (top, bottom):
                axes.axhline(truth, color="black", linewidth=1, label="true value")
            top.set(title=f"{name}: {codes or 'no warning'}", ylim=(10, 16))
            bottom.set(xlabel="training step", ylim=(0, 50))
            rows.append([name, *(f"{each.value:.2f}" for each in result.estimates.values()), codes])
        add_legend(figure)
        figure.savefig(path, dpi=110)
    print_table(["Run", "PO-DR", "PO-MQL", "PO-MWL", "Warnings"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
