"""`poml report` on several folders, and what it prints."""

from pathlib import Path

import pandas as pd
import pytest

from poml.runs.report.answer import what_mattered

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
    shown = sum(" to " in line and line[0].isdigit() for line in out.splitlines())
    assert f"{16 - shown} more, on the page" in out
    assert Path("s/report/report.html").read_text().count("<td>12.497</td>") == 4 + 4 * 3


@pytest.mark.parametrize("truth", [None, 10.0])
def test_two_policies_that_move_apart_do_not_cancel(truth):
    cells = pd.DataFrame({"ridge": [1, 1, 2, 2], "policy": ["a", "b", "a", "b"], "value": [10.0, 10.0, 13.0, 7.0]})
    cells = cells.assign(truth=truth, ci_low=cells["value"] - 1, ci_high=cells["value"] + 1)
    moved, verdict = what_mattered(cells, ["ridge", "policy"])
    assert "ridge by up to 3" in moved
    assert "ridge mattered" in verdict


def test_cells_that_differ_in_two_things_at_once_get_no_verdict():
    cells = pd.DataFrame({"source": ["a", "b"], "policy": ["mine", "ours"], "value": [11.0, -3.0], "truth": None})
    [line] = what_mattered(cells.assign(ci_low=0.0, ci_high=1.0), ["source", "policy"])
    assert "No two cells differ in source or in policy alone" in line
