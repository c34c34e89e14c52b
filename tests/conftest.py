import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `poml` sets it, and before NumPy loads

import pytest
import torch
from hypothesis import HealthCheck, settings

from poml.cli import main

torch.set_num_threads(1)
settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def one_worker_by_default(monkeypatch):
    """pytest's own processes fill the cores. A test of workers names their number."""
    monkeypatch.setattr("poml.estimation.settings.spare_workers", lambda: 1)


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `poml` in this process, in an empty folder. Returns the exit code, and what it printed to each stream."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main(list(arguments))
        except SystemExit as stop:
            return (1, "", stop.code) if isinstance(stop.code, str) else (stop.code, *capsys.readouterr())
        return (code, *capsys.readouterr())

    yield run
    torch.set_flush_denormal(False)  # a job sets it for the whole process
