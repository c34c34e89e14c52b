"""One row a person, with dose_1, dose_2, … -> one row a step. Such a table is known by its action's columns."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from poml.data.episodes import Array, folded
from poml.data.readers import cells
from poml.data.readers.columns import Header, TableOptions
from poml.data.readers.files import Table
from poml.errors import require

NUMBERED = re.compile(r"(.+?)[_. ]?(?:(?<=[_. ])[twv])?(\d+)", re.IGNORECASE)  # dose_1, dose1, dose.1, dose_t1
CENSORING_STEMS = r"c|cens|censor|censored|censoring|uncensored"

Stems = dict[str, dict[int, str]]  # a stem -> its column at each time


def as_long(table: Table, how: TableOptions) -> tuple[Table, TableOptions]:
    frame, header = table.frame, Header(list(table.frame.columns), table.source.name)
    stems = {} if header.find(how.actions[0]) else _stems(header.names, how)
    action = _stem_named(how.actions[0], stems)
    if action is None or len(stems[action]) < 2:
        require(how.censored is None, "`censored` is for a wide table. In a long one, leave out the rows after it.")
        return table, how
    flag = _stem_named(how.censored, stems)
    require(flag or not how.censored, f"{header.source} has no numbered columns of {how.censored!r}. Check `censored`.")
    varying = _varying(stems, action, header.names, how)
    flag = flag or _censoring_flag(varying, frame, how)
    for stem in filter(None, (_stem_named(how.reward, varying), _stem_named(how.terminated, varying), flag)):
        varying[stem] = _at_their_action(stems[stem], sorted(stems[action]))
    times = sorted({time for names in varying.values() for time in names if time >= min(stems[action])})
    spread = {names[time] for names in varying.values() for time in times if time in names}
    fixed = [name for name in header.names if name not in spread]
    for stem in varying:
        require(stem not in fixed, f"{header.source} has both {stem!r} and numbered columns of it. Rename one.")
    blank = pd.Series(np.nan, frame.index, object)
    steps = [
        pd.DataFrame({stem: frame.get(names.get(time), blank) for stem, names in varying.items()}) for time in times
    ]
    order = np.arange(len(frame) * len(times)).reshape(len(times), -1).T.ravel()
    long = pd.concat(steps, ignore_index=True).iloc[order].reset_index(drop=True).infer_objects()
    logged, final, lost = _visits(long, len(times), action, flag, how, table)
    person, step = np.divmod(np.arange(len(long)), len(times))
    long = pd.concat([long.drop(columns=flag or []), frame[fixed].iloc[person].reset_index(drop=True)], axis=1)
    outcome, ending = (Header(fixed, header.source).find(name) for name in (how.reward, how.terminated))
    acted = ~cells.is_missing(long[action]).to_numpy()
    for name in filter(None, (outcome, _stem_named(how.reward, varying), _stem_named(how.terminated, varying))):
        long[name] = long[name].where((final if name == outcome else acted) & ~lost)
    if outcome and not (ending or how.ends):  # it came after the last action
        how = replace(how, ends="terminated")
    if ending and ending != outcome:
        long[ending] = long[ending].astype(object).where(final & ~lost, 0)
    if how.episode in (None, "episode") and not header.find("episode"):
        long["episode"], how = np.asarray(table.source.rows)[person], replace(how, episode="episode")
    if how.step in (None, "step") and not _stem_named("step", varying):
        long["step"], how = step, replace(how, step="step")
    notes = [f"Each row is one episode, with the steps {', '.join(map(str, times))} of {', '.join(varying)}."]
    notes += [f"{flag!r} marks who was censored, so it has no other role."] * bool(flag)
    return Table(long[logged].reset_index(drop=True), table.source.take(person[logged]), table.notes + notes), how


def _named(how: TableOptions) -> set[str]:
    """Every name that an option gives a role."""
    groups = (how.observations, how.proxies, how.covariates, how.actions)
    listed = [name for group in groups if group for name in ([group] if isinstance(group, str) else group)]
    single = (how.episode, how.step, how.reward, how.terminated, how.cluster, how.weight, how.censored)
    return {folded(name) for name in (*listed, *single) if name}


def _stems(names: list[str], how: TableOptions) -> Stems:
    """A column that the user named in full is no visit's."""
    stems: Stems = defaultdict(dict)
    named = _named(how)
    for name in names:
        if (found := NUMBERED.fullmatch(name)) and (folded(name) not in named or folded(found[1]) in named):
            stems[found[1]][int(found[2])] = name
    return dict(stems)


