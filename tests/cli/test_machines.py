"""What poml assumes of Hydra, Optuna, Slurm, control groups and pipes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from poml import PomlError
from poml.cli import slurm
from poml.estimation import free_memory

SMALL = ["solver=linear", "env.episodes=40", "env.steps=8", "baselines=false", "hydra.sweep.dir=sweep"]


@pytest.mark.long
def test_a_glob_is_swept_and_the_report_opens_with_the_answer(cli):
    code, out, _ = cli("train", "-m", *SMALL, "kernel=glob(*,exclude=matern)", "gamma=0.5,0.9")
    assert code == 0
    assert out.startswith(f"A sweep of 4 jobs, in {Path('sweep').resolve()}")
    text = cli("report", "sweep")[1]
    assert text.startswith("1 seed(s) do not show whether kernel matters. From laplace to rbf")
    page = Path("sweep/report/report.html").read_text()
    assert "The answer" in text
    assert page.index("The answer") < page.index("Each cell")
    assert max(len(line) for line in text.splitlines() if not line.startswith("Wrote")) <= 80


@pytest.mark.long
def test_a_grid_search_ends_with_its_grid(cli):
    grid = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1", "solver.ridge=0.1,1"]
    code, out, _ = cli("train", "-m", *SMALL, *grid)
    assert (code, "2 finished, 0 failed." in out) == (0, True)


@pytest.mark.parametrize("words", [["hydra.run.dir=my run"], ["-m", "seed=0,1", "hydra.sweep.dir=my run"]])
def test_ctrl_c_prints_the_command_that_resumes(cli, monkeypatch, words):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("poml.cli.job.estimate", interrupt)
    code, _, error = cli("train", *SMALL[:-1], *words)
    assert code == 130
    assert f"poml resume '{Path('my run').resolve()}'" in error


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "poml", "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_squeue_is_asked_without_the_users_filters(tmp_path, monkeypatch):
    program = tmp_path / "squeue"
    program.write_text('#!/bin/sh\n[ -z "$SQUEUE_STATES" ] && [ "$2" = --all ] && echo 7_0\nexit 0\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    watcher = slurm.QueueWatcher()
    watcher.register_job("7_0")
    watcher.register_job("7_1")
    assert [watcher.is_done(job, mode="force") for job in ("7_0", "7_1")] == [False, True]
    program.write_text("#!/bin/sh\nexit 1\n")
    monkeypatch.setattr(slurm, "PATIENCE", 0)
    with pytest.raises(PomlError, match="squeue keeps failing"):
        watcher.wait()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "900", "job/memory.stat": "anon 500\nfile 300"}),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {"memory/job/memory.limit_in_bytes": "900", "memory/job/memory.stat": "total_rss 500"},
        ),
    ],
)
def test_a_groups_limits_are_shared_with_its_siblings(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"own": membership, "memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(free_memory, "ROOT", tmp_path)
    monkeypatch.setattr(free_memory, "MEMBERSHIP", tmp_path / "own")
    assert free_memory.free_memory() == 400
