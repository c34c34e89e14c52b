"""Odd but legal logs give a finite result that can be saved, or a message."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import poml
from poml import envs
from poml.policies import Constant, Probabilities, Sigmoid
from tests.helpers import table_of

TINY = poml.NeuralSolver(
    trainer=poml.Trainer(steps=2, eval_every=1, warm_up=2), network=poml.MLP(4), kernel=poml.Kernel(metric="learned")
)
TINY_BATCHES = poml.NeuralSolver(trainer=replace(TINY.trainer, batch_size=16), network=TINY.network)
STEPS = {"horizon": 3, "burn_in": 1, "gamma": 1}
CASES = {
    "six episodes": (lambda t: t[t["episode"] < 6], None, {}),
    "six episodes with a horizon": (lambda t: t[t["episode"] < 6], None, STEPS),
    "one action": (lambda t: t.assign(action=t["action"].replace("0", "1")), Constant("1"), {}),
    "only a new action": (lambda t: t, Constant("new"), {}),
    "only a new action with a horizon": (lambda t: t, Constant("new"), STEPS),
    "no reward": (lambda t: t.assign(reward=t["reward"] * 0), None, {}),
    "huge rewards": (lambda t: t.assign(reward=t["reward"] * 1e15), None, {}),
    "gamma 0": (lambda t: t, None, {"gamma": 0}),
    "constant observation": (lambda t: t.assign(obs_0=3.3), None, {}),
    "missing values": (lambda t: t.assign(obs_0=t["obs_0"].where(t.index % 3 > 0)), None, {"missing": "impute"}),
    "gaps with a horizon": (lambda t: t[t.index % 11 != 4], None, STEPS),
    "memory": (lambda t: t, Probabilities(memory=2), {"burn_in": 1}),
    "whole history": (lambda t: t, Probabilities(memory="all"), STEPS | {"proxy": poml.Proxy("all")}),
    "nullable types": (lambda t: t.convert_dtypes().assign(cov_a=pd.array(t.index % 2 == 0, "boolean")), None, {}),
}


@pytest.mark.parametrize("solver", ["linear", TINY, TINY_BATCHES], ids=["linear", "full batch", "minibatch"])
@pytest.mark.parametrize("name", CASES)
def test_odd_logs(name, solver):
    change, policy, options = CASES[name]
    table = table_of(envs.Process1d(), Sigmoid(), episodes=30, steps=6)
    result = poml.evaluate(
        change(table.astype({"action": object})),
        policy,
        solver=solver,
        folds=2,
        baselines=solver == "linear" or (solver == TINY and not options),
        workers=1,
        **options,
    )
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert np.isfinite(stored["estimates"]["po_dr"]["ci"]).all()
    assert "new action" not in name or "poor_overlap" in [warning.code for warning in result.warnings]
