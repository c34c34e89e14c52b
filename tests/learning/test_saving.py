"""A policy and its value are saved together, and nothing replaces a policy unasked."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import poml

STORED = Path(__file__).parents[1] / "stored" / "format5"


@pytest.fixture(scope="module")
def pair(patients, learn):
    return [learn(patients(lambda log, sign=sign: {1: sign * log["cov_x"], 0: 0}, 600), depth=1) for sign in (1, -1)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_policy_is_replaced_only_when_asked_and_its_old_value_is_then_refused(pair, tmp_path):
    first, second = pair
    first.save(tmp_path)
    first.policy.save(tmp_path)
    assert repr(poml.Learning.load(tmp_path)) == repr(first)
    for save in (second.policy.save, second.save):
        with pytest.raises(poml.PomlError, match="overwrite=True"):
            save(tmp_path)
    second.policy.save(tmp_path, overwrite=True)
    with pytest.raises(poml.PomlError, match="not that of the policy beside it"):
        poml.Learning.load(tmp_path)


def test_a_save_that_fails_changes_nothing(pair, tmp_path, monkeypatch):
    pair[0].save(tmp_path)
    before, written = contents(tmp_path), []

    def fills_the_disk(descriptor):
        written.append(descriptor)
        if len(written) == 3:
            raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", fills_the_disk)
    with pytest.raises(OSError, match="No space"):
        pair[1].save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("words", [[], ["policy=learned", "policy.path=mine", "overwrite=true"]])
def test_a_run_deletes_no_saved_policy(pair, cli, words):
    Path("mine").mkdir()
    pair[0].policy.save("mine")
    code, _, error = cli("train", "solver=linear", "hydra.run.dir=mine", *words)
    assert (code, "another folder" in error, repr(poml.load_policy("mine"))) == (1, True, repr(pair[0].policy))


@pytest.mark.parametrize("name", ["linear", "network", "staff"])
def test_a_policy_of_the_first_format_can_be_saved_again(name, tmp_path):
    policy = poml.load_policy(STORED / "policies" / f"{name}.safetensors")
    policy.save(tmp_path)
    again = poml.load_policy(tmp_path)
    assert list(again.predict(STORED / "patients.csv")) == list(policy.predict(STORED / "patients.csv"))
    assert repr(again) == repr(policy)


def test_a_policy_of_the_first_format_takes_an_allowed_function():
    policy, rows = poml.load_policy(STORED / "policies/linear.safetensors"), pd.read_csv(STORED / "patients.csv")
    usual, is_old = policy.predict(rows), rows["cov_age"] > 70
    advice = policy.predict(STORED / "patients.csv", allowed=lambda seen: {usual[0]: seen["cov_age"] <= 70})
    assert (advice[is_old] != usual[0]).all()
    assert (advice == usual)[~is_old].all()


def test_a_learning_of_the_first_format_stays_a_pair(pair, tmp_path):
    poml.Learning.load(STORED / "learned").save(tmp_path / "copy")
    assert poml.Learning.load(tmp_path / "copy").result.data["learning"]["policy"]
    shutil.copytree(STORED / "learned", tmp_path / "old")
    pair[0].policy.save(tmp_path / "old", overwrite=True)
    with pytest.raises(poml.PomlError, match="one of them was replaced"):
        poml.Learning.load(tmp_path / "old")
