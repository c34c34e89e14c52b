"""Grids and stored searches, and the table of hyperparameters."""

import random
import shutil
from pathlib import Path

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

SMALL = ["solver=linear", "env.episodes=40", "env.steps=4", "baselines=false", "folds=2", "hydra.sweep.dir=s"]
GRID = ["train", "-m", *SMALL, "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid"]


@pytest.fixture
def asked(monkeypatch):
    """Each job's folder and config, with no fit."""
    jobs = []

    def record(config, run, *_):
        random.random()  # as a user's own code may
        jobs.append((run.path.name, config))

    monkeypatch.setattr("poml.cli.job.run_job", record)
    monkeypatch.setattr("poml.cli.launch.held_out_score", lambda run: 0.0)
    return jobs


@pytest.mark.long
def test_a_grid_has_each_point_once_and_resumes_in_its_order(cli, asked):
    out = cli(*GRID, "seed=range(1,6,4)", "step_decay=shuffle(auto,0.9)")[1]
    first = list(asked)
    points = [(config["seed"], config["step_decay"]) for _, config in first]
    assert out.startswith("A sweep of 4 jobs")
    assert len(points) == 4
    assert set(points) == {(1, "auto"), (1, 0.9), (5, "auto"), (5, 0.9)}
    cli("resume", "s")
    assert [name for name, _ in asked[4:]] == [name for name, _ in first]


def test_a_grid_over_an_interval_is_refused(cli):
    assert "List the values" in cli(*GRID, "solver.ridge=interval(0.1,1)")[2]


@pytest.mark.long
def test_a_stored_grid_fits_only_what_is_missing(cli):
    optuna = pytest.importorskip("optuna")
    stored = ["hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=ridge"]
    listed = {"hydra": {"sweeper": {"params": {"solver.ridge": "range(0.25,0.8,0.25)"}}}}
    Path("mine/search").mkdir(parents=True)
    Path("mine/search/ridges.yaml").write_text("# @package _global_\n" + yaml.safe_dump(listed))
    assert cli(*GRID, *stored, "+search=ridges", "--config-dir", "mine")[0] == 0
    trials = optuna.load_study("ridge", "sqlite:///study.db").trials
    assert sorted(trial.params["solver.ridge"] for trial in trials) == [0.25, 0.5, 0.75]
    lost, *kept = sorted(Path("s").glob("*/result.json"))
    times = [path.stat().st_mtime_ns for path in kept]
    shutil.rmtree(lost.parent)
    assert cli("resume", "s")[0] == 0
    assert sorted(Path("s").glob("*/result.json")) == [lost, *kept]
    assert [path.stat().st_mtime_ns for path in kept] == times


@pytest.mark.long
def test_a_setting_with_words_and_numbers_is_text_in_every_job(cli):
    assert cli("train", "-m", *SMALL, "step_decay=auto,0.9")[0] == 0
    shown = []
    for path in sorted(Path("s").glob("*/config.yaml")):
        content = EventAccumulator(str(path.parent)).Reload().PluginTagToContent("hparams")
        table = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
        assert list(table) == ["step_decay"]
        shown.append(table["step_decay"].string_value)
    assert shown == ["auto", "0.9"]
