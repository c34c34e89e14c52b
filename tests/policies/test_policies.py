import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file
from sklearn.tree import DecisionTreeClassifier
from torch import nn

import poml
from poml import envs
from poml.policies import Chosen, Function, Lookup, Probabilities, load_q_network
from tests.helpers import values


@pytest.fixture(scope="module")
def table():
    table = envs.collect(envs.noisy_obs(), episodes=60, steps=10).to_frame()
    table = table.assign(action=table["action"].map({"0": "wait", "1": "treat"}), obs_0=table["obs_0"].astype(int))
    high = table["obs_0"] == 2
    return table.assign(advice=np.where(high, "treat", "wait"), a_treat=high * 1.0, a_wait=1.0 - high)


class Greedy:
    """The shape of a d3rlpy algorithm: `predict` maps an array of observations to action numbers."""

    def predict(self, x):
        assert isinstance(x, np.ndarray)
        return np.where(x[:, 0] == 2, 0, 1)


def test_every_kind_of_policy_gives_one_estimate(table, tmp_path):
    q = nn.Sequential(nn.Linear(1, 1), nn.ReLU(), nn.Linear(1, 2))
    weights = {"0.weight": [[1.0]], "0.bias": [0.0], "2.weight": [[1.0], [0.0]], "2.bias": [0.0, 1.5]}
    q.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
    save_file(q.state_dict(), tmp_path / "q.safetensors")
    (tmp_path / "rule.csv").write_text("Obs_0;Action\n0;wait\n1;Wait\n2;treat\n")
    kinds = {
        "columns": Probabilities("a_"),
        "chosen": Chosen("advice"),
        "mapping": Lookup({0: "wait", 1: "wait", 2: {"treat": 1}}),
        "file": Lookup(tmp_path / "rule.csv"),
        "frame": Lookup(pd.DataFrame({"obs_0": [2, 1, 0], "prob_wait": [0, 1, 1], "prob_treat": [1, 0, 0]})),
        "module": Function(q, temperature=0),
        "weights": Function(load_q_network(tmp_path / "q.safetensors"), temperature=0),
        "labels": lambda o: np.where(o[:, 0] == 2, "treat", "wait"),
        "sklearn": DecisionTreeClassifier().fit(table[["obs_0"]], table["advice"]).predict_proba,
        "numbers": Function(Greedy().predict, actions=["treat", "wait"]),
    }
    result = poml.evaluate(table, kinds, solver="linear", baselines=False)
    assert {name: each.estimates for name, each in result.policies.items()} == dict.fromkeys(kinds, result.estimates)


def test_rounded_probabilities_are_accepted(table):
    log = poml.read_table(table.assign(prob_wait=0.33, prob_treat=0.66))
    exact = poml.evaluate(log, lambda o: np.tile([2 / 3, 1 / 3], (len(o), 1)), solver="linear")
    assert values(poml.evaluate(log, solver="linear")) == pytest.approx(values(exact))


def test_a_key_that_the_lookup_table_lacks_is_named(table):
    row = int(np.argmax(table["obs_0"] == 2)) + 1
    with pytest.raises(poml.PomlError, match=f"row {row}, column 'obs_0'.*not in the lookup table"):
        poml.evaluate(table, Lookup({0: "wait", 1: "wait"}))


def test_pickled_weights_are_never_loaded(tmp_path):
    torch.save(nn.Linear(1, 2).state_dict(), tmp_path / "q.pt")
    np.savez(tmp_path / "q.npz", w1=np.array([{}], object))
    for name in ("q.pt", "q.npz"):
        with pytest.raises(poml.PomlError, match="Pickles are never loaded"):
            load_q_network(tmp_path / name)


@pytest.mark.parametrize(
    "names", [("fc1", "fc2", "out"), ("hidden", "body", "action_head"), ("q_net.0", "q_net.2", "q_net.10")]
)
def test_a_state_dict_with_named_layers(tmp_path, names):
    layers = [torch.nn.Linear(4, 8), torch.nn.Linear(8, 8), torch.nn.Linear(8, 2)]
    state = {
        f"{name}.{key}": value
        for name, layer in zip(names, layers, strict=True)
        for key, value in layer.state_dict().items()
    }
    save_file(state | {f"target_{key}": 0 * value for key, value in state.items()}, tmp_path / "q.safetensors")
    x = torch.randn(5, 4)
    expected = layers[2](layers[1](layers[0](x).relu()).relu())
    torch.testing.assert_close(load_q_network(tmp_path / "q.safetensors")(x), expected)


def test_a_predict_method_is_asked_not_to_explore_and_its_state_is_left_out():
    class Model:
        def predict(self, observation, state=None, deterministic=False):
            return np.full(len(observation), int(deterministic)), state

    log = poml.envs.collect(poml.envs.Process1d(), episodes=2, steps=5)
    assert Function(Model().predict).probabilities(log)["1"].eq(1).all()


class Model:
    """As an RL library's."""

    def __init__(self, **known):
        vars(self).update(known)

    def predict(self, seen):
        assert seen.ndim == (1 if hasattr(self, "observation_space") else 2)
        return 1 + (seen.reshape(-1) > 0)


@pytest.mark.parametrize(
    ("known", "expected"),
    [
        ({"action_size": 3}, ["2", "3"]),
        ({"action_space": gymnasium.spaces.Discrete(3), "observation_space": gymnasium.spaces.Discrete(2)}, ["2", "3"]),
        ({"action_size": 4}, ["1", "2"]),
        ({}, None),
    ],
)
def test_a_models_outputs_are_places_among_actions_that_are_numbered_from_1(known, expected):
    log = poml.from_arrays(observations=[0, 1, 1], proxies=[0, 0, 0], actions=[1, 2, 3], rewards=[0, 0, 0])
    policy = Function(Model(**known).predict)
    if expected is None:
        with pytest.raises(poml.PomlError, match=r"places among them.*actions="):
            policy.probabilities(log)
    else:
        assert policy.probabilities(log).idxmax(axis=1)[:2].tolist() == expected
