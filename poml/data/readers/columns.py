"""Which column plays which role."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Literal

from poml.data.episodes import folded
from poml.errors import PomlError, require, require_choice

MAX_COLUMNS = 2000
PREFIXES = {"observations": "obs_", "proxies": "proxy_", "covariates": "cov_"}
ENDING_NAMES = ("done", "dones", "terminal", "terminals", "terminations", "is_terminal", "ended", "dead", "died")
CUT_OFF_NAMES = ("truncated", "truncations", "timeout", "timeouts", "time_out", "time_outs")
ID_HINTS = r".*(episode|trajectory).*"
SEQUENCE_HINTS = ID_HINTS + r"|(time_?)?step|dones|terminals|terminations|is_terminal"
NEXT_MARKS = r"next|nxt|tp1|t\+1|tplus1|prime|following|lead1?|after|post|new|'|\+"
SINGLE_ROLES = ("truncated", "cluster", "weight")  # each has no column unless the user names one


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. Names match whatever their case and spacing."""

    episode: str | None = "episode"  # None: one decision a row
    step: str | None = "step"  # numbers or timestamps; None: the order of the rows
    action: str | Sequence[str] = "action"  # one column, or several
    reward: str = "reward"
    terminated: str | Sequence[str] | None = "terminated"  # one column, or several if episodes end in several ways
    observations: Sequence[str] | None = None  # None: those that begin with obs_
    proxies: Sequence[str] | None = None  # proxy_
    covariates: Sequence[str] | Literal["rest"] | None = None  # cov_; "rest" is every column with no other role
    categorical: Sequence[str] = ()
    ignore: Sequence[str] = ()  # never given a role by prefix or by "rest"
    ends: str | None = None  # without a terminated column: "terminated" or "cut_off"
    missing: str = "error"  # or "impute"
    max_gap: float | str | None = None
    time_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "point" or "comma"
    truncated: str | None = None  # marks where the log was cut off; it ends an episode where there are no ids
    cluster: str | None = None  # a site, household or user, whose episodes are not independent
    weight: str | None = None  # each episode's sampling weight
    sheet: str | int | None = None  # of an Excel workbook
    action_kind: str = "discrete"  # or "continuous", for a dose or a price
    censored: str | None = None  # in a wide table, the stem of the flags that say who was lost after each action
    text: Sequence[str] = ()  # free text; with no other role, such a column is an observation

    @property
    def actions(self) -> list[str]:
        """The action's columns."""
        return list(self.action) if isinstance(self.action, list | tuple) else [str(self.action)]

    @property
    def decimal_mark(self) -> str | None:
        return {"point": ".", "comma": ","}.get(self.decimal or "", self.decimal)

    @property
    def endings(self) -> list[str]:
        """The columns that mark an ending."""
        if self.terminated is None:
            return []
        return list(self.terminated) if isinstance(self.terminated, list | tuple) else [str(self.terminated)]

    def __post_init__(self) -> None:
        require(self.actions, "`action` is empty. Name the action's column, or its several columns.")
        require_choice("action_kind", self.action_kind, ("discrete", "continuous"))
        require_choice("ends", self.ends, (None, "terminated", "cut_off"))
        require_choice("missing", self.missing, ("error", "impute"))
        require_choice("decimal", self.decimal, (None, "point", "comma", ".", ","))


@dataclass(frozen=True)
class Header:
    """A table's column names, with look-ups that forgive case and spacing."""

    names: list[str]
    source: str
    vectors: dict[str, list[str]] = field(default_factory=dict)  # the columns that each vector was spread to

    def find(self, name: object) -> str | None:
        exact = [own for own in self.names if own == str(name)]
        found = exact or [own for own in self.names if folded(own) == folded(name)]
        require(len(found) < 2, f"{self.source} has {len(found)} columns named {name!r}. Rename or remove one.")
        return found[0] if found else None

    def need(self, name: object, option: str) -> str:
        found = self.find(name)
        if found is None:
            close = get_close_matches(str(name), self.names, 1, 0.75)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(self.names[:20])}."
            raise PomlError(f"{self.source} has no column {name!r}. {hint} Name the right one with `{option}`.")
        return found

    def each(self, names: Sequence[str], option: str) -> list[str]:
        vectors = {folded(name): parts for name, parts in self.vectors.items()}
        listed = [names] if isinstance(names, str) else names
        return [each for name in listed for each in vectors.get(folded(name)) or [self.need(name, option)]]

    def following(self) -> dict[str, str]:
        """Each column that is named as another's next value, such as next_obs_0 or obs_0_tp1 -> that other column."""

        def squashed(name: str) -> str:
            return re.sub(r"[\W_]+", "", name.casefold())

        twins = {squashed(name): name for name in reversed(self.names) if not name.endswith(("'", "+"))}
        found: dict[str, str] = {}
        for name in self.names:
            for mark in re.finditer(NEXT_MARKS, name, re.IGNORECASE):
                twin = twins.get(squashed(name[: mark.start()] + name[mark.end() :]), name)
                found |= {name: twin} if twin != name else {}
        return found

    def prefixed(self, prefix: str) -> dict[str, str]:
        """Name -> what follows the prefix."""
        words = re.split(r"[\s_]", prefix)
        pattern = re.compile(r"[\s_]".join(map(re.escape, words)) + r"\s*(.+)", re.IGNORECASE | re.DOTALL)
        found = {name: match[1] for name in self.names if (match := pattern.fullmatch(name))}
        for name in {name for name in found if self.names.count(name) > 1}:
            self.find(name)  # refuses it
        return found


