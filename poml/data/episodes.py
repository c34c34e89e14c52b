"""A log in memory: one row a step, sorted by episode and step."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poml.data.media import fingerprints
from poml.errors import PomlError, require

Array = NDArray[Any]
NO_ACTION = -1
MAX_ACTIONS = 1000
FEWEST_EPISODES = 6  # a log with fewer is cut into pieces, if it is long enough for `FEWEST_PIECES`
MOST_WITH_STUBS = 20  # episodes, if nearly all rows lie in those few
FEWEST_PIECES, SHORTEST_PIECE, USUAL_PIECE = 40, 5, 25  # the last two in rows
JOINT = " | "  # between the parts of an action that has several columns
SPELLINGS = (("1", "true", "yes", "t", "y"), ("0", "false", "no", "f", "n"))  # of one action
WIDENED = re.compile(r"-?\d{1,7}\.\d+")  # as 0.1 in float32 is, once it is printed as float64


def label(value: object) -> str:
    """The text of an action or category. 1, 1.0 and "1" are one label."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = unicodedata.normalize("NFC", str(value)).strip()
    if len(text) > 12 and WIDENED.fullmatch(text) and float(short := np.float32(text)) == float(text):
        return str(short) if len(str(short)) < 9 else text
    return text


def folded(text: object) -> str:
    """A name with the differences removed that typing and spreadsheets make: case, spaces, hyphens, 1 and 1.0."""
    plain = unicodedata.normalize("NFKC", label(text)).casefold()
    if re.fullmatch(r"[-+]?\d+[.,]\d*", plain):
        return label(float(plain.replace(",", ".")))
    return re.sub(r"(?<=\w)[\s_-]+", "_", plain)


def _words(name: object) -> list[str]:
    return [folded(word) for word in re.split(r"[\s|,;()\[\]_']+", label(name)) if word]


class _Spelling:
    """Finds a label among some, however it was typed."""

    def __init__(self, labels: list[str]) -> None:
        self.labels, self.alike = set(labels), defaultdict(list)
        yes_or_no = len(labels) <= 2 and all(folded(each) in sum(SPELLINGS, ()) for each in labels)
        self.family = {word: words[0] for words in SPELLINGS for word in words} if yes_or_no else {}
        for each in labels:
            self.alike[self.family.get(folded(each), folded(each))].append(each)

    def of(self, name: object) -> str:
        text = label(name)
        alike = self.alike.get(self.family.get(folded(text), folded(text)), [])
        return alike[0] if text not in self.labels and len(alike) == 1 else text


@dataclass(frozen=True)
class Source:
    """Where rows came from, so that a message can point at one."""

    name: str = "the log"
    rows: Array | None = None
    decimal: str | None = None  # the decimal mark, if the user or the file settles it
    delimiter: str = ","
    parts: tuple[tuple[str, int], ...] = ()  # of a folder: each file, and the number of the last row before it

    def number(self, row: int) -> int:
        return row + 1 if self.rows is None else int(self.rows[row])

    def at(self, row: int, column: object = None) -> str:
        name, before = self.parts[self.part_of(self.number(row))] if self.parts else (self.name, 0)
        return f"{name}, row {self.number(row) - before}" + ("" if column is None else f", column {column!r}")

    def part_of(self, numbers: Any) -> Any:
        """The place among `parts` of the file that holds each row number."""
        return np.searchsorted([before for _, before in self.parts], numbers) - 1

    def refuse(self, where: Array, column: object, problem: str) -> None:
        """An error at the first of some rows, if there are any."""
        if where.any():
            more = f" ({where.sum():,} rows in all)" if where.sum() > 1 else ""
            raise PomlError(f"{self.at(int(where.argmax()), column)}{more}: {problem}")

    def refuse_columns(self, absent: list[str]) -> NoReturn:
        raise PomlError(
            f"{self.name} has no column {', '.join(map(repr, absent[:10]))}, which the policy reads. Add it."
        )

    def listing(self, rows: Array) -> str:
        """Row numbers as ranges, such as 2-5, 9."""
        numbers = np.unique(rows + 1 if self.rows is None else self.rows[rows])
        breaks = np.flatnonzero(np.diff(numbers) > 1)
        begins, ends = numbers[np.append(0, breaks + 1)], numbers[np.append(breaks, -1)]
        shown = [f"{a}-{b}" if b > a else f"{a}" for a, b in zip(begins, ends, strict=True)]
        return ", ".join(shown)

    def take(self, rows: Array) -> "Source":
        return replace(self, rows=rows + 1 if self.rows is None else self.rows[rows])


