"""Which visit a numbered column belongs to, where readings and actions are not numbered alike."""

from poml.errors import PomlError, require

Columns = dict[int, str]  # one stem's column at each time


def is_numbered_one_lower(readings: Columns, actions: Columns) -> bool:
    """As W0, W1 beside A1, A2. Only if each is taken before the next action does every action have its reading."""
    return sorted(readings) == [time - 1 for time in sorted(actions)]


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