def _stem_named(name: str | None, stems: Stems) -> str | None:
    return next((stem for stem in stems if name and folded(stem) == folded(name)), None)


def _varying(stems: Stems, action: str, names: list[str], how: TableOptions) -> Stems:
    """The stems whose numbers are visits. Others, as in x1 to x5, only count baseline columns."""
    named, times = _named(how), stems[action].keys()
    places = sorted(names.index(name) for name in stems[action].values())
    in_time_order = places[-1] - places[0] >= len(places)  # as ltmle asks, with the baseline first

    def varies(own: dict[int, str]) -> bool:
        leads = in_time_order and max(map(names.index, own.values())) < places[0]
        return len(own.keys() & times) > 1 and sum(time > max(times) for time in own) <= 1 and not leads

    return {stem: own for stem, own in stems.items() if folded(stem) in named or varies(own)}


def _censoring_flag(varying: Stems, frame: pd.DataFrame, how: TableOptions) -> str | None:
    """A stem with no role that is named as a censoring flag, and that changes at most once for each person."""
    for stem, names in varying.items():
        if re.fullmatch(CENSORING_STEMS, folded(stem)) and folded(stem) not in _named(how):
            flags = frame[[names[time] for time in sorted(names)]].astype(object)
            marks = flags.mask(flags.apply(cells.is_missing)).to_numpy()
            codes = pd.factorize(marks.ravel())[0].reshape(marks.shape)
            changes = (codes[:, 1:] != codes[:, :-1]) & (codes[:, 1:] >= 0)
            if codes.max() <= 1 and len(np.unique(codes[:, 1:][changes])) <= 1 and _ends_rows(codes, frame):
                return stem
    return None


def _ends_rows(codes: Array, frame: pd.DataFrame) -> bool:
    """Whether all who have the rarer mark have blank cells, as a flag that merely has such a name would not."""
    rarer = (codes == np.bincount(codes[codes >= 0], minlength=2).argmin()).any(1)
    return bool(frame[rarer].apply(cells.is_missing).to_numpy().any(1).all())


def _at_their_action(names: dict[int, str], times: list[int]) -> dict[int, str]:
    """What follows an action may be numbered by the visit at which it was seen, one later."""
    own = sorted(time for time in names if time > times[0])
    is_later = own[:-1] == times[1:] and own[-1] > times[-1]
    return dict(zip(times, (names[time] for time in own), strict=True)) if is_later else names


def _visits(
    long: pd.DataFrame, times: int, action: str, flag: str | None, how: TableOptions, table: Table
) -> tuple[Array, Array, Array]:
    """Which rows were logged, which hold a person's last action, and at which the person was censored.

    After an event or a censoring, such tables may carry the outcome and the flags forward. That is no visit.
    """

    def by_person(marks: Array) -> Array:
        return marks.reshape(-1, times)

    def after(marks: Array) -> Array:
        return (by_person(marks).cumsum(1) > by_person(marks)).ravel()

    filled = ~long.apply(cells.is_missing)
    stems: Stems = {str(name): {} for name in long}
    reward, ending = (_stem_named(name, stems) for name in (how.reward, how.terminated))
    acted = filled[action].to_numpy()
    lost = np.zeros(len(long), bool)
    if flag:
        marks, onward = pd.factorize(long[flag].where(filled[flag]))[0], np.roll(by_person(acted), -1, 1).ravel()
        still_there = np.bincount(marks[acted & onward & (marks >= 0)], minlength=1).argmax()
        lost = (marks >= 0) & (marks != still_there)
    rows = table.source.take(np.arange(len(long)) // times)
    ended = cells.flags(long[ending], rows) == 1 if ending else np.zeros(len(long), bool)
    there = ~after(lost | (ended & acted))
    ignored = [stem for name in np.atleast_1d(how.ignore) if (stem := _stem_named(name, stems))]
    seen = filled.drop(columns=[*{reward, ending, flag} - {None}, *ignored]).any(axis=1).to_numpy()
    last = np.where(by_person(acted & there), np.arange(times), -1).max(1, keepdims=True)
    # A reward with no action is a slip, unless it comes after the last action.
    stray = (filled[reward].to_numpy() if reward else False) & (np.arange(times) < last).ravel()
    return there & (seen | stray), (np.arange(times) == last).ravel(), lost
