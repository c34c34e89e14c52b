"""A learned policy: it reads rows as its log was read, and decides within its limits."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from poml.data.allowed import flags_of
from poml.data.conditions import path_text
from poml.data.episodes import Array, Episodes, as_logged
from poml.data.media import plain
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.data.readers.new_rows import NewRows
from poml.data.readers.reading import Unmatched
from poml.errors import PomlError, require
from poml.estimation.fitting.column_encoders import Encoders
from poml.learning import saved_policy
from poml.learning.barred import Bars, allowed_by_columns, allowed_by_function, as_mask, require_one
from poml.learning.decision import Limits, Support, decide, lots_of
from poml.learning.inputs import LOT, Reader
from poml.learning.rules import LinearRule, NetworkRule
from poml.learning.tree import Tree
from poml.legacy.policies import LogisticSupport
from poml.networks import Network
from poml.policies.base import Policy

LOTS = (np.arange(100) + 0.5) / 100  # over which a lottery's probabilities are taken
ALLOWED_AGAIN = "This policy was learned under an `allowed` function. Pass that again, as allowed=."


@dataclass(frozen=True, eq=False)
class Asked:
    """Holds some new rows as a policy read them, and what was amiss in them."""

    rows: NewRows
    seen: pd.DataFrame
    allowed: Array
    unmatched: Unmatched

    def warn(self) -> None:
        lines = [*self.rows.skipped, *self.unmatched.lines()]
        if lines:
            warnings.warn("\n".join(lines), stacklevel=3)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LearnedPolicy(Policy):
    """Takes the action with the best score, among those that are allowed and that the log supports.

    `poml.evaluate` takes it like any policy. Printing it gives its rule.
    """

    reader: Reader  # turns a table's columns into what the rule reads
    rule: Tree | LinearRule | NetworkRule  # gives the scores [rows, actions]
    support: Support | LogisticSupport
    prices: list[float]  # taken from each action's score, for a budget
    lottery: list[float]  # times a row's lot, added to each action's score
    actions: list[str]  # the labels, or the doses of its grid
    is_dose: bool = False  # whether the action is continuous
    shapes: dict[str, list[int]] = field(default_factory=dict)  # of each encoder's values
    allowed: dict[str, str] | Callable[[Any], Any] | bool = False  # True stands for a function, which no file holds
    bars: Bars = field(default_factory=Bars)  # what is known of that function

    @property
    def is_computed(self) -> bool:
        return True

    @property
    def action_columns(self) -> list[str]:
        return self.reader.action_columns

    def predict(self, rows: Any, allowed: Callable[[Any], Any] | None = None, **file_options: Any) -> Array:
        """[rows]: the actions, in the log's own spelling. A cell that is not like the log's is refused, or warned of.

        Args:
            rows: A table or a path, with the columns that the policy reads.
            allowed: The function that it was learned under, if it was stored since.
            **file_options: `encoding`, `delimiter`, `decimal` or `sheet`, where the file is unlike the log's.
        """
        asked = self.ask(rows, allowed, **file_options)
        asked.warn()
        return self.labels[self.decided(asked.seen, asked.allowed)]

    def predict_proba(
        self, rows: Any, allowed: Callable[[Any], Any] | None = None, **file_options: Any
    ) -> pd.DataFrame:
        """[rows, actions]: the same as probabilities, with a column for each label. Only lots give fractions."""
        asked = self.ask(rows, allowed, **file_options)
        asked.warn()
        chances = self._chances(asked.seen, asked.allowed, lots_are_given=_has_lots(asked.rows))
        return pd.DataFrame(chances, asked.rows.index, pd.Index(list(self.labels), tupleize_cols=False))

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        chances = self._chances(self.inputs(log), self._allowed_in_log(log), lots_are_given=False)
        table = pd.DataFrame(chances, columns=[log.action_label(action) for action in self.actions])
        return table.reindex(columns=list(dict.fromkeys([*log.actions, *table])), fill_value=0.0)

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        if not self.is_dose:
            return None
        chosen = self.decided(self.inputs(log), self._allowed_in_log(log))
        return self.labels[chosen], np.zeros(len(log))

    def inputs(self, log: Episodes) -> pd.DataFrame:
        """Reads a log as the rule does, for `choose`."""
        unmatched = Unmatched(log.source)
        seen = self.reader.of_log(log, self.view(log, 0, None), self._names, unmatched)
        unmatched.warn_of_unknown_values()
        return seen.assign(**{LOT: lots_in(log, self.reader)}) if self.draws_lots else seen

    def choose(self, x: pd.DataFrame, allowed: Tensor | Array | None = None) -> Tensor:
        """[rows]: the place of each row's action, for `inputs` and a mask [rows, actions] of what is allowed."""
        mask = np.ones((len(x), len(self.actions)), bool) if allowed is None else np.asarray(allowed)
        return torch.as_tensor(self.decided(x, mask))

    def conditions(self) -> list[list[str]]:
        """Lists, for each leaf of a tree, the conditions that lead to it."""
        assert isinstance(self.rule, Tree)
        return [path_text(path) for _, path in self.rule.leaves()]

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Writes one safetensors file, for `poml.load_policy`. In a folder it is named policy.safetensors."""
        saved_policy.save_policy(self, path, overwrite)

    def __repr__(self) -> str:
        lines = self.rule.lines(self.actions, np.array(self.prices), np.array(self.lottery), self.support.nowhere)
        lines += self.support.lines(self.actions)
        if self.allowed is not False and not isinstance(self.rule, Tree):
            lines.append("a barred action gives way to the next best")
        if self.draws_lots:
            lines.append(f"{LOT} is drawn evenly from 0 to 1 for each row, as the budget does not reach all who gain")
        return "\n".join(lines)

    # What follows serves poml itself, and is not public.

    @property
    def labels(self) -> Array:
        if self.is_dose:
            return np.array(self.actions, float)
        if sorted(self.actions) == ["False", "True"] and self.reader.reading.is_whole:  # as text, both would be true
            return np.array([action == "True" for action in self.actions])
        return as_logged(self.actions, joint=len(self.action_columns) > 1)

    @property
    def draws_lots(self) -> bool:
        return any(self.lottery) or LOT in self.rule.columns

    def decided(self, seen: pd.DataFrame, allowed: Array) -> Array:
        """Returns each row's action: the open a with the highest  scoreₐ − priceₐ + lot · lotteryₐ."""
        scores = self.rule.scores(seen) - self.prices
        if any(self.lottery):
            scores = scores + seen[LOT].to_numpy()[:, None] * self.lottery
        return decide(scores, Limits(allowed, self.support(seen, len(self.actions))).open)

    def ask(self, given: Any, allowed: Callable[[Any], Any] | None = None, **file_options: Any) -> Asked:
        """Reads new rows, and works out which actions each is allowed."""
        require(allowed is None or callable(allowed), "`allowed` is a function here. The policy keeps its columns.")
        function = self.allowed if allowed is None else allowed
        require(function is not True, ALLOWED_AGAIN)
        rows = NewRows.of(given, self.reader.reading, self.reader.columns_behind(self._names), **file_options)
        unmatched = Unmatched(rows.source)
        seen = self.reader.of_rows(rows, self._names, unmatched)
        if self.draws_lots:
            seen[LOT] = _lots_of_new(rows)
        mask = np.ones((len(seen), len(self.actions)), bool)
        if isinstance(self.allowed, dict):
            mask &= allowed_by_columns(rows, self.allowed, self.actions, unmatched)
        if callable(function):
            mask &= allowed_by_function(rows, function, self.bars, self.actions, unmatched)
        return Asked(rows, seen, require_one(mask, rows.source), unmatched)

    @property
    def _names(self) -> list[str]:
        """The names that its rule and its support read, but for the lot."""
        return [name for name in dict.fromkeys([*self.rule.columns, *self.support.columns]) if name != LOT]

    def _chances(self, seen: pd.DataFrame, allowed: Array, lots_are_given: bool) -> Array:
        """Returns π [rows, actions]: the decision as a one-hot row, averaged over the lots unless those are given."""
        one_hot = np.eye(len(self.actions))
        if lots_are_given or not self.draws_lots:
            return one_hot[self.decided(seen, allowed)]
        counts = np.zeros((len(seen), len(self.actions)))
        for lot in LOTS:
            counts += one_hot[self.decided(seen.assign(**{LOT: lot}), allowed)]
        return counts / len(LOTS)

    def _allowed_in_log(self, log: Episodes) -> Array:
        """Returns the mask [rows, actions] of what is allowed: by the rule that the log was given, or else its own."""
        if log.allowed is not None:
            flags = pd.DataFrame(log.allowed, columns=log.actions[: log.allowed.shape[1]])
            labels = [log.action_label(action) for action in self.actions]
            return flags.reindex(columns=labels, fill_value=True).to_numpy(bool)
        require(self.allowed is not True, ALLOWED_AGAIN)
        if isinstance(self.allowed, bool):
            return np.ones((len(log), len(self.actions)), bool)

        table = pd.concat([frame for frame in (log.observations, log.covariates, log.others) if frame.shape[1]], axis=1)
        table = table.loc[:, ~table.columns.duplicated()]
        ignored = Unmatched(log.source)
        if callable(self.allowed):
            reading = self.reader.reading
            seen = reading.of_log(log, table, reading.named("observation", "covariate"), ignored)
            columns = flags_of(self.allowed, seen, self.actions)
        else:
            header = Header(list(table.columns), log.source.name)
            columns = {action: table[header.need(name, "allowed")] for action, name in self.allowed.items()}
        allowed = as_mask(columns, len(log), self.actions, ignored)
        # A row in which nothing was chosen, such as a closing one, may lack its flags.
        is_excused = (log.chosen < 0) & ~allowed.any(1)
        return require_one(allowed | is_excused[:, None], log.source)


