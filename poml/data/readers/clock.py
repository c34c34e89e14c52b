"""Step numbers or timestamps -> each row's step in its episode, with gaps kept."""

import warnings

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Source
from poml.data.readers import cells
from poml.data.readers.wide_tables.visits import visit_numbers
from poml.errors import PomlError

REGULAR = 0.7  # the share of intervals near the usual one that makes a log regular
USUAL = 0.4  # the share of intervals that the shortest must have, for the longer ones to be gaps
MOST_VISITS = 1000
SHARED_BY = 5  # episodes that make a time a visit of the schedule
DAY = 86_400
CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"


def read_times(column: cells.Column, source: Source, time_format: str | None, episode: Array) -> tuple[Array, bool]:
    """Numbers that order each episode's rows, and whether they are seconds."""
    times, timed = _read(column, source, time_format)
    sample = column.dropna().iloc[:50].astype(str).str.strip()
    if timed and sample.str.fullmatch(CLOCK, case=False).all() and np.ptp(times) < DAY:
        return _past_midnight(times, episode), True
    return times, timed


def _past_midnight(times: Array, episode: Array) -> Array:
    """Times of day with no date. Rows in the file's order may pass midnight; others begin after their longest pause."""
    by_episode = pd.Series(times).groupby(episode)
    lapse = by_episode.diff() % DAY
    if lapse.dropna().between(0, DAY / 2, inclusive="right").all():
        return lapse.fillna(0).groupby(episode).cumsum().to_numpy()
    ranked = pd.DataFrame({"episode": episode, "time": times}).sort_values(["episode", "time"])
    overnight = (by_episode.transform("min") + DAY - by_episode.transform("max")).astype(float)
    pause = ranked.groupby("episode")["time"].diff().fillna(overnight)
    start = times[pause.groupby(ranked["episode"]).transform("idxmax").sort_index().to_numpy()]
    return (times - start) % DAY


def _written_dates(numbers: Array) -> Array | None:
    """Seconds, if every number is a date such as 20240131, a month such as 202401, or a date with a time."""
    if not len(numbers) or not numbers.min() > 190000 or (numbers % 1).any():
        return None
    found, codes = np.unique(numbers, return_inverse=True)
    digits = len(str(int(found[0])))
    if digits not in range(6, 15, 2) or not 19 <= found[-1] // 10 ** (digits - 2) <= 21:
        return None
    dates = _dates(pd.Series(found.astype(np.int64).astype(str)), "%Y%m%d%H%M%S"[: digits - 2])
    return None if dates.isna().any() else _seconds(dates)[codes]


def _read(column: cells.Column, source: Source, time_format: str | None) -> tuple[Array, bool]:
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(float), True
    if pd.api.types.is_datetime64_any_dtype(column):
        return _seconds(pd.to_datetime(column, utc=True)), True
    if time_format is None and (visits := visit_numbers(column)) is not None:
        return visits, False
    sample = column.dropna().iloc[:50].astype(str).str.strip()
    if time_format is None and sample.str.contains(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d{2}").mean() < 0.5:
        try:
            numbers = cells.numbers(column, source)
        except PomlError as error:
            raise PomlError(f"{error} If visits have names with no plain order, number them.") from None
        dates = _written_dates(numbers)
        return (numbers, False) if dates is None else (dates, True)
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
    elif (visit := _visits(times, first)) is not None:
        jumps = np.diff(visit, prepend=0)
        listed = ", ".join(f"{time:g}" for time in np.unique(times)[:8]) + (", …" if visit.max() >= 8 else "")
        notes.append(
            f"Episodes share a schedule of visits ({listed}{unit}), and each visit is one step. A missed visit is a "
            "gap; set max_gap to change that."
        )
    elif _is_stride(inside, timed) and inside.min() == 1 and times.max() < 1e9:
        jumps = lapse
        if len(np.unique(times[first])) > 1:
            notes.append("Episodes begin at different step numbers. Each one's first row counts as its start.")
    else:
        usual = float(np.quantile(inside, 0.5, method="lower"))
        regular = np.mean(np.abs(inside / usual - 1) <= 0.12) >= REGULAR
        strided = _is_stride(inside, timed)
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
    steps: Array = total - np.maximum.accumulate(total * first)
    return steps


def _is_stride(intervals: Array, timed: bool) -> bool:
    """Whether the shortest interval is a step, of which the others are multiples. One short wait makes no such step."""
    shortest = intervals.min()
    is_usual = (intervals == shortest).mean() >= USUAL
    return bool(is_usual and not timed and shortest <= 1000 and not (intervals % shortest).any())


def _visits(times: Array, first: Array) -> Array | None:
    """Each row's place in a schedule of uneven intervals, if most episodes keep to one."""
    intervals = np.diff(np.unique(times[: 50 * MOST_VISITS]))
    if not 0 < len(intervals) < MOST_VISITS or intervals.max() <= 1.25 * intervals.min():
        return None
    visit = pd.factorize(times, sort=True)[0]
    kept = (np.diff(visit, prepend=0)[~first] == 1).mean() >= 0.5
    counts = np.bincount(visit)
    shared = counts[:-1].min() >= SHARED_BY and counts[-1] > 1
    return visit if kept and shared else None


def _limit(max_gap: float | str) -> float:
    try:
        return pd.Timedelta(max_gap).total_seconds() if isinstance(max_gap, str) else float(max_gap)
    except ValueError:
        raise PomlError(f"max_gap is {max_gap!r}; give a number or a duration such as 6h.") from None


def _formats(texts: cells.Column) -> list[str]:
    if texts.str.match(r"\d{4}-\d\d").all():
        return ["ISO8601"]
    if texts.str.match(r"\d\d?[A-Za-z]{3}\d\d").all():  # as SAS and Stata write them
        clocks: tuple[str, ...] = ("", ":%H:%M", ":%H:%M:%S", ":%H:%M:%S.%f", " %H:%M:%S")
        return [f"%d%b{'%Y' if texts.str.match(r'.{4,5}[0-9]{4}').all() else '%y'}{clock}" for clock in clocks]
    if texts.str.match(r"\d{1,2}\.\d{1,2}\.\d").any():  # dotted dates are day first everywhere
        clocks = ("", " %H:%M", " %H:%M:%S")
        return [f"%d.%m.{year}{clock}" for year in ("%Y", "%y") for clock in clocks]
    if texts.str.match(r"\d{1,2}[-/]\d{1,2}[-/]\d").any():
        mark = "/" if texts.str.contains("/").any() else "-"
        clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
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
