"""The files and the commands that poml writes for a next step."""

from pathlib import PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest

import poml
from poml.runs import folder


def test_simulated_images_are_read_back_from_parquet_and_refused_as_text(cli):
    words = ["simulate", "env=scans", "env.episodes=12", "cache_dir=null"]
    assert "out=log.parquet" in cli(*words, "out=log.csv")[2]
    written = []
    with pytest.MonkeyPatch.context() as patch:
        to_frame = poml.Episodes.to_frame
        patch.setattr(poml.Episodes, "to_frame", lambda log: written.append(log) or to_frame(log))
        assert cli(*words, "out=log.parquet")[0] == 0
    logs = poml.read_table("log.parquet"), written[0]
    found, expected = (np.stack(log.observations["obs_image"].to_numpy()[log.reward.argsort()]) for log in logs)
    np.testing.assert_array_equal(found, expected, strict=True)


def test_the_command_for_simulated_notes_reads_them_as_text(cli):
    out = cli("simulate", "env=notes", "env.episodes=60", "cache_dir=null", "out=log.csv")[1]
    assert "data.text=obs_" in out
    assert cli("check", *out.split("poml train")[1].split())[0] == 0


@pytest.mark.parametrize(
    ("path", "expected"),
    [(r"C:\runs\a", r"C:\runs\a"), (r"C:\my runs\it's", '"C:\\my runs\\it\'s"'), (r"C:\R&D", r'"C:\R&D"')],
)
def test_a_path_is_quoted_for_windows(monkeypatch, path, expected):
    monkeypatch.setattr(folder, "sys", SimpleNamespace(platform="win32"))
    assert folder.typed(PureWindowsPath(path)) == expected
