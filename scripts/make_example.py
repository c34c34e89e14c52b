"""Writes docs/ward.csv, the tutorial's made-up log, and prints the true values of the tutorial's policies."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from poml import envs
from poml.policies import Constant, Function


class Ward(envs.Simulator):
    """The hidden state is how ill a patient is. Staff see it, and treat the ill more often."""

    def start(self, count, rng):
        return rng.normal(0.3, 1, (count, 1))

    def advance(self, state, action, t, rng):
        illness = 0.7 * state[:, 0] + 0.25 - 0.4 * action + rng.normal(0, 0.45, len(state))
        comfort = np.round(6 - 1.5 * illness - 0.5 * action + rng.normal(0, 0.3, len(state)), 1)
        return envs.Outcome(illness[:, None], comfort, rng.random(len(state)) < 0.05)

    def observe(self, state, t, rng):
        return np.round([85, 37.5] + (state + rng.normal(0, 0.6, (len(state), 2))) * [10, 0.5], 1)

    def logged_policy(self, state, t):
        return expit(state * [-1, 1])


if __name__ == "__main__":
    log = envs.collect(Ward(), episodes=2000, steps=15).to_frame()
    table = pd.DataFrame(
        {
            "patient": log["episode"].map("P{:04d}".format),
            "day": log["step"] + 1,
            "pulse": log["obs_0"],
            "temperature": log["obs_1"],
            "treatment": log["action"].map({"0": "wait", "1": "treat"}),
            "comfort": log["reward"],
            "left": log["terminated"].map({0: "no", 1: "yes"}),
            "guideline": np.where(log["obs_0"] > 90, "treat", "wait"),
        }
    )
    table.to_csv(Path(__file__).parents[1] / "docs" / "ward.csv", index=False)
    for name, policy in {
        "guideline": Function(lambda o: o[:, 0] > 90),
        "always": Constant(1),
        "never": Constant(0),
    }.items():
        print(name, envs.true_value(Ward(), policy, gamma=0.9, rollouts=50_000))
