"""The default job's curves, and those of a learning rate that is too high and of too few steps."""

import argparse
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import poml
from poml import envs
from poml.io.plots import add_legend, plain_text, style
from poml.policies import Sigmoid
from scripts.studies.common import Case, Row, image_path, kept, parse, parser, show_tables

CASE = Case(envs.Process1d(), {"target": Sigmoid()}, episodes=2000)
DEFAULT = "the default"
TRAINERS = {DEFAULT: {}, "trainer.lr=0.05 trainer.steps=32": {"lr": 0.05, "steps": 32}, "trainer.steps=4": {"steps": 4}}
JOB_SEED = 0  # that of `poml train`, so that the pictures show what a first run shows
ESTIMATORS = ("po_dr", "po_mql", "po_mwl")
HEADER = ["Run", "Seed", "Truth", "PO-DR", "PO-MQL", "PO-MWL", "Naive DR", "Warnings"]


@kept
def fit(trainer: dict, seed: int) -> dict:
    solver = poml.NeuralSolver(trainer=poml.Trainer(**trainer))
    result = CASE.run(seed, solver=solver, baselines=not trainer)
    curves = result["target"].curves
    return {
        "truth": CASE.truths["target"],
        "steps": curves["steps"],
        "curves": curves["estimates"],
        "values": {name: estimate.value for name, estimate in result.estimates.items()},
        "warnings": [warning.code for warning in result.warnings],
    }


def draw_curves(axes: Axes, run: dict, estimators: list[str], **line_style: object) -> None:
    for estimator in estimators:
        axes.plot(run["steps"], run["curves"][estimator], **style(estimator), **line_style)
    axes.axhline(run["truth"], color="black", linewidth=1, label="true value")


def default_figure(run: dict) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots()
    draw_curves(axes, run, list(ESTIMATORS), linewidth=2)
    naive = run["values"]["dr"]
    axes.axhline(naive, color="grey", linestyle="--", label="naive estimate")
    # PO-MWL starts far above the rest. The axis is scaled to the naive estimate's bias instead.
    margin = 1.5 * abs(naive - run["truth"])
    axes.set(xlabel="training step", ylabel="estimated value")
    axes.set(xlim=(0, run["steps"][-1]), ylim=(run["truth"] - margin, run["truth"] + margin))
    axes.legend(loc="lower right", ncols=2, frameon=False)
    return figure


def faults_figure(runs: dict[str, dict]) -> Figure:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    panels = figure.subplots(2, len(runs), sharey="row", sharex=True)
    for (name, run), (top, bottom) in zip(runs.items(), panels.T, strict=True):
        draw_curves(top, run, ["po_dr", "po_mql"], marker=".", markersize=4)
        draw_curves(bottom, run, ["po_mwl"], marker=".", markersize=4)
        warnings = ", ".join(run["warnings"]) or "no warning"
        top.set(title=f"{name}: {warnings}", ylim=(10, 16))
        bottom.set(xlabel="training step", ylim=(0, 50))
    add_legend(figure)
    return figure


def run_row(name: str, seed: int) -> Row:
    run = fit(TRAINERS[name], seed)
    return [
        name if name == DEFAULT else f"`{name}`",
        seed,
        f"{run['truth']:.2f}",
        *(f"{run['values'][estimator]:.2f}" for estimator in ESTIMATORS),
        f"{run['values']['dr']:.2f}" if name == DEFAULT else "",
        ", ".join(f"`{code}`" for code in run["warnings"]) or "none",
    ]


def rows(arguments: argparse.Namespace) -> Iterator[Row]:
    """Yields a row for each run in the pictures and one for the default on a new log, and then draws."""
    for name in TRAINERS:
        yield run_row(name, JOB_SEED)
    yield run_row(DEFAULT, arguments.first_seed)
    runs = {name: fit(trainer, JOB_SEED) for name, trainer in TRAINERS.items()}
    with plain_text():
        default_figure(runs[DEFAULT]).savefig(image_path(arguments, "training.png"), dpi=130)
        faults_figure(runs).savefig(image_path(arguments, "training_faults.png"), dpi=110)


def main() -> None:
    arguments = parse(parser(__doc__, runs=None))
    show_tables(arguments, training=(HEADER, rows(arguments)))


if __name__ == "__main__":
    main()