def lots_in(log: Episodes, reader: Reader) -> Array:
    """Returns the lots [rows] of a log, which are those that `predict` draws for the same rows."""
    frames = [plain(frame) for frame in (log.observations, log.proxies, log.covariates) if frame.shape[1]]
    table = pd.concat(frames, axis=1)
    return lots_of(table[[name for name in reader.reading.columns if name in table]])


def _has_lots(rows: NewRows) -> bool:
    """Says whether the table brings its lots. Only that very name counts, as a column Lot may be a batch of goods."""
    return LOT in rows.table.frame


def _lots_of_new(rows: NewRows) -> Array:
    """Returns the table's own lots, or else draws them from those of the log's columns that it has."""
    if _has_lots(rows):
        lots = cells.numbers(rows.raw(LOT), rows.source)
        rows.source.refuse(~((lots >= 0) & (lots <= 1)), LOT, "a lot is a number from 0 to 1. Correct or remove it.")
        return lots
    columns = pd.DataFrame(index=pd.RangeIndex(len(rows.index)))
    for name in rows.reading.named("observation", "proxy", "covariate"):
        try:
            if rows.reading.columns[name].kind in ("number", "category"):
                columns[name] = rows.read([name], Unmatched(rows.source))[name]
        except PomlError:  # the policy does not read it, so it may be absent or malformed
            continue
    return lots_of(columns)


