"""Writes docs/ward.csv, the tutorial's made-up log, and prints the true values of the tutorial's policies."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from poml import envs
from poml.policies import Constant, Function

SITES = 30


class Ward(envs.Simulator):
    """The hidden state is how ill a patient is. Staff see it, and treat the ill more often."""

    def __init__(self, sites):
        self.sites = sites

    def start(self, count, rng):
        """Some sites admit sicker patients than others."""
        return rng.normal(rng.normal(0.3, 0.6, self.sites)[np.arange(count) % self.sites], 0.8)[:, None]

    def advance(self, state, action, t, rng):
        illness = 0.8 * state[:, 0] + 0.2 - 0.3 * action + rng.normal(0, 0.3, len(state))
        comfort = 6 - 1.5 * illness + 0.4 * action + rng.normal(0, 0.3, len(state))
        return envs.Outcome(illness[:, None], comfort, rng.random(len(state)) < 0.05)

    def observe(self, state, t, rng):
        return np.round([85, 37.5] + (state + rng.normal(0, 0.5, (len(state), 2))) * [10, 0.5], 1)

    def logged_policy(self, state, t):
        return expit(state * [-1, 1])


def with_drop_out(log, rng):
    """Patients with a fast pulse withdraw more often. Nothing is logged of them after that day."""
    withdraws = pd.Series(rng.random(len(log)) < 0.08 * expit((log["obs_0"] - 90) / 10), log.index)
    return log[(withdraws.groupby(log["episode"]).cumsum() - withdraws == 0) & log["action"].notna()]


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    log = with_drop_out(envs.collect(Ward(SITES), episodes=2400, steps=15).to_frame(), rng)
    table = pd.DataFrame(
        {
            "site": (log["episode"] % SITES).map("S{:02d}".format),
            "patient": log["episode"].map("P{:04d}".format),
            "day": log["step"] + 1,
            "pulse": log["obs_0"],
            "temperature": log["obs_1"],
            "treatment": log["action"].map({"0": "wait", "1": "treat"}),
            "comfort": log["reward"].round(1),
            "discharged": log["terminated"].map({0: "no", 1: "yes"}),
            "guideline": np.where(log["obs_0"] > 90, "treat", "wait"),
        }
    )
    table.to_csv(Path(__file__).parents[1] / "docs" / "ward.csv", index=False)
    for name, policy in {
        "guideline": Function(lambda o: o[:, 0] > 90),
        "always": Constant(1),
        "never": Constant(0),
    }.items():
        print(name, envs.true_value(Ward(50_000), policy, gamma=0.9, rollouts=50_000))
