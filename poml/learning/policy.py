"""A learned policy, and its file."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from poml.data.allowed import flags_of
from poml.data.episodes import JOINT, Array, Episodes, Source, label
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.data.readers.table import read_rows
from poml.errors import require
from poml.estimation.column_encoders import Encoders, maker_of
from poml.estimation.saved_modules import ModuleFile
from poml.io.ownership import POLICY_FILE, require_replaceable
from poml.learning.classes import Support
from poml.learning.inputs import STAFF, Input, Reader
from poml.learning.tree import Tree
from poml.networks import Network
from poml.policies.base import Policy

FORMAT = 1
NAMED = 6  # inputs in a linear rule's description


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedPolicy(Policy):
    """Takes the action with the best score, among those that are allowed and that the log supports.

    `poml.evaluate` takes it like any policy. A missing value counts as the mean, and so does an unseen category.
    """

    reader: Reader  # turns a table's columns into the rule's inputs
    rule: Tree | nn.Module  # a module gives the scores [rows, actions]
    support: Support | None  # a tree has it in its leaves
    prices: list[float]  # on each action's score, for a budget
    actions: list[str]  # the labels, or the doses of its grid
    action_columns: list[str]  # where the staff's choice is in new rows
    is_dose: bool = False  # whether the action is continuous
    shapes: dict[str, list[int]] = field(default_factory=dict)  # of each encoder's values
    allowed: dict[str, str] | Callable[[Any], Any] | bool = False  # True stands for a function, which no file holds

    @property
    def is_computed(self) -> bool:
        return True

    def predict(self, rows: Any, allowed: Callable[[Any], Any] | None = None) -> Array:
        """[rows]: the actions, in the log's labels, for a table or a path with the columns that it reads.

        If it was learned under an `allowed` function and then stored, give that function again.
        """
        return _as_logged(self.actions, len(self.action_columns) > 1)[self._on_new(rows, allowed)]

    def predict_proba(self, rows: Any, allowed: Callable[[Any], Any] | None = None) -> pd.DataFrame:
        """[rows, actions]: the same as probabilities, with a column for each label."""
        names = list(_as_logged(self.actions, len(self.action_columns) > 1))
        return pd.DataFrame(
            np.eye(len(self.actions))[self._on_new(rows, allowed)], columns=pd.Index(names, tupleize_cols=False)
        )

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        found = pd.DataFrame(
            np.eye(len(self.actions))[self._on_log(log)], columns=[log.action_label(each) for each in self.actions]
        )
        return found.reindex(columns=list(dict.fromkeys([*log.actions, *found])), fill_value=0.0)

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        return (np.array(self.actions, float)[self._on_log(log)], np.zeros(len(log))) if self.is_dose else None

    def inputs(self, log: Episodes) -> Tensor:
        """[rows, d]: a log as the rule reads it."""
        return self.reader(with_staff(self.view(log, 0, None), log, self.reads_action), log.source)

    @torch.no_grad()
    def choose(self, x: Tensor, allowed: Tensor | None = None) -> Tensor:
        """[rows]: the place of each row's action. A tree's barred action gives way to the first that is allowed."""
        if isinstance(self.rule, Tree):
            scores = nn.functional.one_hot(self.rule(x), len(self.actions)).double()
        else:
            scores = self.rule(x).double() - torch.tensor(self.prices)
        span = 2 * float(scores.abs().max()) + 1
        scores = scores if self.support is None else scores + span * self.support(x)
        return (scores if allowed is None else scores + 2 * span * allowed).argmax(1)

    def conditions(self) -> list[list[str]]:
        """For each leaf of a tree, what leads to it."""
        assert isinstance(self.rule, Tree)

        def said(at: int, threshold: float, above: bool) -> str:
            text = self.reader.inputs[at].test(threshold)
            return (
                text
                if above
                else " ≤ ".join(text.rsplit(" > ", 1))
                if self.reader.inputs[at].level is None
                else text.replace(" is ", " is not ", 1)
            )

        return [[said(*step) for step in path] for _, path in self.rule.leaves()]

    def __repr__(self) -> str:
        if isinstance(self.rule, Tree):
            ways = zip(self.conditions(), self.rule.leaves(), strict=True)
            return "\n".join(
                (f"if {' and '.join(way)}" if way else "always") + f": {self.actions[leaf.action]}"
                for way, (leaf, _) in ways
            )
        if not hasattr(self.rule, "matrix") or len(self.actions) != 2:
            return f"the best of {len(self.actions)} actions, by scores on {', '.join(self.reader.columns)}"
        *slopes, offset = self.rule.get_buffer("matrix").diff()[:, 0].tolist()
        terms = sorted(zip(slopes, self.reader.inputs, strict=True), key=lambda pair: -abs(pair[0]))
        offset += self.prices[0] - self.prices[1] - sum(slope * each.mean / each.scale for slope, each in terms)
        sums = "".join(
            f" {slope / each.scale:+.3g}·{each.column if each.level is None else f'[{each.test(0)}]'}"
            for slope, each in terms[:NAMED]
        )
        return f"{self.actions[1]} if {offset:.3g}{sums}{' + …' * (len(terms) > NAMED)} > 0, else {self.actions[0]}"

    def save(self, path: str | Path) -> None:
        """One safetensors file, for `poml.load_policy`. In a folder it is named policy.safetensors."""
        path, file = _file(path), ModuleFile()
        require_replaceable([path])
        plain = ("prices", "actions", "action_columns", "is_dose", "shapes", "reads_action", "reads_proxy")
        content = {name: getattr(self, name) for name in plain} | {
            "inputs": [asdict(each) for each in self.reader.inputs],
            "sources": self.reader.sources,
            "encoders": {name: file.describe(each) for name, each in self.reader.encoders.items()},
            "rule": asdict(self.rule) if isinstance(self.rule, Tree) else file.describe(self.rule),
            "support": self.support and [file.describe(self.support.matrix), self.support.least],
            "allowed": callable(self.allowed) or self.allowed,
        }
        file.describe(torch.zeros(1))  # older safetensors cannot read a file with no tensor
        file.write(path, FORMAT, "policy", content)

    def _on_log(self, log: Episodes) -> Array:
        if log.allowed is not None:
            flags = pd.DataFrame(log.allowed, columns=log.actions[: log.allowed.shape[1]]).reindex(
                columns=self.actions, fill_value=True
            )
            return self.choose(self.inputs(log), torch.tensor(flags.to_numpy(bool).copy())).numpy()
        everything = pd.concat(
            [frame for frame in (log.observations, log.covariates, log.others) if frame.shape[1]], axis=1
        )
        return self.choose(
            self.inputs(log), self._allowed(everything.loc[:, ~everything.columns.duplicated()], log.source, None)
        ).numpy()

    def _on_new(self, rows: Any, allowed: Callable[[Any], Any] | None) -> Array:
        frame, source = read_rows(rows, [name for name, shape in self.shapes.items() if not shape])
        if self.reads_action:
            header = Header(list(frame.columns), source.name)
            if absent := [name for name in self.action_columns if not header.find(name)]:
                source.refuse_columns(absent)
            chosen = frame[header.each(self.action_columns, "action")]
            frame[STAFF] = chosen.iloc[:, 0] if self.is_dose else chosen.map(label).agg(JOINT.join, axis=1)
        return self.choose(self.reader(frame, source), self._allowed(frame, source, allowed)).numpy()

    def _allowed(self, frame: pd.DataFrame, source: Source, given: Callable[[Any], Any] | None) -> Tensor | None:
        rule = given or self.allowed
        require(rule is not True, "This policy was learned under an `allowed` function. Pass that again, as allowed=.")
        if isinstance(rule, bool):
            return None
        if callable(rule):
            columns = flags_of(rule, frame, self.actions)
        else:
            header = Header(list(frame.columns), source.name)
            if absent := [name for name in rule.values() if not header.find(name)]:
                source.refuse_columns(absent)
            columns = {action: frame[header.need(name, "allowed")] for action, name in rule.items()}
        flags = pd.DataFrame({label(action): cells.flags(column, source) == 1 for action, column in columns.items()})
        return torch.tensor(flags.reindex(columns=self.actions, fill_value=True).to_numpy(bool).copy())


def load_policy(path: str | Path, network: Network | None = None, encoders: Encoders | None = None) -> LearnedPolicy:
    """From `save`, or from the folder of `poml learn`. No code runs. Pass your own network or encoders again.

    Args:
        path: The file, or its folder.
        network: The class that `learn` was given, if it was your own.
        encoders: As they were given to `learn`.
    """
    file = ModuleFile()
    stored = file.read(_file(path), FORMAT, "policy")
    sources, rule, support = stored.pop("sources"), stored.pop("rule"), stored.pop("support")
    roles = {name: "observations" for columns in sources.values() for name in columns}
    with torch.random.fork_rng([]):
        own = {
            name: file.build(each, maker_of(encoders or {}, sources[name], stored["shapes"][name], roles), "encoders")
            for name, each in stored.pop("encoders").items()
        }
        rule = file.build(rule, network).eval() if "type" in rule else Tree.from_dict(rule)
    reader = Reader([Input(**each) for each in stored.pop("inputs")], sources, own)
    return LearnedPolicy(
        reader=reader, rule=rule, support=support and Support(file.build(support[0]), support[1]), **stored
    )


def with_staff(seen: pd.DataFrame, log: Episodes, reads_action: bool) -> pd.DataFrame:
    if not reads_action:
        return seen
    if log.dose is not None:
        return seen.assign(**{STAFF: log.staff_choice()})
    codes = (log.chosen if log.staff is None else log.staff).clip(0)
    return seen.assign(**{STAFF: pd.Categorical.from_codes(codes, pd.Index(log.actions))})


@dataclass(frozen=True, eq=False)
class OneLeaf(Policy):
    """A tree's rule in one of its leaves, and the staff's choice elsewhere."""

    policy: LearnedPolicy
    leaf: int

    @classmethod
    def of(cls, policy: LearnedPolicy, leaf: int) -> "OneLeaf":
        return replace(cls(policy, leaf), reads_action=True, reads_proxy=policy.reads_proxy)

    @property
    def is_computed(self) -> bool:
        return True

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        assert isinstance(self.policy.rule, Tree)
        own, inside = (
            self.policy.probabilities(log),
            (self.policy.rule.leaf_of(self.policy.inputs(log)) == self.leaf).numpy(),
        )
        own.loc[~inside] = np.eye(own.shape[1])[(log.chosen if log.staff is None else log.staff).clip(0)[~inside]]
        return own


def _file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path / POLICY_FILE if path.is_dir() else path


def _as_logged(actions: list[str], joint: bool) -> Array:
    """Labels as numbers if they all are, and as tuples if an action has several columns."""
    none = np.zeros(len(actions))
    columns = ("",) * (actions[0].count(JOINT) + 1) if joint else ()
    return Episodes(
        pd.DataFrame(), none, none, np.arange(len(actions)), none, none, tuple(actions), action_columns=columns
    ).staff_choice()
