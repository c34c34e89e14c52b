"""A table with one row a step -> checked Episodes."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Episodes, Source
from poml.data.media import fingerprints
from poml.data.readers import actions, cells, clock, shapes
from poml.data.readers.columns import Header, TableOptions, assign_roles
from poml.data.readers.endings import unexplained_stops, with_endings
from poml.data.readers.file_types import images
from poml.data.readers.file_types.files import table_of
from poml.data.readers.file_types.value_labels import with_value_labels
from poml.data.readers.missing import with_missing_checked
from poml.data.readers.reading import ROLES
from poml.data.readers.wide_tables import wide
from poml.errors import PomlError, require, suggestion


def read_table(table: Any, **options: Any) -> Episodes:
    """Reads a file, or a pandas, Polars or Arrow table. It has one row a step.

    These `options` name columns: `episode`, `step`, `action`, `reward`, `terminated`, `truncated`, `censored`,
    `cluster` and `weight`. `action` and `terminated` may name several. These are lists of columns: `observations`,
    `proxies`, `covariates`, `categorical`, `text` and `ignore`. The others are `action_kind`, `ends`, `missing`,
    `max_gap`, `time_format`, `encoding`, `delimiter`, `decimal` and `sheet`. docs/data.md explains each.
    """
    known = [field.name for field in fields(TableOptions)]
    for name in options:
        require(
            name in known,
            f"There is no option {name!r}.{suggestion(name, known)} Those for tables are {', '.join(known)}.",
        )
    how = TableOptions(**options)
    expected = [name for name in (how.episode, how.step, *how.actions, how.reward) if name]
    read, arrays = images.set_aside(table_of(table, expected, how.encoding, how.delimiter, how.sheet))
    path = Path(table).expanduser() if isinstance(table, str | Path) else Path()
    folder = path if any(".parq" not in name for name, _ in read.source.parts) else path.parent  # of image files
    read, file = with_value_labels(read, how)
    read, units = shapes.without_margins(read, how)
    read = shapes.with_an_episode_for_each_file(read, how)
    read, how, facts = wide.as_long(read, how)
    read, vectors = shapes.with_vectors_spread(read)
    decimal = how.decimal_mark or read.source.decimal or cells.decimal_mark(column for _, column in read.frame.items())
    header = Header(list(read.frame.columns), read.source.name, vectors)
    source, texts = replace(read.source, decimal=decimal), header.each(how.text, "text")
    declared = header.each(how.categorical, "categorical")

    def feature(column: cells.Column) -> Any:
        if column.name in texts:
            return column.astype(object).fillna("").map(str).astype(object)
        if column.name not in declared and images.holds_images(column):
            return images.read(column, arrays, folder, source)
        values = cells.feature(column, source, column.name in declared, read.notes)
        if isinstance(values, np.ndarray):
            source.refuse(np.isinf(values), column.name, "the value is infinite. Correct it, or leave the cell empty.")
        return values

    log = _episodes(read.frame, header, source, how, read.notes, feature)
    log = unexplained_stops(with_missing_checked(log, how.missing == "impute"))
    doubts = facts.doubts or log.drop_out_doubts
    of_file = {"encoding": how.encoding, "delimiter": how.delimiter, "decimal": decimal, "sheet": how.sheet}
    of_file["found_delimiter"] = source.delimiter
    file = replace(file, options=of_file, units=_units(log, read.frame, source, units))
    return replace(log, decided_once=facts.decided_once, drop_out_doubts=doubts, file=file)


def _units(log: Episodes, frame: pd.DataFrame, source: Source, stated: dict[str, str]) -> dict[str, str]:
    """Of the numbers that were written with one, or whose unit a row below the header `stated`."""
    names = [
        str(name) for part in (log.observations, log.proxies, log.covariates) for name in part.select_dtypes(float)
    ]
    if log.dose is not None:
        names.append(log.column_of("action"))
    units = {name: cells.unit_of(frame[name], source) or stated.get(name, "") for name in names}
    return {name: unit for name, unit in units.items() if unit}


def _episodes(
    frame: pd.DataFrame,
    header: Header,
    source: Source,
    how: TableOptions,
    notes: list[str],
    feature: Callable[[cells.Column], Any],
) -> Episodes:
    single, groups = assign_roles(header, how, lambda name: len(frame[[name]].drop_duplicates()) > 1)
    declared = header.each(how.categorical, "categorical")
    frame = _with_closing_proxies(frame, single, groups["proxies"])
    features = {group: pd.DataFrame({name: feature(frame[name]) for name in names}) for group, names in groups.items()}
    roles = {name: role for role, name in reversed(single.items())}
    chosen = [frame[name] for name in header.each(how.actions, "action")]
    roles |= {str(column.name): "action" for column in chosen}
    roles |= {name: ROLES[group] for group, members in groups.items() for name in members}
    following = {name: twin for name, twin in header.following().items() if name not in roles and twin in roles}
    notes += [f"Column {name!r} is the next step's {twin!r}, so it has no role." for name, twin in following.items()][
        :3
    ]
    reward = cells.numbers(frame[single["reward"]], source)
    dose = actions.doses_of(chosen, source) if how.action_kind == "continuous" else None
    action = (
        actions.labels_of(chosen, reward, source, declared, notes) if dose is None else actions.on_grid(dose, source)
    )
    flags: dict[str, Array] = {
        role: cells.flags(frame[single[role]], source) for role in ("terminated", "truncated") if role in single
    }
    for name in header.each(how.endings[1:], "terminated") if "terminated" in single else ():
        flags["terminated"] = np.fmax(flags["terminated"], cells.flags(frame[name], source))
        roles.setdefault(name, "terminated")
    if len(how.endings) > 1 and single["reward"] in header.each(how.endings, "terminated"):
        reward = np.where(
            np.isnan(reward) & (flags["terminated"] == 1) & (action.codes >= 0), 0, reward
        )  # the other came first
    if "episode" in single:
        labels = (
            cells.categories(frame[single["episode"]], keep_decimals=True)
            if single["episode"]
            else _labels_from_flags(
                frame, flags, {k: v for k, v in following.items() if v in groups["observations"]}, notes
            )
        )
        order, episode, step, names = _sequence(frame, labels, single, source, how, notes)
    else:
        order = episode = np.arange(len(frame))
        step, names = np.zeros(len(order), int), np.asarray(source.rows)
        notes.append("There is no episode column, so each row is one decision (a bandit).")

    def ordered(part: pd.DataFrame) -> pd.DataFrame:
        return part if in_order or not part.shape[1] else part.iloc[order].reset_index(drop=True)

    in_order = bool((np.diff(order) == 1).all())
    # A policy may yet name one of the columns that `rest` took.
    unparsed = {*(column.name for column in chosen), *(groups["covariates"] if how.covariates == "rest" else ())}
    log = Episodes(
        **{group: ordered(part) for group, part in features.items()},  # type: ignore[arg-type]
        episode=episode,
        step=step,
        action=action.codes[order].astype(np.int64),
        reward=reward[order],
        terminated=np.zeros(len(order), bool),
        actions=tuple(action.categories),
        others=ordered(frame.loc[:, [name not in roles or name in unparsed for name in frame]]),
        names=names,
        rank=None
        if "episode" in single
        else _rank_by_content([*features.values(), pd.DataFrame({"action": action, "reward": reward})]),
        source=source.take(order),
        roles={name: roles.get(name, "other") for name in header.names},
        notes=tuple(notes),
        dose=None if dose is None else dose[order],
        action_columns=tuple(str(column.name) for column in chosen) if len(chosen) > 1 else (),
    )
    log = _with_design(log, {role: frame[single[role]].iloc[order] for role in ("cluster", "weight") if role in single})
    marks = flags["terminated"][order] if "terminated" in flags else None
    cut = flags["truncated"][order] == 1 if "truncated" in flags else np.zeros(len(log), bool)
    log = with_endings(log, marks, cut, single, how)
    if log.unrewarded is not None:
        censored = frame[single["reward"]].iloc[order].where(log.unrewarded >= 0)
        cells.refuse_none_among_counts(censored, reward, log.source)
    log = _with_cuts(log, cut, single) if "truncated" in flags else log
    # Nothing reads the row of a final outcome, so its readings may be blank.
    is_outcome = (log.action < 0) & ~np.isnan(reward[order])
    return log.take(np.flatnonzero(~is_outcome)) if is_outcome.any() else log


def _with_closing_proxies(frame: pd.DataFrame, single: dict[str, str], proxies: list[str]) -> pd.DataFrame:
    """Nothing reads the proxy of a row with no action, so a blank there is no missing value. It gets any other."""
    if not proxies or "episode" not in single:
        return frame
    closing = cells.is_missing(frame[single["reward"]]).to_numpy(copy=True)
    closing[closing] = cells.is_missing(frame[single["action"]][closing]).to_numpy()
    if closing.all() or not closing.any():
        return frame
    rows = np.where(closing, np.flatnonzero(~closing)[0], np.arange(len(frame)))
    blank = [name for name in proxies if cells.is_missing(frame[name][closing]).any()]
    return frame.assign(**{name: frame[name].iloc[rows].set_axis(frame.index) for name in blank})


def _rank_by_content(frames: list[pd.DataFrame]) -> Array:
    """Each row's place in an order that does not depend on the file's."""
    columns = [column for frame in frames for _, column in frame.items()]
    columns = [pd.Series(fingerprints(column)) if column.dtype == object else column for column in columns]
    keys = [column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column for column in columns]
    enough = next((at + 1 for at, key in enumerate(keys) if key.dtype == float and key.is_unique), len(keys))
    return np.lexsort([key.to_numpy() for key in reversed(keys[:enough])]).argsort()


def _with_cuts(log: Episodes, cut: Array, single: dict[str, str]) -> Episodes:
    """A time-out is no ending. Where both are marked, it is a `done` flag that covers time-outs too, or a tie."""
    problem = "the episode was cut off here, yet it goes on. Remove the mark, or start a new episode."
    log.source.refuse(cut & log.has_next & np.roll(log.action >= 0, -1), single["truncated"], problem)
    covers = cut.any() and log.terminated[cut].all()
    if not covers:
        return log
    note = f"Every time-out in {single['truncated']!r} is also marked as an ending. They count as cut off."
    return replace(log, terminated=log.terminated & ~cut, notes=(*log.notes, note))


def _with_design(log: Episodes, columns: dict[str, cells.Column]) -> Episodes:
    """Each episode's cluster and sampling weight. One row of the episode may give them."""
    found = {}
    for role, column in columns.items():
        if role == "cluster":
            codes = cells.categories(column.mask(cells.is_missing(column)), keep_decimals=True).codes
            values = np.where(codes < 0, np.nan, codes)
        else:
            values = cells.numbers(column, log.source)
            log.source.refuse(
                (values <= 0) | np.isinf(values), column.name, "a weight must be above 0. Remove the episode."
            )
        own = pd.Series(values).groupby(log.episode).first().to_numpy()
        log.source.refuse(np.isnan(own)[log.episode], column.name, f"the episode has no {role}. Fill it in.")
        differs = ~np.isnan(values) & (values != own[log.episode])
        log.source.refuse(differs, column.name, f"an episode has one {role}, but this one's rows differ. Choose one.")
        found[role] = np.unique(own, return_inverse=True)[1] if role == "cluster" else own / own.mean()
    return replace(log, **found)  # type: ignore[arg-type]