@dataclass(frozen=True)
class FileFacts:
    """How a log's file was read: its options, units and value labels. `Reading` applies them to new rows."""

    options: dict[str, Any] = field(default_factory=dict)  # encoding, delimiter, decimal and sheet
    units: dict[str, str] = field(default_factory=dict)  # by column, for those that were written with a unit
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column and code, from a Stata or SPSS file
    by_codes: tuple[str, ...] = ()  # the labelled columns that were read as their codes


def by_index(found: Any, rows: int) -> Any:
    """Puts a Series or a DataFrame that a user's function returned in the order of rows 0, 1, …, by its index.

    Rows that the index lacks become missing. Any other output, or one whose index is not row numbers, is unchanged.
    """
    if not isinstance(found, pd.Series | pd.DataFrame):
        return found
    is_of_the_rows = found.index.is_unique and found.index.isin(range(rows)).all()
    return found.reindex(range(rows)) if is_of_the_rows else found


def as_logged(actions: Sequence[str], joint: bool) -> Array:
    """Converts labels back to the user's types: numbers where that loses nothing (not 007), and tuples if `joint`."""
    parts = pd.DataFrame([action.split(JOINT) if joint else [action] for action in actions])
    for at, column in parts.items():
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.notna().all() and list(map(label, numbers)) == list(column):
            parts[at] = numbers
    return (pd.Series(list(parts.itertuples(index=False, name=None))) if joint else parts[0]).to_numpy()


