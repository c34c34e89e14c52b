"""What the manual says of the code is there: the names and files that it points to, and the environments."""

import dataclasses
import pkgutil
import re
from pathlib import Path

import pytest

from poml.cli.help import ENVIRONMENTS, command_help
from scripts.studies import headlines
from scripts.studies.common import read_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DOTTED_NAME = re.compile(r"`(poml(?:[.:]\w+)+)")
SOURCE_PATH = re.compile(r"(?<![\w/])poml/[\w/]+\.py\b")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def resolves(name):
    owner_name, _, attribute = name.replace(":", ".").rpartition(".")
    try:
        owner = pkgutil.resolve_name(owner_name)
        # A dataclass's field with no default is no attribute of the class.
        if dataclasses.is_dataclass(owner) and attribute in [field.name for field in dataclasses.fields(owner)]:
            return True
        pkgutil.resolve_name(f"{owner_name}.{attribute}")
    except (ImportError, AttributeError):
        return False
    return True


def test_a_stale_pointer_is_noticed():
    text = "`poml.losses.residual`, `poml.losses:gone`, `poml.gone.residual` and `poml.sampling.Batch.reward`"
    assert [resolves(name) for name in DOTTED_NAME.findall(text)] == [True, False, False, True]


@each_page
def test_dotted_names_resolve(page):
    assert [name for name in DOTTED_NAME.findall(page.read_text()) if not resolves(name)] == []


@each_page
def test_source_paths_exist(page):
    assert [path for path in SOURCE_PATH.findall(page.read_text()) if not (ROOT / path).is_file()] == []


def test_the_readme_s_figures_are_those_of_the_manual_s_tables():
    assert read_table("headlines") == [headlines.HEADER, *headlines.rows()]


def test_no_table_of_the_manual_is_empty():
    for page in PAGES:
        for name in re.findall(r"<!-- table: ([a-z_0-9]+) -->", page.read_text()):
            assert len(read_table(name)) > 1, name


def test_the_help_lists_each_environment_once():
    configs = sorted(path.stem for path in ROOT.glob("configs/env/*.yaml"))
    listed = []
    for names in ENVIRONMENTS.values():
        listed += names
    assert sorted(listed) == configs
    assert set(configs) <= set(re.findall(r"\w+", command_help("train")))


def test_the_table_of_environments_has_the_groups_of_the_help():
    groups = {}
    for line in (ROOT / "docs/environments.md").read_text().splitlines():
        if line.startswith(("| **", "| |")):
            purpose, names = line.split("|")[1:3]
            if purpose.strip():
                group = groups.setdefault(purpose.strip(" *").lower(), [])
            group += re.findall(r"`(\w+)`", names)
    assert groups == ENVIRONMENTS
