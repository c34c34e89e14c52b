"""The code in the README and the tutorial, run as typed."""

import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[1]


def blocks(place, language):
    """`place` is a page, or one of its sections, as page#Title."""
    page, _, title = place.partition("#")
    text = (ROOT / page).read_text()
    if title:
        text = text.split(f"\n## {title}\n")[1].split("\n## ")[0]
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


@pytest.fixture
def run_commands(cli):
    def run(page):
        # A real shell splits the words. The commands then run in this process, which spares importing torch for each.
        script = "poml() { printf '%s\\0' \"$@\"; echo; }\n" + blocks(page, "bash")
        for line in subprocess.check_output(["bash", "-e", "-c", script], text=True).splitlines():
            assert cli(*line.split("\0")[:-1])[0] == 0

    return run


@pytest.fixture
def run_page(run_commands):
    shutil.copytree(ROOT / "docs", "docs")

    def run(page):
        run_commands(page)
        names = {}
        exec(blocks(page, "python"), names)
        return names["result"]

    return run


@pytest.mark.long
def test_readme(run_page):
    result = run_page("README.md")
    [path] = Path().glob("outputs/*/result.json")
    stored = json.loads(path.read_text())
    linear, neural = result.estimates["po_dr"], stored["estimates"]["po_dr"]
    assert result.warnings == stored["warnings"] == []
    assert abs(linear.value - 12.498) < 3 * linear.se < 2.2, "the naive estimate is 14.7"
    assert abs(neural["value"] - 12.498) < 3 * neural["se"] < 2.2


@pytest.mark.long
def test_the_parts(run_page):
    """Its examples hold their own assertions about the true value."""
    assert run_page("docs/research.md#The parts").warnings == []


@pytest.mark.long
def test_an_own_method_and_its_solver_with_trained_adversaries(run_page):
    found = run_page("docs/research.md#Your own method").estimates
    for name in ("po_dr", "clipped"):
        assert abs(found[name].value - 3) < 3 * found[name].se < 0.2 < abs(found["dr"].value - 3)
    swept = pd.read_csv("outputs/adversaries/report/report.csv").query("estimator in ['po_dr', 'po_mql']")
    assert set(swept["solver"]) == {"neural", "adversarial"}
    assert (swept["value"] / swept["truth"] - 1).abs().max() < 0.08, "the naive estimate is 15% too high"


@pytest.mark.long
def test_the_whole_method_in_one_file_removes_the_confounding():
    found = runpy.run_path(str(ROOT / "docs/examples/whole_method.py"))
    assert abs(found["estimate"] - 12.498) < 2 * found["se"] < 0.8, "the naive estimate is 14.7"


@pytest.mark.long
def test_the_kinds_of_action(run_page):
    curve = run_page("docs/tasks.md#Kinds of action").dose_response([4, 5, 6])
    assert ((curve["value"] - [2.6, 2.8, 2.6]).abs() < 3 * curve["se"]).all()
    assert 3 * curve["se"].max() < (curve["naive_value"] - [2.6, 2.8, 2.6]).abs().max()


@pytest.mark.long
def test_the_encoders_page(run_page):
    effect = run_page("docs/encoders.md").difference("all", "none")
    assert abs(effect.value - 1) < 3 * effect.se < 1.2


def test_the_experiments_page_shows_its_example_whole():
    assert blocks("docs/experiments.md", "python") == (ROOT / "docs/examples/machine.py").read_text()


@pytest.mark.long
def test_the_experiments_page(run_commands, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    run_commands("docs/experiments.md")
    exact = -0.3 / 0.2 + 0.3 * 0.8 / (0.2 * (1 - 0.7 * 0.8))
    truths = {json.loads(path.read_text())["truth"]["value"] for path in Path("outputs/machine").glob("*/result.json")}
    assert max(abs(truth - exact) for truth in truths) < 0.15
    rmse = pd.read_csv("outputs/machine/report/rmse_by_env_episodes.csv", index_col=[2, 0, 1])["rmse"]
    assert rmse["po_dr", 2, 1000] < min(rmse["po_dr", 2, 100], rmse["dr", 2, 1000] / 2)
    assert Path("outputs/machine/report/bias_by_env_logged_arguments_strength.pdf").is_file()


@pytest.mark.long
def test_working_with_the_staff(run_page):
    same = run_page("docs/tasks.md#Working with the staff").difference("same")
    assert abs(same.value) < 3 * same.se + 1e-6 < 0.5


@pytest.mark.long
def test_the_learning_page(run_page):
    assert run_page("docs/learning.md").difference("learned").value > 0
    assert len(Path("advice.csv").read_text().splitlines()) == len(Path("new.csv").read_text().splitlines())


def test_the_settings_page_lists_every_key():
    page, absent = (ROOT / "docs/settings.md").read_text(), []
    for path in (ROOT / "configs").rglob("*.yaml"):
        content = yaml.safe_load(path.read_text())
        if path.parent.name in ("experiment", "launcher"):
            continue
        keys = {*content, *(key for group in ("env", "proxy", "solver") for key in content.get(group) or ())}
        keys -= {"defaults", "hydra", "proxy", "env", "solver"}
        absent += [(path.stem, key) for key in keys if not re.search(rf"`(\w+\.)?{key}`", page)]
    assert absent == []


@pytest.mark.long
def test_tutorial(run_page):
    result = run_page("docs/tutorial.md")
    stated = re.findall(r"([\d.]+) for `(\w+)`", (ROOT / "docs/tutorial.md").read_text())
    assert len(stated) == 3
    for truth, name in stated:
        found = result[name].estimates["po_dr"]
        assert abs(found.value - float(truth)) < 3 * found.se < 5.3, "the closest two true values are that far apart"
    assert json.loads(Path("outputs/ward/result.json").read_text())["ranking"] == ["always", "guideline", "never"]
    assert result.confounding("never").value > 0
    assert result.difference("always", "guideline").settled


@pytest.mark.parametrize("page", sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")]), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w/]+\.\w+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
