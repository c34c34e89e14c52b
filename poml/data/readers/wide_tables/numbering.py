"""Which visit a numbered column belongs to, where readings and actions are not numbered alike."""

import re
from collections.abc import Iterable
from itertools import pairwise

from poml.data.episodes import folded
from poml.data.readers.wide_tables.visits import AFTER, BEFORE
from poml.errors import PomlError, require

ODD_VISIT = "|".join([r"[twv]?-?\d+(?:[._]\d+)?", "base", "pre", "post", *map(folded, BEFORE + AFTER)])

Columns = dict[int, str]  # one stem's column at each time


def is_numbered_one_lower(readings: Columns, actions: Columns) -> bool:
    """As W0, W1 beside A1, A2. Only if each is taken before the next action does every action have its reading."""
    return sorted(readings) == [time - 1 for time in sorted(actions)]


def is_in_time_order(stems: Iterable[Columns], actions: Columns, header: list[str]) -> bool:
    """Whether some reading stands before the first action and again before the second, as in W1 A1 W2 A2."""
    first, second = (header.index(actions[time]) for time in sorted(actions)[:2])
    places = ([header.index(name) for name in columns.values()] for columns in stems)
    return any(min(own) < first and any(first < place < second for place in own) for own in places)


def by_place(readings: Columns, actions: Columns, header: list[str]) -> Columns | None:
    """Numbers each column as the action after it, if all stand between two actions and have the number of one."""
    placed: Columns = {}
    for before, after in pairwise(sorted(actions)):
        between = header[header.index(actions[before]) : header.index(actions[after])]
        for time in (before, after):
            if readings.get(time) in between:
                placed[after] = readings[time]
    return placed if len(placed) == len(readings) else None


def refuse_odd_visits(action: str, others: list[str]) -> None:
    """`others` are the columns of no visit. One such as A_baseline or A_1.5 would be a decision that is dropped."""
    for name in others:
        require(
            not re.fullmatch(rf"{re.escape(folded(action))}[_. ]*(?:{ODD_VISIT})", folded(name)),
            f"{name!r} looks like a visit of {action!r}, but is not named like the others. Give all visits one stem "
            "and whole numbers from 0 up. If it is no decision, list it under `covariates` or `ignore`.",
        )


def note_on_order(stem: Columns, actions: Columns, header: list[str], is_reading: bool) -> list[str]:
    """Numbers pair a column with an action. Says so where the order of the columns suggests another pairing."""
    if stem.keys() != actions.keys():
        return []
    pairs = [(actions[time], stem[time]) if is_reading else (stem[time], actions[time]) for time in sorted(actions)]
    places = [header.index(name) for pair in pairs for name in pair]
    if places != sorted(places):
        return []
    first = min(actions)
    taken, stands, neighbour = ("before", "after", "next") if is_reading else ("after", "before", "previous")
    return [
        f"{stem[first]!r} stands {stands} {actions[first]!r}, but by its number it is taken to come {taken} it. "
        f"If it came {stands}, give each such column the number of the {neighbour} action."
    ]


def require_first_reading(readings: Columns, actions: Columns) -> None:
    """An observation, unlike a covariate, seldom begins at a later visit."""
    first = min(actions)
    if is_numbered_one_lower(actions, readings):
        raise PomlError(
            f"{readings[first + 1]!r} may be read before or after {actions[first]!r}. If before, number the readings "
            f"as the actions that follow them. If after, add a column for visit {first}, even a blank one."
        )


def at_their_visits(readings: Columns, actions: Columns, header: list[str], notes: list[str]) -> Columns:
    """Numbers a stem of readings as the actions that follow them. `header` has all columns, in the table's order."""
    first = min(actions)
    if is_numbered_one_lower(readings, actions):
        notes.append(f"{readings[first - 1]!r} is taken to be the reading before {actions[first]!r}, and so on.")
        return {time + 1: name for time, name in readings.items()}
    if is_numbered_one_lower(actions, readings):
        alternating = [header.index(name) for time in sorted(actions) for name in (readings[time + 1], actions[time])]
        if alternating == sorted(alternating):  # only the order of the columns says that W1 comes before A0
            notes.append(f"{readings[first + 1]!r} is taken to be the reading before {actions[first]!r}, and so on.")
            return {time - 1: name for time, name in readings.items()}
    if first - 1 in readings and first in readings:
        second = sorted(actions)[1]
        in_time_order = [readings[first], actions[first], readings.get(second, readings[first])]
        require(
            header.index(in_time_order[0]) < header.index(in_time_order[1]) < header.index(in_time_order[2]),
            f"Beside {readings[first - 1]!r}, {readings[first]!r} may be read before or after {actions[first]!r}. If "
            f"before, list {readings[first - 1]!r} under `ignore` or `covariates`. If after, number the actions from "
            f"{first - 1}.",
        )
    if early := [name for time, name in sorted(readings.items()) if time < first]:
        notes.append(f"{', '.join(map(repr, early))}: before the first action's visit, so no part of any step.")
    return readings


def at_their_action(outcomes: Columns, actions: Columns) -> Columns:
    """What follows an action may be numbered by the visit at which it was seen, one later."""
    times = sorted(actions)
    if is_numbered_one_lower(outcomes, actions):
        raise PomlError(
            f"{outcomes[times[0] - 1]!r} may come before or after {actions[times[0]]!r}. If after, number those "
            f"columns as the actions that they follow. If before, list {outcomes[times[0] - 1]!r} under `ignore`."
        )
    own = sorted(time for time in outcomes if time > times[0])
    is_later = own[:-1] == times[1:] and own[-1] > times[-1]
    return dict(zip(times, (outcomes[time] for time in own), strict=True)) if is_later else outcomes
