"""One row a person, with dose_1, dose_2, … -> one row a step. Its action or its reward has numbered columns."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poml.data.episodes import Array, folded
from poml.data.readers import cells
from poml.data.readers.columns import PREFIXES, Header, TableOptions
from poml.data.readers.file_types.tables import Table
from poml.data.readers.wide_tables import numbering
from poml.data.readers.wide_tables.follow_up import Visits
from poml.errors import require

NUMBERED = re.compile(r"(.+?)[_. ]?(?:(?<=[_. ])[twv])?(\d+)", re.IGNORECASE)  # dose_1, dose1, dose.1, dose_t1
CENSORING_STEMS = r"c|cens|censor|censored|censoring|uncensored"
NO_MORE_VISITS = "no more visits"  # an ending that poml adds

Stems = dict[str, dict[int, str]]  # a stem -> its column at each time


@dataclass(frozen=True)
class Facts:
    """What the long table no longer shows. See the fields of `Episodes`."""

    decided_once: bool = False
    doubts: tuple[str, ...] = ()


def as_long(table: Table, how: TableOptions) -> tuple[Table, TableOptions, Facts]:
    """The table with one row a step, and the options that read it. A long table comes back as it is."""
    decided_once = _is_decided_once(table, how)
    if decided_once:
        table = _with_action_repeated(table, how)
    frame, header = table.frame, Header(list(table.frame.columns), table.source.name)
    stems = {} if header.find(how.actions[0]) else _stems(header.names, how)
    action = _stem_named(how.actions[0], stems)
    if action is None or len(stems[action]) < 2:
        require(how.censored is None, "`censored` is for a wide table. In a long one, leave out the rows after it.")
        return table, how, Facts()
    flag = _stem_named(how.censored, stems)
    require(flag or not how.censored, f"{header.source} has no numbered columns of {how.censored!r}. Check `censored`.")

    # Which columns belong to a visit.
    varying = _varying(stems, action, header.names, how)
    flag = flag or _censoring_flag(varying, frame, how)
    reward = _stem_named(how.reward, varying)
    endings = [stem for name in how.endings if (stem := _stem_named(name, varying))]
    notes: list[str] = []
    varying = _renumbered(varying, action, [reward, *endings, flag], header.names, how, notes)
    for stem in [stem for stem in stems if stem not in varying and _has_a_role(stem, how)]:
        if min(stems[action]) < min(stems[stem]) and stems[stem].keys() <= stems[action].keys():
            first = stems[stem][min(stems[stem])]
            notes.append(
                f"{first!r} is taken for a baseline column. If it is of a later visit, list its stem {stem!r}."
            )
    times = sorted({time for names in varying.values() for time in names if time >= min(stems[action])})
    spread = {names[time] for names in varying.values() for time in times if time in names}
    fixed = [name for name in header.names if name not in spread]
    listed = _named(how) | set(map(folded, np.atleast_1d(how.ignore)))
    numbering.refuse_odd_visits(action, [name for name in fixed if folded(name) not in listed])
    for stem in varying:
        require(stem not in fixed, f"{header.source} has both {stem!r} and numbered columns of it. Rename one.")
    times, unused = _whole_visits(times, varying, max(stems[action]), how)
    notes += unused

    # One row for each person and visit.
    blank = pd.Series(np.nan, frame.index, object)
    steps = [
        pd.DataFrame({stem: frame.get(names.get(time), blank) for stem, names in varying.items()}) for time in times
    ]
    order = np.arange(len(frame) * len(times)).reshape(len(times), -1).T.ravel()
    long = pd.concat(steps, ignore_index=True).iloc[order].reset_index(drop=True).infer_objects()
    person, step = np.divmod(np.arange(len(long)), len(times))
    rows = table.source.take(person)
    ignored = [stem for name in np.atleast_1d(how.ignore) if (stem := _stem_named(name, varying))]
    visits = Visits.of(long, len(times), action, reward, endings, flag, ignored, rows)
    long = pd.concat([long.drop(columns=flag or []), frame[fixed].iloc[person].reset_index(drop=True)], axis=1)

    # Outcomes and endings stay only where they follow an action.
    outcome = Header(fixed, header.source).find(how.reward)
    fixed_endings = [own for name in how.endings if (own := Header(fixed, header.source).find(name))]
    acted, last = ~cells.is_missing(long[action]).to_numpy(), visits.final & ~visits.lost
    for name in filter(None, (outcome, reward, *endings)):
        long[name] = long[name].where(last if name == outcome else acted & ~visits.lost)
    if outcome and not (fixed_endings or how.ends):  # it came after the last action
        how = replace(how, ends="terminated")
    for name in fixed_endings:
        if name != outcome:
            long[name] = long[name].astype(object).where(last, 0)
    doubts: tuple[str, ...] = ()
    if reward and how.ends != "terminated":
        stopped = visits.stopped
        for name in fixed_endings:
            stopped = stopped & (cells.flags(long[name], rows) != 1)
        long, how, doubts = _with_early_stops(long, how, stopped, visits.settled, flag, notes)

    if how.episode in (None, "episode") and not header.find("episode"):
        long["episode"], how = np.asarray(table.source.rows)[person], replace(how, episode="episode")
    if how.step in (None, "step") and not _stem_named("step", varying):
        long["step"], how = step, replace(how, step="step")
    notes.insert(0, f"Each row is one episode, with the steps {', '.join(map(str, times))} of {', '.join(varying)}.")
    if flag:
        notes.append(f"{flag!r} marks who was censored, so it has no other role.")
    kept = long[visits.logged].reset_index(drop=True)
    return Table(kept, table.source.take(person[visits.logged]), table.notes + notes), how, Facts(decided_once, doubts)


def _renumbered(
    varying: Stems, action: str, outcomes: list[str | None], header: list[str], how: TableOptions, notes: list[str]
) -> Stems:
    """Gives each reading the number of the action that follows it, and each outcome that of the action before it."""
    actions, stems = varying[action], dict(varying)
    in_time_order = numbering.is_in_time_order(varying.values(), actions, header)
    for stem, names in varying.items():
        if stem in outcomes:
            stems[stem] = numbering.at_their_action(names, actions)
            notes += numbering.note_on_order(names, actions, header, is_reading=False)
        elif stem != action and (_has_a_role(stem, how) or numbering.is_numbered_one_lower(names, actions)):
            names = {t: name for t, name in names.items() if t >= min(actions) or folded(name) not in _named(how)}
            placed = numbering.by_place(names, actions, header) if in_time_order else None
            if placed and placed != names:
                notes.append(f"By its place, {placed[min(placed)]!r} is read before {actions[min(placed)]!r}.")
            stems[stem] = placed or numbering.at_their_visits(names, actions, header, notes)
            notes += numbering.note_on_order(names, actions, header, is_reading=True)
            if _is_in(stem, "observations", how):
                numbering.require_first_reading(stems[stem], actions)
    return stems


def _is_decided_once(table: Table, how: TableOptions) -> bool:
    """Whether the action has one column, and the reward one for each visit."""
    header = Header(list(table.frame.columns), table.source.name)
    if not all(map(header.find, how.actions)) or header.find(how.reward):
        return False
    stems = _stems(header.names, how)
    return len(stems.get(_stem_named(how.reward, stems) or "", ())) > 1


def _with_action_repeated(table: Table, how: TableOptions) -> Table:
    """At each visit, up to the first whose outcome is unknown."""
    frame, header = table.frame, Header(list(table.frame.columns), table.source.name)
    stems = _stems(header.names, how)
    rewards = stems[_stem_named(how.reward, stems) or ""]
    actions, repeated = header.each(how.actions, "action"), dict[str, pd.Series]()
    followed = pd.Series(True, frame.index)
    for time in sorted(rewards):
        repeated |= {f"{name}_{time}": frame[name].astype(object).where(followed) for name in actions}
        followed &= ~cells.is_missing(frame[rewards[time]])
    return replace(table, frame=frame.drop(columns=actions).assign(**repeated))


def _whole_visits(times: list[int], varying: Stems, last_action: int, how: TableOptions) -> tuple[list[int], list[str]]:
    """Less a visit after the last action that lacks an observation or a covariate. Also returns a note on that."""
    lacking = [stem for stem, names in varying.items() if times[-1] not in names and _is_read_at_the_end(stem, how)]
    if times[-1] <= last_action or not lacking:
        return times, []
    return times[:-1], [f"Visit {times[-1]} comes after the last action and has no {lacking[0]!r}, so it is not used."]


def _has_a_role(stem: str, how: TableOptions) -> bool:
    return _is_read_at_the_end(stem, how) or folded(stem) in _named(how) or folded(stem).startswith(PREFIXES["proxies"])


def _is_in(stem: str, group: str, how: TableOptions) -> bool:
    """Whether a stem has a group's role, by its prefix or by being listed."""
    given = getattr(how, group)
    if given is None:
        return folded(stem).startswith(PREFIXES[group])
    return given != "rest" and folded(stem) in map(folded, np.atleast_1d(given))