def assign_roles(
    header: Header, options: TableOptions, varies: Callable[[str], bool]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The column of each single role that is present, and the columns of each group."""
    first, *other_actions = header.each(options.actions, "action")
    single = {"action": first, "reward": header.need(options.reward, "reward")}
    single |= {role: header.need(name, role) for role in SINGLE_ROLES if (name := getattr(options, role)) is not None}
    if options.episode is not None and (options.episode != "episode" or header.find("episode")):
        single["episode"] = header.need(options.episode, "episode")
        if options.step is not None:
            single["step"] = header.need(options.step, "step")
        single |= _ending(header, options)
    else:
        single |= _without_ids(header, options, single, varies)
    named = {group: getattr(options, group) for group in PREFIXES}
    groups = {group: header.each(names, group) for group, names in named.items() if names not in (None, "rest")}
    one_event = single.get("terminated") == single["reward"]  # it earns 1, and ends the episode
    claimed = [name for role, name in single.items() if not (one_event and role == "terminated")]
    other_endings = [name for name in header.each(options.endings[1:], "terminated") if name != single["reward"]]
    claimed += [name for names in (other_actions, other_endings, *groups.values()) for name in names]
    for name in claimed:
        require(claimed.count(name) == 1, f"Column {name!r} is given two roles. Each column can have one.")
    ignored = header.each(options.ignore, "ignore")
    following = [name for name, twin in header.following().items() if twin not in ignored]
    taken = {*claimed, *ignored, *following}
    for group, prefix in PREFIXES.items():
        if named[group] is None:
            groups[group] = [name for name in header.prefixed(prefix) if name not in taken]
    roleless = [
        name for name in header.each(options.text, "text") if all(name not in own for own in (taken, *groups.values()))
    ]
    groups["observations"] = [*groups["observations"], *roleless]
    if named["covariates"] == "rest":
        taken |= {*groups["observations"], *groups["proxies"], *header.prefixed("prob_")}
        groups["covariates"] = header.each([name for name in header.names if name not in taken], "covariates")
    require(
        groups.get("observations"),
        f"{header.source} has no observation column. Begin their names with obs_, or list them under `observations`.",
    )
    count = sum(map(len, groups.values()))
    require(count <= MAX_COLUMNS, f"{count:,} columns have a role; the limit is {MAX_COLUMNS:,}. Choose fewer.")
    return single, groups


def _without_ids(
    header: Header, options: TableOptions, single: dict[str, str], varies: Callable[[str], bool]
) -> dict[str, str]:
    """End flags make the episodes, in the order of the rows. With none, each row is a decision of its own."""
    name = next(iter(options.endings), None)
    flag = None if name is None else header.find(name) if name == "terminated" else header.need(name, "terminated")
    flagged = "truncated" in single or (flag is not None and (options.endings != ["terminated"] or varies(flag)))
    # A forgotten column must not turn a sequential log into a bandit, nor join two episodes into one.
    pattern = ID_HINTS if "truncated" in single or name not in ("terminated", None) else SEQUENCE_HINTS
    hints = [own for own in header.names if re.fullmatch(pattern, folded(own)) and varies(own)]
    hints = [own for own in hints if own not in (flag, *single.values()) and options.episode is not None]
    hints += [options.step] if options.step and options.step != "step" and not flagged else []
    if hints or (options.ends == "cut_off" and not flagged):
        raise PomlError(
            f"{header.source} has no column 'episode', though {(hints or ['ends'])[0]!r} suggests a sequence. Name it "
            "with `episode`, or the end flags with `terminated`. If each row is a decision of its own, set `episode` "
            "to null, and leave `step` and `ends` unset."
        )
    if not flagged:
        return {}
    for own in header.names:
        require(
            "truncated" in single or folded(own) not in CUT_OFF_NAMES or own in options.ignore,
            f"{header.source} has no episode ids, and {own!r} seems to end episodes too. Name it with `truncated`, or "
            "list it under `ignore`.",
        )
    step = options.step and (header.find("step") if options.step == "step" else header.need(options.step, "step"))
    found = {"episode": "", "terminated": flag, "step": step}  # no column has the empty name
    return {role: own for role, own in found.items() if own is not None}


def _ending(header: Header, options: TableOptions) -> dict[str, str]:
    if not options.endings:
        return {}
    if options.endings != ["terminated"] or header.find("terminated"):
        return {"terminated": header.need(options.endings[0], "terminated")}
    for name in header.names:
        require(
            options.ends or folded(name) not in ENDING_NAMES,
            f"{header.source} has no column 'terminated', but has {name!r}. Name it with `terminated` if it marks "
            "true endings, or set `ends` to terminated or cut_off.",
        )
    return {}
