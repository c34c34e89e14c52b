import json
from pathlib import Path

import pytest

from poml.cli.help import CONFIGS
from poml.legacy.keys import RETIRED

KEYS = [key for keys in RETIRED.values() for key in keys]
SMALL = ["solver=linear", "env.episodes=90", "env.steps=10", "baselines=false"]


@pytest.mark.parametrize("section", RETIRED)
def test_no_shipped_config_lists_a_retired_key(section):
    shipped = "".join(path.read_text(encoding="utf-8") for path in (CONFIGS / section).glob("*.yaml"))
    assert shipped
    assert not [key for key in RETIRED[section] if f"{key}:" in shipped]


def test_a_retired_key_is_still_accepted_and_noted(cli):
    assert cli("train", *SMALL, "solver.least_rows=5", "trainer.patience=3", "hydra.run.dir=run")[0] == 0
    notes = json.loads(Path("run/result.json").read_text())["data"]["notes"]
    assert any("solver.least_rows has no effect" in note for note in notes)
    stored = Path("run/config.yaml").read_text()
    assert [key for key in KEYS if f" {key}:" in stored] == ["least_rows", "patience"]


@pytest.mark.long
def test_a_users_own_config_may_sweep_over_a_retired_key(cli):
    Path("mine/experiment").mkdir(parents=True)
    lines = ["# @package _global_", "hydra:", "  sweeper:", "    params:", "      solver.ridge_growth: 2,3"]
    Path("mine/experiment/old.yaml").write_text("\n".join(lines))
    code, out, _ = cli("train", "-m", "--config-dir", "mine", "experiment=old", *SMALL, "hydra.sweep.dir=sweep")
    assert code == 0
    assert "2 finished" in out


def test_a_printed_config_shows_only_the_retired_keys_that_were_given(cli):
    out = cli("train", "--cfg", "job", "solver.stabilize=false")[1]
    assert [key for key in KEYS if f" {key}:" in out] == ["stabilize"]