def _is_read_at_the_end(stem: str, how: TableOptions) -> bool:
    """Whether a stem is an observation or a covariate."""
    if _is_in(stem, "observations", how) or _is_in(stem, "covariates", how):
        return True
    has_a_role = folded(stem) in _named(how) | set(map(folded, np.atleast_1d(how.ignore)))
    return how.covariates == "rest" and not has_a_role and not folded(stem).startswith((PREFIXES["proxies"], "prob_"))


def _with_early_stops(
    long: pd.DataFrame, how: TableOptions, stopped: Array, settled: Array, flag: str | None, notes: list[str]
) -> tuple[pd.DataFrame, TableOptions, tuple[str, ...]]:
    """For people whose visits stop with no ending, though nothing says that they were censored.

    If the flags call them uncensored and their later outcomes are known, they ended. If only one of the two holds,
    they count as censored, and the doubt about that is returned.
    """
    ended = stopped & settled if flag and how.ends is None else np.zeros(len(long), bool)
    if ended.any():
        named = [name for name in how.endings if Header(list(long.columns), "").find(name)]
        long, how = long.assign(**{NO_MORE_VISITS: ended}), replace(how, terminated=[*named, NO_MORE_VISITS])
        notes.append(
            f"{ended.sum():,} people have no further visit, are not censored by {flag!r}, and earn nothing later. "
            "They count as ended, as by a competing event."
        )
    doubtful = stopped & ~ended & (settled | bool(flag))
    if not doubtful.any():
        return long, how, ()
    reason = f"{flag!r} does not call them censored" if flag else "their later outcomes are filled in"
    doubt = (
        f"The visits of {doubtful.sum():,} people stop early with no ending, though {reason}. They count as censored: "
        "others stand for what they would have gone on to earn. If a competing event ended them, list it under "
        "`terminated`, which takes several columns. If they were lost, mark that in the flags of `censored`."
    )
    return long, how, (doubt,)