@dataclass(frozen=True, eq=False)
class OneLeaf(Policy):
    """Follows a tree in one of its leaves, and the staff elsewhere."""

    policy: LearnedPolicy
    leaf: int

    @classmethod
    def of(cls, policy: LearnedPolicy, leaf: int) -> "OneLeaf":
        return replace(cls(policy, leaf), reads_action=True, reads_proxy=policy.reads_proxy)

    @property
    def is_computed(self) -> bool:
        return True

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        policy = self.policy
        seen = policy.inputs(log)
        assert isinstance(policy.rule, Tree)
        places = np.array([log.actions.index(log.action_label(action)) for action in policy.actions])
        advised = places[policy.decided(seen, policy._allowed_in_log(log))]
        staff_choice = (log.chosen if log.staff is None else log.staff).clip(0)
        chosen = np.where(policy.rule.leaf_of(seen) == self.leaf, advised, staff_choice)
        return pd.DataFrame(np.eye(len(log.actions))[chosen], columns=log.actions)


def load_policy(path: str | Path, network: Network | None = None, encoders: Encoders | None = None) -> LearnedPolicy:
    """Loads what `save` or `poml learn` wrote. No code runs, so pass your own network or encoders again.

    Args:
        path: The file, or its folder.
        network: The class that `learn` was given, if it was your own.
        encoders: As they were given to `learn`.
    """
    return LearnedPolicy(**saved_policy.load(path, network, encoders))
