"""What the studies share: benchmarks, options, kept fits, summaries, and the tables of the manual."""

import argparse
import hashlib
import inspect
import itertools
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, wraps
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock
from numpy.typing import ArrayLike

import poml
from poml import envs
from poml.policies import Constant, Lookup, Policy, Sigmoid
from poml.runs.speed import prepare_process

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
IMAGES = DOCS / "images"
RESULTS_FOLDER = Path(os.environ.get("RESULTS_FOLDER") or ROOT / "outputs/results").resolve()
# poml keys this cache of logs and true values by the simulators' code, so it outlives a change to a solver.
SIMULATIONS = RESULTS_FOLDER / "simulations"
FIRST_SEED = 1000  # no default was chosen on a seed or a process from here up
NOISY_TARGETS = {"001": Lookup([0, 0, 1]), "110": Lookup([1, 1, 0]), "010": Lookup([0, 1, 0])}

Row = Sequence[object]


@dataclass(frozen=True)
class Case:
    """A simulator, some targets by name, and the size of a log."""

    simulator: envs.Simulator
    policies: dict[str, Policy]
    episodes: int = 1000
    steps: int = 100
    task: dict[str, Any] = field(default_factory=dict)  # gamma, horizon, burn_in
    proxy: poml.Proxy = field(default_factory=poml.Proxy)
    rollouts: int = 20_000

    @cached_property
    def truths(self) -> dict[str, float]:
        return {
            name: envs.true_value(self.simulator, policy, **self.task, rollouts=self.rollouts).value
            for name, policy in self.policies.items()
        }

    def log(self, seed: int) -> poml.Episodes:
        burn_in = self.task.get("burn_in", 0)
        return envs.collect(self.simulator, episodes=self.episodes, steps=self.steps, burn_in=burn_in, seed=seed)

    def run(self, seed: int, **options: Any) -> poml.Result:
        defaults = {"baselines": False, "solver": "linear", "proxy": self.proxy, "workers": 1, **self.task}
        return poml.evaluate(self.log(seed), self.policies, seed=seed, **(defaults | options))


CASES = {
    "binary": Case(envs.binary(0.25), {"uniform": Constant()}),
    "noisy_obs": Case(envs.noisy_obs(), NOISY_TARGETS),
    "process1d": Case(envs.Process1d(), {"w=-3": Sigmoid(-3), "w=1": Sigmoid(1)}),
    "process1d_default": Case(envs.Process1d(), {"w=1": Sigmoid(1)}),
    "noisy_obs_horizon3": Case(envs.noisy_obs(), NOISY_TARGETS, 10_000, 3, {"gamma": 1, "horizon": 3, "burn_in": 1}),
    "observation_only": Case(envs.noisy_obs(), NOISY_TARGETS, proxy=poml.Proxy(fields=("observation",))),
    "fresh_state": Case(envs.Process1d(persistence=0, push=0, version="as_printed"), {"w=1": Sigmoid(1)}),
    "as_printed": Case(envs.Process1d(version="as_printed"), {"w=-3": Sigmoid(-3, bias=-1)}, 2000),
}


# Options


def parser(description: str | None, runs: int | None) -> argparse.ArgumentParser:
    """Holds the process to one core, and returns the common options. A study of single logs has no `runs`."""
    prepare_process(1)
    options = argparse.ArgumentParser(description=description)
    if runs is not None:
        options.add_argument("--runs", type=int, default=runs, help="logs")
    options.add_argument("--first-seed", type=int, default=FIRST_SEED)
    return options


def parse(options: argparse.ArgumentParser) -> argparse.Namespace:
    """Adds `--write`, and parses. The manual has only what a study gives at its defaults."""
    options.add_argument("--write", action="store_true", help="put the results into docs/ too")
    arguments = options.parse_args()
    if arguments.write and any(word.startswith("--") and word != "--write" for word in sys.argv[1:]):
        options.error("--write takes no other option. Leave it out to print the table.")
    return arguments


def seeds(arguments: argparse.Namespace) -> range:
    return range(arguments.first_seed, arguments.first_seed + arguments.runs)


def paper_networks() -> Path:
    """The file of the CartPole Q-networks of the paper's authors, which poml does not ship."""
    path = Path(os.environ.get("PAPER_NETWORKS", ""))
    if not path.is_file():
        sys.exit("Set PAPER_NETWORKS to the file of the authors' Q-networks. docs/paper.md gives its keys.")
    return path.resolve()


# Kept fits


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def work_folder() -> Path:
    """Returns the folder for the fits of this code. It is named by a hash of poml/ and configs/."""
    contents = hashlib.sha256()
    for path in sorted([*(ROOT / "poml").rglob("*"), *(ROOT / "configs").rglob("*")]):
        if path.is_file() and "__pycache__" not in path.parts:
            contents.update(path.relative_to(ROOT).as_posix().encode())
            contents.update(path.read_bytes())
    return RESULTS_FOLDER / contents.hexdigest()[:16]


