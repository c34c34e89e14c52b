"""A table with one row a step -> checked Episodes."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data import cells, clock
from poml.data.columns import Header, TableOptions, assign_roles
from poml.data.episodes import MAX_ACTIONS, NO_ACTION, Array, Episodes, Source
from poml.data.files import from_frame, read_file
from poml.errors import PomlError, require

ROLE_OF_GROUP = {"observations": "observation", "proxies": "proxy", "covariates": "covariate"}


def read_table(table: str | Path | pd.DataFrame, **options: Any) -> Episodes:
    """Reads a CSV, TSV or Parquet file, or a DataFrame. `options` are the fields of `TableOptions`."""
    known = [field.name for field in fields(TableOptions)]
    for name in options:
        require(name in known, f"There is no option {name!r}. Those for tables are {', '.join(known)}.")
    how = TableOptions(**options)
    if isinstance(table, pd.DataFrame):
        read = from_frame(table)
    else:
        expected = [name for name in (how.episode, how.step, how.action, how.reward) if name]
        read = read_file(table, expected, how.encoding, how.delimiter)
    frame, notes = read.frame, read.notes
    header = Header(list(frame.columns), read.source.name)
    single, groups = assign_roles(header, how, lambda name: len(frame[[name]].drop_duplicates()) > 1)
    stated = {"point": ".", "comma": ","}.get(how.decimal or "", how.decimal)
    source = replace(read.source, decimal=stated or cells.decimal_mark(column for _, column in frame.items()))

    declared = header.each(how.categorical, "categorical")
    features = {
        group: pd.DataFrame({name: _feature(frame[name], source, name in declared, how, notes) for name in names})
        for group, names in groups.items()
    }
    reward = cells.numbers(frame[single["reward"]], source)
    action = _actions(frame[single["action"]], reward, source, notes)
    if "episode" in single:
        order, episode, step, names = _sequence(frame, single, source, how, notes)
    else:
        order = _by_content([*features.values(), pd.DataFrame({"action": action, "reward": reward})])
        episode, step, names = np.arange(len(order)), np.zeros(len(order), int), np.asarray(source.rows)[order]
        notes.append("There is no episode column, so each row is one decision (a bandit).")

    def ordered(part: pd.DataFrame) -> pd.DataFrame:
        return part if in_order or not part.shape[1] else part.iloc[order].reset_index(drop=True)

    in_order = bool((np.diff(order) == 1).all())
    roles = {name: role for role, name in single.items()}
    roles |= {name: ROLE_OF_GROUP[group] for group, members in groups.items() for name in members}
    log = Episodes(
        **{group: ordered(part) for group, part in features.items()},  # type: ignore[arg-type]
        episode=episode,
        step=step,
        action=action.codes[order].astype(np.int64),
        reward=reward[order],
        terminated=np.zeros(len(order), bool),
        actions=tuple(action.categories),
        others=ordered(frame.loc[:, [name not in roles or name == single["action"] for name in frame]]),
        names=names,
        source=source.take(order),
        roles={name: roles.get(name, "other") for name in header.names},
    )
    _check_decisions(log, single)
    marks = cells.flags(frame[single["terminated"]], source)[order] if "terminated" in single else None
    terminated = _endings(log, marks, single, how, notes)
    return replace(log, terminated=terminated, notes=tuple(notes))


def _refuse(where: Array, source: Source, column: object, problem: str) -> None:
    if where.any():
        more = f" ({where.sum():,} rows in all)" if where.sum() > 1 else ""
        raise PomlError(f"{source.at(int(where.argmax()), column)}{more}: {problem}")


def _feature(
    column: cells.Column, source: Source, declared: bool, how: TableOptions, notes: list[str]
) -> Array | pd.Categorical:
    values = cells.feature(column, source, declared, notes)
    if isinstance(values, np.ndarray):
        _refuse(np.isinf(values), source, column.name, "the value is infinite. Correct it, or leave the cell empty.")
    absent = np.asarray(pd.isna(values))
    if how.missing == "error":
        _refuse(absent, source, column.name, "the value is missing. Fill it in, or set `missing` to impute.")
    elif absent.any():
        notes.append(f"Column {column.name!r}: {absent.sum():,} missing value(s) are imputed at the mean and flagged.")
    return values


def _actions(column: cells.Column, reward: Array, source: Source, notes: list[str]) -> pd.Categorical:
    idle = np.flatnonzero(np.isnan(reward))
    # "None" and "NA" can be real actions. They mark a closing row only where the reward is missing too.
    closing = np.zeros(len(column), bool)
    closing[idle] = column.iloc[idle].astype(str).str.strip().str.lower().isin(cells.MISSING)
    column = column.mask(closing) if closing.any() else column
    count = column.nunique()
    action = cells.categories(column if count <= 4 * MAX_ACTIONS else column.iloc[: 4 * MAX_ACTIONS])
    labels = pd.Series(action.categories, dtype="str")
    fractional = labels.str.fullmatch(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?").sum()
    if count > 4 * MAX_ACTIONS or len(labels) > MAX_ACTIONS or fractional > max(5, len(column) / 2):
        kind = "look continuous" if fractional else f"exceed the limit of {MAX_ACTIONS}"
        raise PomlError(
            f"{source.at(0, column.name)}: the {count:,} distinct actions, such as {column.iloc[0]!r}, {kind}. "
            "poml needs a few discrete actions: bin them."
        )
    notes += cells.lookalikes(action, column.name)
    return action


def _sequence(
    frame: pd.DataFrame, single: dict[str, str], source: Source, how: TableOptions, notes: list[str]
) -> tuple[Array, Array, Array, Array]:
    """The order of the rows; then, in that order, episodes and steps; then the episodes' labels."""
    labels = cells.categories(frame[single["episode"]], keep_decimals=True)
    _refuse(labels.codes < 0, source, single["episode"], "the episode is missing. Fill it in on every row.")
    if "step" in single:
        times, timed = clock.read_times(frame[single["step"]], source, how.time_format)
        _refuse(~np.isfinite(times), source, single["step"], "the step is missing or infinite. Fill it in.")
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


