"""Stored encoders and learned policies. They are never regenerated: they stand for what users have."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import poml

STORED = Path(__file__).parents[1] / "stored" / "format5"
FORMAT_6 = STORED.with_name("format6")


@pytest.mark.parametrize(
    ("name", "path", "rows"),
    [
        ("learned", "learned", "patients.csv"),
        ("linear", "policies/linear.safetensors", "patients.csv"),
        ("network", "policies/network.safetensors", "patients.csv"),
        ("staff", "policies/staff.safetensors", "patients.csv"),
        ("dose", "policies/dose.safetensors", "doses.csv"),
        ("note", "policies/note.safetensors", "notes.csv"),
    ],
)
def test_a_stored_policy_gives_the_advice_that_it_gave(name, path, rows):
    advice = poml.load_policy(STORED / path).predict(STORED / rows)
    assert list(advice) == list(pd.read_csv(STORED / "advice.csv")[name])


def test_a_stored_learning_opens_with_its_rule_and_its_value():
    found = poml.Learning.load(STORED / "learned")
    assert "cov_ward is east and cov_age > 72.5" in str(found)
    assert found.result["learned"].scores["po_dr"].mean() == pytest.approx(found.result.estimates["po_dr"].value)


def numbers():
    return poml.read_table(STORED / "log.csv")


def notes():
    return poml.read_table(STORED / "notes.csv", text=["obs_note"])


def images():
    table = pd.read_csv(STORED / "patients.csv")[:200]
    return poml.from_arrays(
        observations=np.load(STORED / "images.npz")["images"],
        proxies=table["proxy_z"].to_numpy(),
        actions=table["action"].to_numpy(),
        rewards=table["reward"].to_numpy(),
    )


@pytest.mark.parametrize(
    ("name", "read", "expected"),
    [
        ("neural", numbers, [2238.2742, 9954.381]),
        ("text_encoder", notes, [5.2349815, 1468.44398]),
        ("image_encoder", images, [-11.580457, 366.57887]),
    ],
)
def test_stored_bridges_and_encoders_give_the_outputs_that_they_gave(name, read, expected):
    assert outputs_of(STORED / name, read()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "rows", "text", "expected"),
    [
        ("neural", "log.csv", [], [2532.0980, 28645.129]),
        ("heavy_tails", "patients.csv", [], [49.847401, 2027.4788]),
        ("text_encoder", "notes.csv", ["obs_note"], [74.142640, 1360.4794]),
    ],
)
def test_bridges_of_format_6_give_the_outputs_that_they_gave(name, rows, text, expected):
    log = poml.read_table(FORMAT_6 / rows, text=text)
    assert outputs_of(FORMAT_6 / name, log) == pytest.approx(expected, rel=1e-3)


def test_policies_of_format_6_give_the_advice_that_they_gave():
    found, advice = poml.Learning.load(FORMAT_6 / "learned"), pd.read_csv(FORMAT_6 / "advice.csv")
    network = poml.load_policy(FORMAT_6 / "policies/network.safetensors")
    assert "if cov_age > 54: treat" in str(found)
    assert list(found.policy.predict(FORMAT_6 / "patients.csv")) == list(advice["learned"])
    assert list(network.predict(FORMAT_6 / "patients.csv")) == list(advice["network"])


def outputs_of(folder, log):
    bridges = poml.Result.load(folder)[None].bridges
    observation, proxy = bridges.inputs(log)
    values = bridges.value[0](observation, torch.full((len(observation), 2), 0.5).double())
    return [values.sum().item(), bridges.weight[0](proxy).square().sum().item()]
