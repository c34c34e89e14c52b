"""Images, text and one's own encoders, on a bandit where treating adds exactly 1 and the naive answer is about −1."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import poml
from poml.encoders import Frozen, Pretrained
from poml.estimation.fitting import column_encoders, encoder_minimax
from poml.policies import Constant, Function
from poml.sampling import Pair

POLICIES = {"all": Constant(1), "none": Constant(0)}
NOTES = np.array([["No fever today.", "She is not in pain."], ["A fever today.", "She is in pain."]])


@pytest.fixture(autouse=True)
def short_regressions(monkeypatch):
    monkeypatch.setattr(column_encoders, "REGRESSION", replace(column_encoders.REGRESSION, steps=120))


def clinic(shown, rows=2400):
    rng = np.random.default_rng(0)
    sick = rng.integers(2, size=rows)
    sign, proxy = (sick ^ (rng.random(rows) < 0.15) for _ in range(2))
    action = sick ^ (rng.random(rows) < 0.2)
    images = rng.normal(100, 10, (rows, 12, 12))
    images[:, 3:8, 3:8] += 80 * sign[:, None, None] * (shown != "noise")
    seen = NOTES[sign, rng.integers(2, size=rows)] if shown == "text" else list(images.astype(np.uint8))
    reward = rng.normal(action - 3.3 * sick, 0.3)
    return pd.DataFrame({"obs_seen": seen, "proxy_sign": proxy, "action": action, "reward": reward})


def evaluate(table, policies=POLICIES, **options):
    return poml.evaluate(table, policies, **{"solver": "linear", "folds": 2} | options)


def assert_right(result):
    effect = result.difference("all", "none")
    assert abs(effect.value - 1) < 3 * effect.se < 0.9
    assert result["all"].warnings == []


@pytest.mark.parametrize(("shown", "options"), [("image", {"solver": "neural"}), ("text", {"text": ["obs_seen"]})])
def test_the_default_encoders_remove_the_confounding_and_are_stored(shown, options, tmp_path):
    result = evaluate(table := clinic(shown), **options)
    assert_right(result)
    result.save(tmp_path)
    log, pi = poml.read_table(table, text=options.get("text", [])), torch.eye(2)[[1] * len(table)]
    values = [
        each.value[0](each.inputs(log)[0], pi) for each in (result["all"].bridges, poml.load_bridges(tmp_path)["all"])
    ]
    torch.testing.assert_close(*values)


@pytest.mark.long
def test_images_of_noise_never_give_the_naive_answer_with_confidence():
    result = evaluate(clinic("noise"))
    low, high = result.difference("all", "none").ci
    assert result["all"].warnings or low < 1 < high


def test_ones_own_encoder_gets_the_raw_values_and_a_policy_reads_them():
    shapes = set()

    class Patch(torch.nn.Module):
        def forward(self, images):
            shapes.add((*images.shape[1:], bool(images.max() > 100)))
            return images[:, 3:8, 3:8].mean((1, 2))[:, None]

    bright = Function(lambda images: 1 * (images[:, 3:8, 3:8].mean((1, 2)) > 140))
    result = evaluate(clinic("image"), POLICIES | {"bright": bright}, encoders={"obs_seen": Frozen(Patch())})
    assert_right(result)
    assert shapes == {(12, 12, True)}
    half = result.difference("bright", "none")
    assert abs(half.value - 0.5) < 3 * half.se < 0.5


def test_an_instance_is_copied_before_it_trains():
    own = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.BatchNorm1d(144), torch.nn.Linear(144, 4))
    before = own[2].weight.clone()
    assert_right(evaluate(clinic("image"), encoders={"observation": own}))
    assert torch.equal(own[2].weight, before)


def test_the_same_note_in_both_roles_is_refused():
    table = clinic("text", 600)
    table["obs_seen"] += [f" Bed {at}." for at in range(len(table))]
    with pytest.raises(poml.PomlError, match="'obs_seen' and the proxy 'proxy_sign' hold the same reading"):
        evaluate(table.assign(proxy_sign=table["obs_seen"]), text=["obs_seen", "proxy_sign"])


def test_free_text_is_refused_with_its_option():
    table = clinic("text", 200)
    with pytest.raises(poml.PomlError, match="text"):
        poml.read_table(table.assign(obs_seen=table["obs_seen"] + [f" Bed {at}." for at in range(200)]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (Path.unlink, "no file"),
        (lambda path: path.write_text("text"), "cannot be read"),
        (Image.new("L", (13, 12)).save, "shape"),
        (Image.new("L", (2000, 2000)).save, "limit"),
    ],
)
def test_a_bad_picture_names_its_row(tmp_path, spoil, message):
    table = clinic("image", 20)
    for row, image in enumerate(table["obs_seen"]):
        Image.fromarray(image).save(tmp_path / f"{row}.png")
    table.assign(obs_seen=[f"{row}.png" for row in range(20)]).to_csv(tmp_path / "log.csv", index=False)
    log = poml.read_table(tmp_path / "log.csv")
    read, written = log.observations["obs_seen"][log.reward.argsort()], table.sort_values("reward")["obs_seen"]
    assert (np.stack(read) == np.stack(written)).all()
    spoil(tmp_path / "5.png")
    with pytest.raises(poml.PomlError, match=rf"(?i)row 7\b.*{message}"):
        poml.read_table(tmp_path / "log.csv")


@pytest.mark.long
def test_a_real_pretrained_model():
    pytest.importorskip("sentence_transformers")
    assert_right(evaluate(clinic("text", 1500), text=["obs_seen"], encoders={"text": Pretrained()}))


OWN = """
import gymnasium as gym
import numpy as np

