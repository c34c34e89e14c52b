"""True values: stated, shared within a sweep, and as precise as the estimates need."""

import json
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest

import poml
from poml import envs
from poml.policies import Constant

MODULE = """
import gymnasium as gym
import numpy as np
import coin_worth


class Coin(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9, 9, (1,), float), gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.seen()

    def step(self, action):
        reward = coin_worth.WORTH * action + self.side
        observation, info = self.seen()
        return observation, reward, False, False, info

    def seen(self):
        self.side = self.np_random.choice([-1.0, 1.0])
        return np.array([self.side + self.np_random.uniform(-1, 1)]), {"state": self.side}


def staff(state, strength=1.0):
    chance = 1 / (1 + np.exp(-strength * state[:, 0]))
    return np.column_stack([1 - chance, chance])


def reader(state, observation):
    return (observation[:, 0] > state[:, 0]).astype(int)


gym.register("Coin-v0", Coin)
"""
JOB = ["env=gymnasium", "env.id=coin:Coin-v0", "env.logged=coin:staff", "env.episodes=30", "env.steps=4", "gamma=0.2"]
JOB += ["env.rollouts=50", "policy.action=1", "solver=linear", "folds=2", "baselines=false"]


@pytest.fixture
def coin(cli, monkeypatch):
    Path("coin.py").write_text(MODULE)
    Path("coin_worth.py").write_text("WORTH = 1")
    monkeypatch.syspath_prepend(".")
    yield
    gymnasium.registry.pop("Coin-v0", None)
    for name in ("coin", "coin_worth"):
        sys.modules.pop(name, None)


def results_in(folder):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("*/result.json"))]


def test_a_sweep_rolls_out_once_until_the_error_is_small_and_never_serves_a_stale_value(cli, coin, monkeypatch):
    seeds = []

    def counted(*arguments, seed, **task):
        seeds.append(seed)
        return envs.true_value(*arguments, seed=seed, **task)

    monkeypatch.setattr("poml.cli.true_values.true_value", counted)
    assert cli("train", "-m", *JOB, "+env.logged_arguments.strength=0,1", "seed=0,1", "hydra.sweep.dir=a")[0] == 0
    assert seeds == list(range(len(seeds))) != [0]
    for result in results_in("a"):
        truth = result["truth"]
        assert abs(truth["value"] - 1.25) < 3 * truth["se"] <= 0.6 * result["estimates"]["po_dr"]["se"]
    assert not Path("a/.poml-shared").exists()
    assert "±" in cli("report", "a")[1]
    assert pd.read_csv("a/report/report.csv")["truth"].nunique() == 1

    sys.modules["coin_worth"].WORTH = 2  # as a new process would find it, after an edit
    assert cli("train", "-m", *JOB, "seed=0,1", "hydra.sweep.dir=a", "overwrite=true")[0] == 0
    assert [result["truth"]["value"] for result in results_in("a")] == pytest.approx([2.5, 2.5], abs=0.2)


def test_a_resumed_sweep_refuses_an_environment_that_has_changed(cli, coin):
    assert cli("train", "-m", *JOB, "truth=1.25", "seed=0,1", "hydra.sweep.dir=a")[0] == 0
    Path("a/1_seed=1").rename("kept")
    module = Path(sys.modules["coin"].__file__)
    module.write_text(module.read_text() + "# edited\n")
    code, _, error = cli("resume", "a")
    assert (code, "coin.py has changed since the sweep" in error) == (1, True)
    assert cli("train", *JOB, "truth=1.25", "hydra.run.dir=b")[0] == 0
    assert "coin.py changed between these jobs" in " ".join(cli("report", "kept", "b", "out=both")[1].split())


def test_a_logged_policy_takes_arguments_and_may_read_the_observation(coin):
    def log_of(logged, **arguments):
        return envs.collect(
            envs.gymnasium_env("coin:Coin-v0", logged=logged, logged_arguments=arguments), episodes=50, steps=4
        )

    strong = log_of("coin:staff", strength=50)
    acted = strong.action >= 0
    assert (strong.action == (strong.observations["obs_0"] > 0))[acted].all()
    reading = log_of("coin:reader")
    side = reading.reward - reading.action
    assert np.array_equal(reading.action[acted], (reading.observations["obs_0"] > side)[acted])
    with pytest.raises(poml.PomlError, match="Did you mean 'strength'"):
        log_of("coin:staff", strenght=1)


def test_a_stated_value_serves_a_table_and_a_plain_run_prints_one_screen(cli):
    assert cli("simulate", "env.episodes=40", "env.steps=5", "out=log.csv")[0] == 0
    job = ["data=table", "data.path=log.csv", "solver=linear", "folds=2"]
    code, out, _ = cli("train", *job, "truth=12.497", "hydra.run.dir=r")
    assert (code, json.loads(Path("r/result.json").read_text())["truth"]) == (0, {"value": 12.497, "se": 0})
    assert len(out.partition("Warning")[0].splitlines()) <= 24
    assert "give a number" in cli("train", *job, "truth=high")[2]
    assert "truth={a:1.5}" in cli("train", *job, "truth=1", "policies={a:{},b:{}}")[2]
    result = poml.evaluate("log.csv", {"a": Constant(0), "b": Constant(1)}, solver="linear", truth={"b": 2})
    assert (result["a"].truth, result["b"].truth["value"]) == (None, 2)