@dataclass(frozen=True, eq=False, repr=False)
class Episodes:
    """A log of episodes, with one row a step, sorted by episode and step.

    Build one with `read_table`, `from_arrays` or `read_minari`, which check their input. The staff are whoever chose
    the logged actions. A closing row is the last row of a censored episode: it has observations but no action.
    """

    observations: pd.DataFrame  # numbers as float64, labels as categories, and images and free text as objects
    episode: Array  # [rows]: the index of each row's episode, from 0
    step: Array  # [rows]: the step number, 0 at an episode's first row; a jump marks a gap
    action: Array  # [rows]: an index into `actions`, or NO_ACTION (-1) on a closing row
    reward: Array  # [rows]
    terminated: Array  # [rows]: whether the row's step ends its episode
    actions: tuple[str, ...]  # the actions' labels
    proxies: pd.DataFrame = field(default_factory=pd.DataFrame)  # the proxy columns, without the history
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)  # the covariates, which both bridges read
    others: pd.DataFrame = field(default_factory=pd.DataFrame)  # columns with no role, which a policy may read
    names: Array | None = None  # [episodes]: the user's label of each episode
    source: Source = Source()  # where it was read from, for messages
    roles: dict[str, str] = field(default_factory=dict)  # column name -> role, for `poml check`
    notes: tuple[str, ...] = ()  # what the reader decided or skipped
    cluster: Array | None = None  # [episodes]: the index of each episode's site, household or user
    weight: Array | None = None  # [episodes]: the sampling weights
    dose: Array | None = None  # [rows]: the doses, if the action is continuous; `actions` is then a grid of doses
    action_columns: tuple[str, ...] = ()  # the names of the action's columns, if it has several
    unrewarded: Array | None = None  # [rows]: the action of a row whose outcome is blank; elsewhere NO_ACTION
    allowed: Array | None = None  # [rows, actions]: which actions each row can get
    unseen_by_policies: tuple[str, ...] = ()  # covariates that poml added, and hides from the policies
    staff: Array | None = None  # [rows]: a choice of the staff to show a policy in place of the logged action
    decided_once: bool = False  # whether an episode's later rows only repeat its first action, beside later outcomes
    rank: Array | None = None  # [rows]: of a bandit's table with no ids, each row's place when sorted by content
    drop_out_doubts: tuple[str, ...] = ()  # reasons to think that episodes which count as censored have ended
    file: FileFacts = field(default_factory=FileFacts)  # the file's reading options, units and value labels

    def __len__(self) -> int:
        return len(self.episode)

    def __repr__(self) -> str:
        actions = f"actions {list(self.actions)}" if len(self.actions) <= 12 else f"{len(self.actions):,} actions"
        actions = actions if self.dose is None else f"doses {self.grid.min():g} to {self.grid.max():g}"
        return f"Episodes({self.count:,} episodes, {len(self):,} rows, {actions})"

    @property
    def count(self) -> int:
        """The number of episodes."""
        return int(self.episode[-1]) + 1

    @property
    def is_bandit(self) -> bool:
        """Whether each episode is one decision."""
        return len(self) == self.count and bool((self.terminated | (self.action == NO_ACTION)).all())

    @property
    def chosen(self) -> Array:
        """Each row's action index [rows]. Unlike `action`, it includes the actions whose outcome is blank."""
        return self.action if self.unrewarded is None else np.maximum(self.action, self.unrewarded)

    @cached_property
    def has_next(self) -> Array:
        """Whether the row below is the very next step of the same episode."""
        return np.append((np.diff(self.episode) == 0) & (np.diff(self.step) == 1), False)

    @property
    def has_few_long_episodes(self) -> bool:
        """Whether it has too few episodes for an interval, and enough rows to cut them into pieces.

        A few short ones beside them do not count, so it goes by the effective number of episodes.
        """
        if self.count > MOST_WITH_STUBS or len(self) < FEWEST_PIECES * SHORTEST_PIECE:
            return False
        return bool(len(self) ** 2 / (np.bincount(self.episode) ** 2).sum() <= FEWEST_EPISODES - 1)

    @cached_property
    def piece(self) -> Array:
        """[rows]: the index of each row's episode, or of its few steps if the log `has_few_long_episodes`."""
        if not self.has_few_long_episodes:
            return self.episode
        count = max(FEWEST_PIECES, len(self) // USUAL_PIECE)
        # One start in each stretch, at random. Evenly spaced ones could all fall on a Monday.
        starts = (np.arange(count) + np.random.default_rng(0).random(count)) * len(self) / count
        is_start = np.diff(self.episode, prepend=-1) > 0
        is_start[starts.astype(int)] = True
        return np.cumsum(is_start) - 1

    def column_of(self, role: str) -> str:
        """The table's own name for a role's column."""
        return next((name for name, own in self.roles.items() if own == role), role)

    @property
    def grid(self) -> Array:
        """The dose of each of `actions`. One that is named as below or above the logged ones counts as the nearest."""
        return np.array([float(action.split()[-1]) for action in self.actions])

    def action_label(self, name: object) -> str:
        """The log's own spelling of an action, if it has one. A tuple names one that has several columns."""
        if not self.action_columns:
            require(
                not isinstance(name, tuple | list),
                f"The policy names the action {name!r}, but the log's action is one column. List more under `action`.",
            )
            return label(name) if self.dose is not None else self._spellings[0].of(name)
        if not isinstance(name, tuple | list | np.ndarray):
            alike = [action for action in self.actions if _words(action) == _words(name)]
            if label(name) in self.actions or len(alike) == 1:
                return label(name) if label(name) in self.actions else alike[0]
            name = re.split(r"\s*[|,]\s*" if re.search("[|,]", str(name)) else "_", label(name).strip("()[]"))
        require(
            len(name) == len(self.action_columns),
            f"The policy names the action {tuple(name)!r}. Give a tuple, one value for each of {self.action_columns}.",
        )
        return JOINT.join(spelling.of(part) for spelling, part in zip(self._spellings, name, strict=True))

    @cached_property
    def _spellings(self) -> list["_Spelling"]:
        parts = [action.split(JOINT) if self.action_columns else [action] for action in self.actions]
        return [_Spelling(list(dict.fromkeys(levels))) for levels in zip(*parts, strict=True)]

    def taken(self) -> dict[str, Any]:
        """The logged action, as the user's own columns."""
        if self.dose is not None:
            return {"action": np.where(self.chosen == NO_ACTION, np.nan, self.dose)}
        labels = pd.Categorical.from_codes(self.chosen, pd.Index(self.actions))
        parts = {
            name: pd.Categorical(labels.map(lambda joint, at=at: joint.split(JOINT)[at], "ignore"))  # type: ignore[misc]
            for at, name in enumerate(self.action_columns)
        }
        return parts or {"action": labels}

    def staff_choice(self) -> Array:
        """The staff's action in each row, in the log's own labels.

        These are numbers if all labels are, tuples for several columns, or doses. A row with no action gets an
        arbitrary one, as no estimate reads a policy there.
        """
        if self.dose is not None:
            doses = self.dose if self.staff is None else self.staff
            return np.where(np.isnan(doses), self.grid[len(self.grid) // 2], doses)
        labels = as_logged(self.actions, joint=bool(self.action_columns))
        return labels[(self.chosen if self.staff is None else self.staff).clip(0)]

    def without(self, names: list[str]) -> "Episodes":
        """The log without the covariates `names`, which `covariates=rest` took but which hold a target policy."""
        taken = [name for name in names if name in self.covariates and name in self.others]
        if not taken:
            return self
        notes = (*self.notes, f"{', '.join(map(repr, taken))}: the policy's own, so not among the covariates.")
        roles = self.roles | dict.fromkeys(taken, "other")
        return replace(self, covariates=self.covariates.drop(columns=taken), roles=roles, notes=notes)

    def take(self, rows: Array) -> "Episodes":
        """The log of the given rows, in their order. The episodes that are left are numbered anew."""
        kept, episode = np.unique(self.episode[rows], return_inverse=True)
        changes: dict[str, Any] = {"episode": episode, "source": self.source.take(rows), "names": kept}
        for name in ("step", "action", "reward", "terminated", "dose", "unrewarded", "allowed", "staff", "rank"):
            changes[name] = None if (values := getattr(self, name)) is None else values[rows]
        for name in ("observations", "proxies", "covariates", "others"):
            frame = getattr(self, name)
            changes[name] = frame.iloc[rows].reset_index(drop=True) if frame.shape[1] else frame.iloc[:0]
        for name in ("names", "cluster", "weight"):
            changes |= {} if (values := getattr(self, name)) is None else {name: values[kept]}
        return replace(self, **changes)

    def in_fixed_order(self) -> "Episodes":
        """Sorted by `rank` if it has one, so that the folds do not depend on the order of a file's rows."""
        if self.rank is None:
            return self
        log = self.take(self.rank.argsort())  # its episodes keep their numbers
        of_episodes: dict[str, Any] = {name: getattr(log, name) for name in ("names", "cluster", "weight")}
        of_episodes = {name: values[log.episode] for name, values in of_episodes.items() if values is not None}
        return replace(log, episode=np.arange(len(log)), rank=None, **of_episodes)

    def earlier(self, lag: int, since: int = 0) -> Array:
        """For each row, the row `lag` steps before it; -1 across a gap or before step `since`."""
        rows, before = np.arange(-lag, len(self) - lag), slice(0, max(len(self) - lag, 0))
        known = (self.episode[before] == self.episode[lag:]) & (self.step[before] + lag == self.step[lag:])
        rows[lag:][~known | (self.step[before] < since)] = -1
        return rows.clip(-1)

    def digest(self) -> str:
        """A hash of everything that an estimator reads."""
        if self.rank is not None:
            return self.in_fixed_order().digest()
        digest = hashlib.sha256(repr(self.actions).encode())
        for array in (self.episode, self.step, self.action, np.nan_to_num(self.reward), self.terminated):
            digest.update(array.astype(np.float64).tobytes())
        for design in (self.cluster, self.weight):
            digest.update(b"" if design is None else design.tobytes())
        for frame in (self.observations, self.proxies, self.covariates):
            for name in frame:
                digest.update(fingerprints(frame[name]).tobytes())
        return digest.hexdigest()

    def to_frame(self) -> pd.DataFrame:
        """The log as a table in the layout that `read_table` reads, without a target policy's columns."""
        acted = self.action != NO_ACTION
        columns = {
            "episode": self.episode if self.names is None else self.names[self.episode],
            "step": self.step,
            **self.taken(),
            "reward": np.where(acted, self.reward, np.nan),
            "terminated": self.terminated.astype(int),
        }
        design = {"cluster": self.cluster, "weight": self.weight}
        columns |= {name: values[self.episode] for name, values in design.items() if values is not None}
        parts = [pd.DataFrame(columns), self.observations, self.proxies, self.covariates]
        return pd.concat([part for part in parts if part.shape[1]], axis=1)