def replace_text(path: Path, text: str) -> None:
    """Writes a file whole or not at all. The caller holds a lock on it."""
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps a function's answers as JSON in the work folder, so that a stopped study goes on and studies share fits.

    The key is the function's source and its arguments, which must be plain values. It does not cover what the
    function reads from elsewhere in the studies: after changing a study's cases, delete the folder.
    """
    source = inspect.getsource(function)
    study = Path(inspect.getfile(function)).stem

    @wraps(function)
    def keeping(*arguments: Any) -> Any:
        folder = work_folder() / study / function.__name__
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{digest(source + repr(arguments))}.json"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                replace_text(path, json.dumps(function(*arguments)))
        return json.loads(path.read_text())

    return keeping


def poml_command(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "poml", *map(str, words)], cwd=ROOT, check=True, stdout=subprocess.DEVNULL)


def sweep(name: str, *settings: str) -> Path:
    """Runs a sweep of `poml train`, or what is left of it, and returns its folder. Reports call it `name`."""
    folder = work_folder() / "sweeps" / digest(repr(settings)) / name
    if folder.exists():
        poml_command("resume", folder)
    else:
        poml_command("train", "-m", *settings, "workers=1", f"cache_dir={SIMULATIONS}", f"hydra.sweep.dir={folder}")
    return folder


def report(*sweeps: Path) -> Path:
    """Runs `poml report` on some sweeps, and returns the folder with report.csv and the figures."""
    folder = work_folder() / "reports" / digest(repr(sweeps))
    poml_command("report", *sweeps, f"out={folder}")
    return folder


# Summaries


def covers(interval: Sequence[float], truth: float) -> bool:
    low, high = interval
    return bool(low <= truth <= high)


def rmse(errors: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def significant(number: float, digits: int = 2) -> str:
    """Rounds to some significant digits, with no exponent and with trailing zeros."""
    exponent = int(f"{number:.{digits - 1}e}".partition("e")[2])
    return f"{number:.{max(digits - 1 - exponent, 0)}f}"


def paired_difference(values: ArrayLike, reference: ArrayLike, decimals: int = 3) -> str:
    """Formats the mean of `values − reference` over the same logs, and its standard error."""
    differences = pd.Series(np.asarray(values) - np.asarray(reference))
    return f"{differences.mean():+.{decimals}f} ± {differences.sem():.{decimals}f}"


# Tables


def print_table(header: Row, rows: Iterable[Row]) -> str:
    """Prints a Markdown table as its rows arrive, and returns it. A row may be shorter than the header."""

    def line(cells: Row) -> str:
        texts = [str(cell) for cell in cells] + [""] * (len(header) - len(cells))
        with_hyphens = f"| {' | '.join(texts)} |"
        return re.sub(r"(?<= )-(?=\d)", "−", with_hyphens)

    lines = [line(header), "|" + "---|" * len(header)]
    print(*lines, sep="\n", flush=True)
    for row in rows:
        lines.append(line(row))
        print(lines[-1], flush=True)
    print(flush=True)
    return "\n".join(lines)


def marked_block(name: str) -> re.Pattern[str]:
    """Matches a table's two markers, with no other marker between them."""
    return re.compile(rf"<!-- table: {re.escape(name)} -->(?:(?!<!--).)*<!-- end -->", re.DOTALL)


def page_with_table(name: str) -> Path:
    pages = []
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for _ in marked_block(name).finditer(page.read_text(encoding="utf-8")):
            pages.append(page)
    if len(pages) != 1:
        sys.exit(f"The manual must have `<!-- table: {name} -->` and then `<!-- end -->` once, not {len(pages)} times.")
    return pages[0]


def read_table(name: str) -> list[list[str]]:
    """Returns a published table's header and rows. A blank first cell stands for the one above it."""
    [block] = marked_block(name).findall(page_with_table(name).read_text(encoding="utf-8"))
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if line.startswith("| ")]
    for above, row in itertools.pairwise(rows):
        row[0] = row[0] or above[0]
    return rows


def published(table: str, column: str, *labels: str) -> str:
    """Returns a column's entry in the one row of a published table whose first cells are `labels`."""
    header, *rows = read_table(table)
    [row] = [row for row in rows if tuple(row[: len(labels)]) == labels]
    return row[header.index(column)]


def write_table(name: str, header: Row, rows: Iterable[Row]) -> None:
    """Prints a table, and puts it between `<!-- table: NAME -->` and `<!-- end -->` in the page that has them.

    Give the rows as a generator: the markers are then checked before anything is fitted.
    """
    page_with_table(name)
    table = print_table(header, rows)
    block = f"<!-- table: {name} -->\n\n{table}\n\n<!-- end -->"
    (ROOT / "outputs").mkdir(exist_ok=True)
    with FileLock(ROOT / "outputs/docs.lock"):  # another study may be writing the same page
        page = page_with_table(name)
        replace_text(page, marked_block(name).sub(lambda _: block, page.read_text(encoding="utf-8")))


def show_tables(arguments: argparse.Namespace, **tables: tuple[Row, Iterable[Row]]) -> None:
    """Prints some tables, each given by name as its header and its rows. Under `--write`, the manual gets them too."""
    if not arguments.write:
        for header, rows in tables.values():
            print_table(header, rows)
        return
    for name in tables:
        page_with_table(name)
    for name, (header, rows) in tables.items():
        write_table(name, header, rows)


def image_path(arguments: argparse.Namespace, name: str) -> Path:
    """Returns where a picture goes: into the manual under `--write`, and else into the work folder."""
    folder = IMAGES if arguments.write else work_folder() / "images"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name
