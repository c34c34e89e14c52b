"""What was decided on reading a log, so that other rows are read in the same way. Policies and bridges keep it."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import JOINT, Array, Episodes, Source, folded, label
from poml.data.media import kind_of
from poml.data.readers import cells
from poml.errors import PomlError

ROLES = {"observations": "observation", "proxies": "proxy", "covariates": "covariate"}
FAR = 0.25  # of the log's range, beyond its ends
OTHER_SCALE = 8.0  # times brighter or darker than the log's images
MOST_LISTED = 5
OUTSIDE = "it lies far outside"


@dataclass(eq=False)
class Unmatched:
    """The cells that were not like the log's. Each entry is a column, what was amiss, and a mask of the rows."""

    source: Source
    found: list[tuple[str, str, Array]] = field(default_factory=list)

    def add(self, column: str, problem: str, rows: Array) -> None:
        if rows.any() and not any(each[:2] == (column, problem) for each in self.found):
            self.found.append((column, problem, rows))

    def lines(self) -> list[str]:
        lines = []
        for column, problem, rows in self.found:
            first = self.source.listing(np.flatnonzero(rows)[:MOST_LISTED]) + (
                ", …" if rows.sum() > MOST_LISTED else ""
            )
            lines.append(f"{self.source.name}, column {column!r}, {rows.sum():,} row(s) ({first}): {problem}.")
        return lines

    def by_row(self, count: int) -> list[str]:
        """For each row, all that was amiss in it."""
        notes: list[list[str]] = [[] for _ in range(count)]
        for column, problem, rows in self.found:
            for row in np.flatnonzero(rows):
                notes[row].append(f"{column}: {problem}")
        return ["; ".join(each) for each in notes]

    def warn_of_unknown_values(self) -> None:
        """Another log is expected to have numbers beyond this one's range, as a policy leads elsewhere."""
        unknown = Unmatched(self.source, [each for each in self.found if not each[1].startswith(OUTSIDE)])
        if unknown.found:
            warnings.warn("\n".join(unknown.lines()), stacklevel=3)


