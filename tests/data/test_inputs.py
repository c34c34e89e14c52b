"""One log gives one estimate, whatever holds it."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer

import poml
from poml import envs
from poml.policies import Sigmoid
from tests.helpers import table_of, values


def estimate(data, policy=None):
    return values(poml.evaluate(data, policy, solver="linear", baselines=False))


@pytest.fixture(scope="module")
def table():
    return table_of(envs.Process1d(), Sigmoid(), episodes=40, steps=12)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_files(table, tmp_path, suffix):
    path, shuffled = tmp_path / f"log.{suffix}", table.sample(frac=1, random_state=0)
    shuffled.to_parquet(path) if suffix == "parquet" else shuffled.to_csv(path, sep="," if suffix == "csv" else "\t")
    assert estimate(path) == estimate(table)


def test_arrays_and_an_indexed_frame(table):
    log = poml.from_arrays(
        observations=table[["obs_0"]].to_numpy(),
        actions=table["action"].to_numpy(float),
        rewards=table["reward"].to_numpy(),
        episodes=table["episode"].to_numpy(),
        probabilities=table[["prob_0", "prob_1"]].to_numpy(),
    )
    assert estimate(log) == estimate(table.set_index(["episode", "step"])) == estimate(table)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_minari(table, tmp_path, monkeypatch, data_format):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    buffers = [
        EpisodeBuffer(
            observations=rows[["obs_0"]].to_numpy(),
            actions=rows["action"][:-1].to_numpy(int),
            rewards=rows["reward"][:-1].tolist(),
            terminations=[False] * 12,
            truncations=[False] * 11 + [True],
        )
        for _, rows in table.groupby("episode")
    ]
    spaces = {
        "observation_space": gym.spaces.Box(-np.inf, np.inf, (1,), np.float64),
        "action_space": gym.spaces.Discrete(2),
    }
    dataset = minari.create_dataset_from_buffers("process-v0", buffers, data_format=data_format, **spaces)
    for source in (dataset, "process-v0", tmp_path / "process-v0"):
        assert estimate(poml.read_minari(source), Sigmoid()) == estimate(table)
    with pytest.raises(poml.PomlError, match="No local Minari data set"):
        poml.read_minari("absent-v0")


def test_the_order_of_a_bandits_rows_does_not_matter():
    table = table_of(envs.ContinuousBandit(), Sigmoid(), episodes=300).drop(columns="episode")
    assert estimate(table.sample(frac=1, random_state=0)) == estimate(table)
