"""Which column plays which role."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal

from poml.data.episodes import folded
from poml.errors import PomlError, require, require_choice

MAX_COLUMNS = 2000
PREFIXES = {"observations": "obs_", "proxies": "proxy_", "covariates": "cov_"}
ENDING_NAMES = ("done", "dones", "terminal", "terminals", "terminations", "is_terminal", "ended", "dead", "died")
EPISODE_HINTS = r"(time_?)?step|terminated|.*(episode|trajectory).*"


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. Names match whatever their case and spacing."""

    episode: str | None = "episode"  # None: one decision a row
    step: str | None = "step"  # numbers or timestamps; None: the order of the rows
    action: str = "action"
    reward: str = "reward"
    terminated: str | None = "terminated"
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

    def __post_init__(self) -> None:
        require_choice("ends", self.ends, (None, "terminated", "cut_off"))
        require_choice("missing", self.missing, ("error", "impute"))
        require_choice("decimal", self.decimal, (None, "point", "comma", ".", ","))


@dataclass(frozen=True)
class Header:
    """A table's column names, with look-ups that forgive case and spacing."""

    names: list[str]
    source: str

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
        return [self.need(name, option) for name in ([names] if isinstance(names, str) else names)]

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
    single = {role: header.need(getattr(options, role), role) for role in ("action", "reward")}
    if _has_episodes(header, options, varies):
        single["episode"] = header.need(options.episode, "episode")
        if options.step is not None:
            single["step"] = header.need(options.step, "step")
        single |= _ending(header, options)
    named = {group: getattr(options, group) for group in PREFIXES}
    groups = {group: header.each(names, group) for group, names in named.items() if names not in (None, "rest")}
    claimed = [*single.values(), *(name for names in groups.values() for name in names)]
    for name in claimed:
        require(claimed.count(name) == 1, f"Column {name!r} is given two roles. Each column can have one.")
    taken = {*claimed, *header.each(options.ignore, "ignore")}
    for group, prefix in PREFIXES.items():
        if named[group] is None:
            groups[group] = [name for name in header.prefixed(prefix) if name not in taken]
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


def _has_episodes(header: Header, options: TableOptions, varies: Callable[[str], bool]) -> bool:
    if options.episode != "episode" or header.find("episode"):
        return options.episode is not None
    # A forgotten episode column must not turn a sequential log into a bandit.
    hints = [name for name in header.names if re.fullmatch(EPISODE_HINTS, folded(name)) and varies(name)]
    hints += [options.step] if options.step not in ("step", None) else []
    if hints:
        raise PomlError(
            f"{header.source} has no column 'episode', though {hints[0]!r} suggests a sequence. Name it with "
            "`episode`, or set that to null if each row is a decision of its own."
        )
    return False


def _ending(header: Header, options: TableOptions) -> dict[str, str]:
    if options.terminated is None:
        return {}
    if options.terminated != "terminated" or header.find("terminated"):
        return {"terminated": header.need(options.terminated, "terminated")}
    for name in header.names:
        require(
            options.ends or folded(name) not in ENDING_NAMES,
            f"{header.source} has no column 'terminated', but has {name!r}. Name it with `terminated` if it marks "
            "true endings, or set `ends` to terminated or cut_off.",
        )
    return {}