def _labels_from_flags(
    frame: pd.DataFrame, flags: dict[str, Array], following: dict[str, str], notes: list[str]
) -> pd.Categorical:
    """An episode ends at a flag, and wherever the next observation is not that of the row below."""
    ends = np.any([marks == 1 for marks in flags.values()], axis=0)
    breaks = np.zeros(len(ends), bool)
    for name, twin in following.items():
        ahead, now = (pd.to_numeric(frame[each], errors="coerce").to_numpy(float) for each in (name, twin))
        breaks[:-1] |= ~np.isclose(ahead[:-1], now[1:], rtol=1e-4, atol=1e-7, equal_nan=True) & ~ends[:-1]
    require(
        breaks.sum() <= (~ends).sum() / 2,
        "Most rows' next observation is not that of the row below, as in a shuffled buffer. The proxy is the step "
        "before, so poml needs the steps in their order. Sort them, or give `episode` and `step`.",
    )
    unmarked = f", and at {breaks.sum():,} row(s) whose next observation is not the row below" * bool(breaks.any())
    notes.append(f"There are no episode ids, so an episode ends at each end flag{unmarked}.")
    return cells.categories(pd.Series(np.cumsum(np.append(0, (ends | breaks)[:-1]))))


def _sequence(
    frame: pd.DataFrame,
    labels: pd.Categorical,
    single: dict[str, str],
    source: Source,
    how: TableOptions,
    notes: list[str],
) -> tuple[Array, Array, Array, Array]:
    """The order of the rows; then, in that order, episodes and steps; then the episodes' labels."""
    source.refuse(labels.codes < 0, single["episode"], "the episode is missing. Fill it in on every row.")
    if "step" in single:
        times, timed = clock.read_times(frame[single["step"]], source, how.time_format, labels.codes)
        source.refuse(~np.isfinite(times), single["step"], "the step is missing or infinite. Fill it in.")
    else:
        times, timed = pd.Series(labels.codes).groupby(labels.codes).cumcount().to_numpy(float), False
    change = np.diff(labels.codes.astype(np.int64))
    in_order = ((change > 0) | ((change == 0) & (np.diff(times) > 0))).all()
    order = np.arange(len(times)) if in_order else np.lexsort((times, labels.codes))
    episode, times = labels.codes[order].astype(np.int64), times[order]
    first = np.diff(episode, prepend=-1) > 0
    if (twice := ~first & (np.diff(times, prepend=np.nan) == 0)).any():
        at = int(twice.argmax())
        raise PomlError(
            f"{source.at(order[at], single['step'])}: episode {labels[order[at]]!r} has this step in row "
            f"{source.number(order[at - 1])} too. Remove the duplicate, or give the episodes distinct labels."
        )
    return order, episode, clock.count_steps(times, first, timed, how.max_gap, notes), labels.categories.to_numpy()
