"""Step numbers or timestamps -> each row's step in its episode, with gaps kept."""

import warnings

import numpy as np
import pandas as pd

from poml.data import cells
from poml.data.episodes import Array, Source
from poml.errors import PomlError

REGULAR = 0.7  # the share of intervals near the usual one that makes a log regular


def read_times(column: cells.Column, source: Source, time_format: str | None) -> tuple[Array, bool]:
    """Numbers that order the rows, and whether they are seconds."""
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(float), True
    if pd.api.types.is_datetime64_any_dtype(column):
        return _seconds(pd.to_datetime(column, utc=True)), True
    sample = column.dropna().iloc[:50].astype(str).str.strip()
    if time_format is None and sample.str.contains(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d{2}").mean() < 0.5:
        return cells.numbers(column, source), False
    codes, found = pd.factorize(column.astype(str).str.strip(), use_na_sentinel=False)
    texts = pd.Series(found)
    readings = [_seconds(_dates(texts, form)) for form in ([time_format] if time_format else _formats(texts))]
    whole = [reading for reading in readings if not np.isnan(reading).any()]
    if not whole:
        row = int(np.isnan(min(readings, key=lambda reading: np.isnan(reading).sum()))[codes].argmax())
        raise PomlError(
            f"{source.at(row, column.name)}: {column.iloc[row]!r} is not a step number or a time like the others. "
            "Correct it, or set time_format, such as %d/%m/%Y."
        )
    if (differs := (np.array(whole) != whole[0]).any(0)).any():
        row = int(differs[codes].argmax())
        raise PomlError(
            f"{source.at(row, column.name)}: {column.iloc[row]!r} may be day first or month first. "
            "Set time_format, such as %d/%m/%Y or %m/%d/%Y."
        )
    return whole[0][codes], True


def count_steps(times: Array, first: Array, timed: bool, max_gap: float | str | None, notes: list[str]) -> Array:
    """`times` is sorted within episodes, and `first` marks each episode's first row."""
    lapse = np.diff(times, prepend=times[0])
    inside = lapse[~first]
    unit = " s" if timed else ""
    jumps: Array
    if not len(inside):
        jumps = np.ones(len(times))
    elif max_gap is not None:
        jumps = 1.0 + (lapse > _limit(max_gap))
    elif not timed and inside.min() == 1 and times.max() < 1e9 and not (times % 1).any():
        jumps = lapse
        if len(np.unique(times[first])) > 1:
            notes.append("Episodes begin at different step numbers. Each one's first row counts as its start.")
    else:
        usual = float(np.quantile(inside, 0.5, method="lower"))
        regular = np.mean(np.abs(inside / usual - 1) <= 0.12) >= REGULAR
        strided = not timed and inside.min() <= 1000 and not (inside % inside.min()).any()
        usual = inside.min() if strided and not regular else usual
        if regular or strided:
            jumps = np.maximum(np.round(lapse / usual), 1)
            notes.append(f"A step lasts {usual:g}{unit}. Longer intervals are gaps; set max_gap to change that.")
        else:
            jumps = np.ones(len(times))
            notes.append(
                f"Times are irregular (median {usual:g}{unit}, longest {inside.max():g}{unit}), so each row is one "
                "step after the last. Set max_gap to make long intervals gaps."
            )
    total = np.cumsum(np.where(first, 0, jumps).astype(np.int64))
    steps: Array = total - total[first][np.cumsum(first) - 1]
    return steps


def _limit(max_gap: float | str) -> float:
    try:
        return pd.Timedelta(max_gap).total_seconds() if isinstance(max_gap, str) else float(max_gap)
    except ValueError:
        raise PomlError(f"max_gap is {max_gap!r}; give a number or a duration such as 6h.") from None


def _formats(texts: cells.Column) -> list[str]:
    if texts.str.match(r"\d{4}-\d\d").all():
        return ["ISO8601"]
    if texts.str.match(r"\d{1,2}\.\d{1,2}\.\d").any():  # dotted dates are day first everywhere
        clocks = ("", " %H:%M", " %H:%M:%S")
        return [f"%d.%m.{year}{clock}" for year in ("%Y", "%y") for clock in clocks]
    if texts.str.match(r"\d{1,2}[-/]\d{1,2}[-/]\d").any():
        mark = "/" if texts.str.contains("/").any() else "-"
        clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")  # type: ignore[assignment]
        orders = (("%d", "%m"), ("%m", "%d"))
        return [mark.join([*order, year]) + clock for order in orders for year in ("%Y", "%y") for clock in clocks]
    return ["mixed"]


def _dates(texts: cells.Column, form: str) -> cells.Column:
    with warnings.catch_warnings(action="ignore"):
        try:
            return pd.to_datetime(texts, format=form, utc=True, errors="coerce")
        except ValueError as error:
            raise PomlError(f"time_format {form!r} is not a valid format: {error}.") from error


def _seconds(dates: cells.Column) -> Array:
    seconds: Array = (dates - dates.min()).dt.total_seconds().to_numpy(float)
    return seconds
