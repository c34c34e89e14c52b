"""`poml report` on several folders, and what it prints."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import poml
from poml.io.grid import Grid
from poml.runs.folder import Run
from poml.runs.report.metrics import METRICS, with_errors
from poml.runs.report.page import as_latex
from poml.runs.report.paired import comparisons, ranking_grids, verdicts
from poml.runs.report.tidy import _overrides

JOB = ["solver=linear", "env.episodes=40", "env.steps=6", "folds=2", "baselines=false"]


@pytest.mark.long
def test_a_run_and_two_sweeps_are_compared_on_the_same_axes(cli):
    for name, ridge in (("a/sweep", 0.1), ("b/sweep", 1)):
        assert cli("train", "-m", *JOB, f"solver.ridge={ridge}", "env.sigma=0.5,1", f"hydra.sweep.dir={name}")[0] == 0
    assert cli("train", *JOB, "hydra.run.dir=c/run")[0] == 0
    code, out, _ = cli("report", "a/sweep", "b/sweep", "c/run")
    assert (code, "differ in solver.ridge (0.1, 1, 0.1)" in " ".join(out.split())) == (0, True)
    table = pd.read_csv("a/sweep/comparison/report.csv").query("estimator == 'po_dr'")
    assert table[["source", "env.sigma"]].to_numpy().tolist() == [
        ["a/sweep", 0.5],
        ["a/sweep", 1],
        ["b/sweep", 0.5],
        ["b/sweep", 1],
        ["c/run", 1],
    ]
    assert table["value"].iloc[1] == table["value"].iloc[4] != table["value"].iloc[3]
    assert cli("report", "c/run", "a/sweep/0_sigma=0.5", "out=two")[0] == 0
    assert Path("two/relative_mse.png").is_file()
    assert "given twice" in cli("report", "c/run", "c/run")[2]
    assert "no run in" in cli("report", "c/run", "two")[2]


@pytest.mark.long
def test_a_large_sweep_prints_one_screen_and_names_its_jobs_briefly(cli):
    policies = "policies={a:{w:1},b:{w:2},c:{w:-1},d:{w:-2}}"
    sweep = ["seed=0,1", "solver.ridge=0.1,1", "kernel.bandwidth=0.5,1", policies, "hydra.sweep.dir=s"]
    assert cli("train", "-m", *JOB, *sweep)[0] == 0
    assert Path("s/7_ridge=1,bandwidth=1,seed=1/result.json").is_file()
    out = cli("report", "s")[1]
    assert len(out.splitlines()) <= 28
    shown = sum(" to " in line and line[0].isdigit() and "seed(s)" not in line for line in out.splitlines())
    assert f"{16 - shown} more, on the page" in out
    assert Path("s/report/report.html").read_text().count("<td>12.497</td>") == 4 + 4 * 3


def sweep_of(errors, widths, seeds=6, truth=10.0, truth_se=0.0):
    """PO-DR's rows for each `ridge`, with errors of those sizes. Each seed's sign and size is the same in all cells."""
    draws = np.random.default_rng(0).uniform(0.5, 1.5, seeds) * (-1) ** np.arange(seeds)
    cells = [
        pd.DataFrame({"ridge": ridge, "seed": range(seeds), "value": 10 + error * draws, "se": width / 4})
        for ridge, (error, width) in enumerate(zip(errors, widths, strict=True))
    ]
    runs = pd.concat(cells, ignore_index=True).assign(estimator="po_dr", warnings="", level=0.95)
    runs = runs.assign(ci_low=runs["value"] - 2 * runs["se"], ci_high=runs["value"] + 2 * runs["se"])
    return with_errors(runs.assign(truth=truth, truth_se=truth_se))


def verdict_on(runs, factors=("ridge",), known=True):
    return " ".join(verdicts(comparisons(runs, [*factors], known), [*factors], known))


def test_a_verdict_follows_the_paired_errors_and_widths():
    said = verdict_on(sweep_of([0.1, 0.4], [10, 100]))
    assert said.startswith("ridge mattered")
    assert ("RMSE is 4 times" in said, "10 times as wide" in said, "chance" in said) == (True, True, False)
    assert verdict_on(sweep_of([0.1, 0.1], [1, 3])).startswith("ridge mattered")
    assert "do not show whether" in verdict_on(sweep_of([0.1, 0.1], [1, 1]))
    one_seed = verdict_on(sweep_of([0.1, 0.4], [1, 1], seeds=1))
    assert ("do not show whether" in one_seed, "4 times as large, which may be chance" in one_seed) == (True, True)


def test_both_seeds_tell_pairs_apart():
    runs = sweep_of([0.1, 0.4], [1, 1], seeds=2).assign(seed=[1, 11] * 2, **{"data.seed": [11, 1] * 2})
    assert comparisons(runs, ["ridge"], known=True)[0].seeds == 2


def test_a_paired_interval_is_students():
    runs = sweep_of([0.1, 0.4], [1, 1])
    [found] = comparisons(runs, ["ridge"], known=True)
    first, second = (cell["gap"].abs().to_numpy() for _, cell in runs.groupby("ridge"))
    assert found.error[1:] == pytest.approx(tuple(stats.ttest_rel(second, first).confidence_interval()))


def test_two_policies_that_move_apart_do_not_cancel():
    runs = sweep_of([0.1, 0.1], [1, 1], truth=np.nan)
    moved = [runs.assign(policy=name, value=runs["value"] + by * runs["ridge"]) for name, by in (("a", 3), ("b", -3))]
    assert "ridge mattered" in verdict_on(pd.concat(moved), ["ridge", "policy"], known=False)


def test_cells_that_differ_in_two_things_at_once_get_no_verdict():
    runs = sweep_of([0.1, 0.4], [1, 1])
    assert "No two cells differ in ridge alone" in verdict_on(runs.assign(mu=runs["ridge"]), ["ridge", "mu"])


def test_the_error_of_a_true_value_reaches_the_bands_and_the_coverage():
    exact, rough = (sweep_of([0.01], [0.2], truth=10.3, truth_se=se) for se in (0, 0.2))
    assert [METRICS["coverage"].of(runs)[0] for runs in (exact, rough)] == [0, 1]
    assert METRICS["bias"].of(exact)[2] < 0 < METRICS["bias"].of(rough)[2]
    assert METRICS["rmse"].of(rough)[0] == METRICS["rmse"].of(exact)[0] == pytest.approx(0.3, abs=0.01)
    assert METRICS["rmse"].of(rough)[2] > 0.45 > 0.32 > METRICS["rmse"].of(exact)[2]


def test_rank_correlation_and_regret():
    runs = pd.DataFrame({"truth": [1.0, 2.0, 5.0], "value": [0.0, 9.0, 3.0], "se": 1, "estimator": "po_dr", "run": ""})
    [grid] = ranking_grids(runs, [])
    assert grid.rows == [["PO-DR", "1", "0.5", "3"]]


def test_a_label_stays_text_in_latex():
    text = as_latex(Grid("", ["a_b", "c"], [["[50%]", r"\input{x} & <"]])).decode()
    assert r"{}[50\%] & \textbackslash input\{x\} \& \textless{}" in text


def test_one_figure_with_its_table_and_the_errors_of_a_bad_request(cli):
    sweep = ["env.episodes=20,40", "seed=0,1", "hydra.sweep.dir=s"]
    assert cli("train", "-m", *JOB[:1], *JOB[2:4], *sweep)[0] == 0
    assert cli("report", "s", "x=env.episodes", "metric=rmse", "estimators=[po_dr,two_stage]")[0] == 0
    assert {path.suffix for path in Path("s/report").glob("rmse_by_env_episodes.*")} == {".png", ".pdf", ".csv", ".tex"}
    results = [poml.Result.load(folder)[None] for folder in Path("s").glob("*episodes=40*")]
    errors = [each.estimates["two_stage"].value - each.truth["value"] for each in results]
    table = pd.read_csv("s/report/rmse_by_env_episodes.csv").set_index(["env.episodes", "estimator"])
    assert (len(table), table["rmse"][40, "two_stage"]) == (4, pytest.approx(np.sqrt(np.mean(np.square(errors)))))
    for words, valid in (
        (["x=episodes"], "choose one of env.episodes"),
        (["metric=mae"], "bias, rmse, log_bias"),
        (["metric=width", "estimators=[po_mql]"], "po_dr, dr, history_dr, two_stage"),
        (["metric=held_out_score"], "no setting of the solver"),
        (["y=rmse"], "out, x, metric, estimators"),
    ):
        code, _, error = cli("report", "s", *words)
        assert (code, valid in error) == (1, True), error


def test_a_label_has_none_of_hydras_backslashes(tmp_path):
    run = Run(tmp_path)
    run.update(state="running", overrides=[r"env.logged=hq\:k0", r"policy.action='it\'s'"], versions={"poml": "0"})
    assert _overrides(run) == {"env.logged": "hq:k0", "policy.action": "it's"}