@dataclass(frozen=True)
class Column:
    """One column of a log, as it was read."""

    role: str
    kind: str  # number, category, text or image
    has_missing: bool = False
    levels: list[str] = field(default_factory=list)  # of a category
    unit: str | None = None  # of a number, or "" for none. None if that is not known
    mean: float = 0.0  # of a number
    extent: list[float] = field(default_factory=list)  # the least and the largest number, or pixel
    shape: list[int] = field(default_factory=list)  # of an image
    labels: dict[str, str] = field(default_factory=dict)  # of its codes, in a Stata or SPSS file
    by_codes: bool = False  # whether those codes were read, and not their labels

    @classmethod
    def of(cls, role: str, values: pd.Series) -> "Column":
        kind = kind_of(values)
        if kind == "text":
            return cls(role, kind, has_missing=bool(cells.is_missing(values).any()))
        if kind == "image":
            sample = np.stack(values.iloc[:: len(values) // 100 + 1].to_list())
            return cls(role, kind, extent=[float(sample.min()), float(sample.max())], shape=list(sample.shape[1:]))
        has_missing = bool(values.isna().any())
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(role, "category", has_missing, [label(level) for level in values.cat.categories])
        if values.isna().all():
            return cls(role, "number", has_missing)
        return cls(
            role, "number", has_missing, mean=float(values.mean()), extent=[float(values.min()), float(values.max())]
        )

    def read(self, values: pd.Series, source: Source, unmatched: Unmatched) -> pd.Series:
        """Some cells, in the log's own type and spelling. A category that the log lacks comes after its levels."""
        if self.kind == "text":
            if not self.has_missing:
                unmatched.add(
                    str(values.name), "it is blank, as none of the log's was", cells.is_missing(values).to_numpy()
                )
            return values.astype(object).fillna("").map(str).astype(object)
        if self.kind == "image":
            return self._images(values, source, unmatched)
        read = self._numbers(values, source, unmatched) if self.kind == "number" else self._levels(values, unmatched)
        if not self.has_missing:
            instead = f"the log's mean, {self.mean:.4g}" if self.kind == "number" else "none of the log's categories"
            unmatched.add(str(values.name), f"it is missing, and counts as {instead}", read.isna().to_numpy())
        return read

    def _numbers(self, values: pd.Series, source: Source, unmatched: Unmatched) -> pd.Series:
        name = str(values.name)
        if self.by_codes and not pd.api.types.is_numeric_dtype(values):
            codes = {folded(text): code for code, text in self.labels.items()}
            values = values.astype(object).map(lambda cell: codes.get(folded(cell), cell), "ignore")
        numbers = cells.numbers(values, source)
        self.require_unit(cells.unit_of(values, source), source.at(int(values.notna().argmax()), name))
        source.refuse(np.isinf(numbers), name, "the value is infinite. Correct it, or leave the cell empty.")
        if self.extent:
            low, high = self.extent
            is_far = (numbers < low - FAR * (high - low)) | (numbers > high + FAR * (high - low))
            unmatched.add(name, f"{OUTSIDE} the log's {low:.4g} to {high:.4g}. Check its unit", is_far)
        return pd.Series(numbers, values.index, name=name)

    def require_unit(self, unit: str | None, place: str) -> None:
        """A number with no unit is taken to be in the log's."""
        if unit and self.unit is not None and cells.singular(unit) != cells.singular(self.unit):
            own = f"in {self.unit}" if self.unit else "plain numbers"
            raise PomlError(f"{place}: the values are in {unit}, but the log's were {own}. Convert them.")

    def _levels(self, values: pd.Series, unmatched: Unmatched) -> pd.Series:
        codes, found = pd.factorize(values)
        level_of = _matcher(self.levels, self.labels)
        matched = [level_of(label(cell)) for cell in found]
        new = list(dict.fromkeys(level for level in matched if level is not None and level not in self.levels))
        levels = pd.Index([*self.levels, *new])
        places = np.array([-1 if level is None else levels.get_loc(level) for level in [*matched, None]])[codes]
        shown = ", ".join(map(repr, new[:MOST_LISTED]))
        problem = f"the log has no such category ({shown}), so it counts as none of the log's"
        unmatched.add(str(values.name), problem, places >= len(self.levels))
        return pd.Series(pd.Categorical.from_codes(places, levels), values.index, name=values.name)

    def _images(self, values: pd.Series, source: Source, unmatched: Unmatched) -> pd.Series:
        first = values.iloc[0]
        if not isinstance(first, np.ndarray) or list(first.shape) != self.shape:
            found = f"has shape {first.shape}" if isinstance(first, np.ndarray) else "is no image"
            raise PomlError(
                f"{source.at(0, values.name)}: this {found}, but the log's images have shape {tuple(self.shape)}. "
                "Give images of that size, and with the same colours."
            )
        if self.extent:
            largest, usual = max(float(np.abs(image).max()) for image in values), max(map(abs, self.extent))
            if largest and not usual / OTHER_SCALE <= largest <= usual * OTHER_SCALE:
                problem = f"its pixels reach {largest:.4g}, and the log's {usual:.4g}. Check their scale"
                unmatched.add(str(values.name), problem, np.ones(len(values), bool))
        return values


def _matcher(levels: list[str], labels: dict[str, str]) -> Callable[[str], str | None]:
    """From a cell's text to the level that it spells. That is None if it is blank, and the text itself if it is new.

    It is the same text, or the label of its code, or the only level that differs in no more than case, spacing, the
    spelling of a number, or that of yes and no.
    """
    known, alike = set(levels), defaultdict(list)
    is_yes_or_no = all(_plain(level, True) in ("0", "1") for level in levels)
    for level in levels:
        alike[_plain(level, is_yes_or_no)].append(level)

    def level_of(text: str) -> str | None:
        for spelling in (text, labels.get(_plain(text, False))):
            if spelling in known:
                return spelling
        candidates = alike.get(_plain(text, is_yes_or_no), [])
        if len(candidates) == 1:
            return candidates[0]
        return None if cells.is_blank(text) else text

    return level_of


def _plain(text: str, is_yes_or_no: bool) -> str:
    text = folded(text)
    if is_yes_or_no and text in cells.TRUTHS:
        return label(cells.TRUTHS[text])
    return str(int(text)) if text.isascii() and text.isdigit() else text


@dataclass(frozen=True)
class Reading:
    """A log's columns in their order, and how its file was read."""

    columns: dict[str, Column]
    options: dict[str, Any] = field(default_factory=dict)  # encoding, delimiter, decimal and sheet
    ids: list[str] = field(default_factory=list)  # the columns that named an episode, a step or a cluster
    other_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # of the codes in the columns with no role

    @classmethod
    def of(cls, log: Episodes) -> "Reading":
        columns: dict[str, Column] = {}
        for group, role in ROLES.items():
            columns |= {str(name): Column.of(role, values) for name, values in getattr(log, group).items()}
        names = list(log.action_columns) or [log.column_of("action")]
        for name, values in zip(names, log.taken().values(), strict=True):
            columns[name] = replace(Column.of("action", pd.Series(values)), has_missing=False)
        for name, column in columns.items():
            labels, by_codes = log.file.labels.get(name, {}), name in log.file.by_codes
            columns[name] = replace(column, unit=log.file.units.get(name, ""), labels=labels, by_codes=by_codes)
        ids = [name for name, role in log.roles.items() if role in ("episode", "step", "cluster")]
        other_labels = {name: labels for name, labels in log.file.labels.items() if name in log.others}
        return cls(columns, log.file.options, ids, other_labels)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Reading":
        columns = {name: Column(**each) for name, each in stored["columns"].items()}
        return cls(columns, stored["options"], stored["ids"], stored["other_labels"])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def is_whole(self) -> bool:
        """Whether it is a log's own. That of an earlier release's policy has only what the policy's inputs tell."""
        return bool(self.named(*ROLES.values()))

    def named(self, *roles: str) -> list[str]:
        """The columns of some roles, in the order of those."""
        return [name for role in roles for name, column in self.columns.items() if column.role == role]

    def of_log(self, log: Episodes, frame: pd.DataFrame, names: Iterable[str], unmatched: Unmatched) -> pd.DataFrame:
        """Some of the columns in `frame`, which are another log's. That log's reader may have decided otherwise."""
        spelt, read = {folded(name): name for name in frame} | {name: name for name in frame}, {}
        for name in names:
            own = spelt.get(name, spelt.get(folded(name)))
            if own is None:
                log.source.refuse_columns([name])
            self.columns[name].require_unit(log.file.units.get(str(own)), f"{log.source.name}, column {own!r}")
            read[name] = self.columns[name].read(frame[own].rename(name), log.source, unmatched)
        return pd.DataFrame(read, index=frame.index)

    def conformed(self, log: Episodes) -> Episodes:
        """Another log, with those of its columns that this one has in this one's types and spellings."""
        unmatched, frames = Unmatched(log.source), dict[str, Any]()
        for group in ROLES:
            frame = getattr(log, group)
            known = self.of_log(log, frame, [name for name in frame if name in self.columns], unmatched)
            frames[group] = pd.concat([known, frame.drop(columns=known.columns)], axis=1) if known.shape[1] else frame
        unmatched.warn_of_unknown_values()
        return replace(log, **frames)

    def with_known_levels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """For an encoder, which reads a category as its place among the log's levels. A new one has none."""
        known = {name: self.columns[str(name)].levels for name in frame if self.columns[str(name)].kind == "category"}
        return frame.assign(**{str(name): frame[name].cat.set_categories(levels) for name, levels in known.items()})


def joined_action(parts: pd.DataFrame) -> pd.Series:
    """One column of labels or doses, from an action's columns as they were read."""
    if parts.shape[1] == 1:
        return parts.iloc[:, 0]
    labels = parts.astype(object).map(str).agg(JOINT.join, axis=1)
    return labels.where(parts.notna().all(axis=1)).astype("category")