class Coin(gym.Env):
    observation_space, action_space = gym.spaces.Box(-9, 9, (1,), float), gym.spaces.Discrete(2)
    def __init__(self, harm=2.0):
        self.harm = harm
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sick = self.np_random.integers(2)
        return self.np_random.normal([self.sick], 0.5), {"state": self.sick}
    def step(self, action):
        reward = action - self.harm * self.sick
        self.sick ^= self.np_random.random() < 0.1
        return self.np_random.normal([self.sick], 0.5), float(reward), False, False, {"state": self.sick}

def staff(states):
    return np.where(states == [0, 1], 0.8, 0.2)

gym.register("Coin-v0", Coin)
"""


@pytest.mark.long
def test_ones_own_gymnasium_environment_is_confounded_and_swept(cli):
    Path("coins.py").write_text(OWN)
    words = ["env=gymnasium", "env.id=coins:Coin-v0", "env.episodes=300", "env.steps=15", "env.rollouts=50"]
    words += ["gamma=0.5", "solver=linear", "policy.action=1"]
    assert cli("train", "-m", *words, "env.logged=coins:staff", "+env.arguments.harm=2,4", "hydra.sweep.dir=s")[0] == 0
    for path, truth in zip(sorted(Path("s").glob("*/result.json")), (0, -2), strict=True):
        found = poml.Result.load(path.parent).estimates
        assert abs(found["po_dr"].value - truth) < 3 * found["po_dr"].se < truth - found["dr"].value + 0.3
    assert "nothing is confounded" in " ".join(cli("train", *words)[1].split())


def test_rendered_frames_are_an_observation():
    log = poml.envs.collect(poml.envs.gymnasium_env("CartPole-v1", pixels=24), episodes=3, steps=4)
    first, second = log.observations.iloc[:2, 0]
    assert first.shape == (2, 24, 24)
    assert (second[0] == first[1]).all()
    assert first.std() > 0


@pytest.mark.parametrize("roles", [{}, {"observations": ["proxy_sign"], "proxies": ["obs_seen"]}])
def test_an_encoder_trains_on_through_its_bridges_minimax_loss(roles, monkeypatch):
    found, minimax = [], encoder_minimax.minimax

    def recorded(objectives, *rest):
        """With the last layer held still, only the encoder can lower the loss."""
        [objective] = objectives
        everything = Pair(objective.data, objective.data)
        head, before = objective.bridge.head.detach().clone(), objective.loss(everything, objective.adversary).item()
        minimax(objectives, *rest)
        objective.bridge.head.data = head
        found.append((objective.side, objective.loss(everything, objective.adversary).item() < before))

    monkeypatch.setattr(encoder_minimax, "minimax", recorded)
    monkeypatch.setattr(encoder_minimax, "Trainer", partial(poml.Trainer, lr=1e-4))
    assert_right(evaluate(clinic("image"), encoder_steps=4, workers=1, **roles))
    assert found == [("weight" if roles else "value", True)] * 2