def _named(how: TableOptions) -> set[str]:
    """Every name that an option gives a role."""
    groups = (how.observations, how.proxies, how.covariates, how.actions)
    listed = [name for group in groups if group for name in ([group] if isinstance(group, str) else group)]
    single = (how.episode, how.step, how.reward, *how.endings, how.cluster, how.weight, how.censored)
    return {folded(name) for name in (*listed, *single) if name}


def _stems(names: list[str], how: TableOptions) -> Stems:
    """A column that the user named in full is no visit's, and nor is one that they ignore."""
    stems: Stems = defaultdict(dict)
    named = _named(how)
    ignored = set(map(folded, np.atleast_1d(how.ignore)))
    for name in [name for name in names if folded(name) not in ignored]:
        if (found := NUMBERED.fullmatch(name)) and (folded(name) not in named or folded(found[1]) in named):
            stem, time = found[1], int(found[2])
            alike = [other for other in stems if folded(other) == folded(stem) and time not in stems[other]]
            stems[alike[0] if alike and stem not in stems else stem][time] = name
    return dict(stems)


def _stem_named(name: str | None, stems: Stems) -> str | None:
    return next((stem for stem in stems if name and folded(stem) == folded(name)), None)


def _varying(stems: Stems, action: str, names: list[str], how: TableOptions) -> Stems:
    """The stems whose numbers are visits. Others, as in x1 to x5, only count baseline columns."""
    named, times = _named(how), stems[action].keys()
    places = sorted(names.index(name) for name in stems[action].values())
    are_apart = places[-1] - places[0] >= len(places)  # as ltmle asks, with the baseline first
    in_time_order = numbering.is_in_time_order(stems.values(), stems[action], names)
    of_visits = [names.index(name) for own in stems.values() if own.keys() >= times for name in own.values()]

    def varies(stem: str, own: dict[int, str]) -> bool:
        is_a_reading = folded(stem).startswith((PREFIXES["observations"], PREFIXES["proxies"]))
        if is_a_reading and numbering.is_numbered_one_lower(own, stems[action]):
            return True
        if in_time_order and numbering.by_place(own, stems[action], names):
            return True
        if are_apart and max(map(names.index, own.values())) < places[0]:
            return False
        if len(own) == 1:  # among the visits' columns, lab_2 is of the second, and spo2 of none
            [(time, name)] = own.items()
            is_among = min(of_visits) < names.index(name) < max(of_visits)
            return is_among and time in times and time > min(times) and name != f"{stem}{time}"
        return len(own.keys() & times) > 1 and sum(time > max(times) for time in own) <= 1

    return {stem: own for stem, own in stems.items() if folded(stem) in named or varies(stem, own)}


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
