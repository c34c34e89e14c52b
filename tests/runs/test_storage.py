import math
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from poml.io.storage import write_atomically
from poml.runs.cache import cached
from poml.runs.checkpoints import Checkpoints, NotPlainData


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    write_atomically(tmp_path / "file", "old")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "file", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("damage", [lambda raw: raw[:-5], lambda raw: raw[:-1] + b"\x01", lambda raw: b""])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, damage):
    store = Checkpoints(tmp_path)
    for step in (1, 2, 3):
        store.save("key", step, {"x": torch.full((4,), float(step))})
    _, newest = sorted((tmp_path / "key").iterdir())
    assert store.load("key")["x"][0] == 3
    newest.write_bytes(damage(newest.read_bytes()))
    assert store.load("key")["x"][0] == 2


def test_the_cache_computes_once_for_concurrent_jobs_and_mends_itself(tmp_path):
    calls = []

    def compute():
        calls.append(threading.get_ident())
        time.sleep(0.1)
        return {"x": np.arange(3)}

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: cached(tmp_path, "log", ["key"], compute)["x"].tolist(), range(4)))
    assert (found, len(calls)) == ([[0, 1, 2]] * 4, 1)
    next(tmp_path.glob("*.npz")).write_bytes(b"PK")
    assert cached(tmp_path, "log", ["key"], compute)["x"].tolist() == [0, 1, 2]
    cached(tmp_path, "log", ["other"], compute)
    assert len(calls) == 3


def test_a_checkpoint_keeps_nested_state_and_refuses_what_needs_pickle(tmp_path):
    state = {"groups": [{"betas": (0.9, 0.99), "best": math.inf}], 3: Counter({5: 2}), "none": None}
    Checkpoints(tmp_path).save("key", 1, state | {"step": torch.tensor(2.0)})
    found = Checkpoints(tmp_path).load("key")
    assert (found.pop("step"), found, type(found[3])) == (2, state, Counter)
    with pytest.raises(NotPlainData, match="function"):
        Checkpoints(tmp_path).save("key", 2, {"rule": lambda: 0})