def _by_content(frames: list[pd.DataFrame]) -> Array:
    """An order that does not depend on the file's, so that neither do the folds."""
    columns = [column for frame in frames for _, column in frame.items()]
    keys = [column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column for column in columns]
    enough = next((at + 1 for at, key in enumerate(keys) if key.dtype == float and key.is_unique), len(keys))
    return np.lexsort([key.to_numpy() for key in reversed(keys[:enough])])


def _check_decisions(log: Episodes, single: dict[str, str]) -> None:
    idle, last = log.action == NO_ACTION, np.diff(log.episode, append=log.count) > 0
    closing = idle & np.isnan(log.reward) & last & ("episode" in single)
    only = "Only an episode's last row may lack both action and reward."
    _refuse(idle & ~closing, log.source, single["action"], f"the action is missing. {only}")
    _refuse(np.isnan(log.reward) & ~closing, log.source, single["reward"], f"the reward is missing. {only}")
    _refuse(np.isinf(log.reward), log.source, single["reward"], "the reward is infinite. Correct it.")
    require(not idle.all(), f"{log.source.name} holds no action. Give one row a step, with its action and reward.")


def _endings(log: Episodes, marks: Array | None, single: dict[str, str], how: TableOptions, notes: list[str]) -> Array:
    acted, last = log.action != NO_ACTION, np.diff(log.episode, append=log.count) > 0
    if "episode" not in single:
        return acted
    if marks is None:
        alike = len(np.unique(log.step[last])) == 1 or not acted[last].all()
        require(
            how.ends or alike,
            f"{log.source.name} has no column 'terminated', and its episodes differ in length. Name that column with "
            "`terminated`, or set `ends` to terminated (nothing more is earned) or cut_off (the log just stops).",
        )
        if how.ends is None:
            notes.append("There is no terminated column, so episodes count as cut off. Set `ends` to change that.")
        final = acted & (last | ~np.append(acted[1:], True))
        return final if how.ends == "terminated" else np.zeros(len(log), bool)
    column = single["terminated"]
    _refuse(np.isnan(marks) & acted, log.source, column, "the value is missing. Give 0 or 1.")
    ended: Array = (marks == 1) & acted
    after = np.append(False, (ended & ~last)[:-1])
    problem = "this row comes after its episode terminated. Remove it, or start a new episode."
    _refuse(after & acted, log.source, column, problem)
    problem = "a row with no action cannot terminate. Move the mark to the step whose action ended the episode."
    _refuse((marks == 1) & ~acted & ~after, log.source, column, problem)
    return ended
