"""What became of each person in a wide table: which visits were logged, and how they came to an end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poml.data.episodes import Array, Source
from poml.data.readers import cells


@dataclass(frozen=True, eq=False)
class Visits:
    """Masks with an entry for each person and visit, in that order."""

    logged: Array
    final: Array  # a person's last action
    lost: Array  # where the flags say that the person was censored
    stopped: Array  # a last action that came early, with neither an ending nor a censoring
    settled: Array  # where all later outcomes are known, and are 0

    @classmethod
    def of(
        cls,
        long: pd.DataFrame,
        times: int,
        action: str,
        reward: str | None,
        endings: list[str],
        flag: str | None,
        ignored: list[str],
        source: Source,
    ) -> "Visits":
        """After an event or a censoring, such tables may carry the outcome and the flags forward. That is no visit."""

        def by_person(marks: Array) -> Array:
            return marks.reshape(-1, times)

        def after(marks: Array) -> Array:
            return (by_person(marks).cumsum(1) > by_person(marks)).ravel()

        def for_anyone_with(marks: Array) -> Array:
            return by_person(marks).any(1).repeat(times)

        filled = ~long.apply(cells.is_missing)
        acted = filled[action].to_numpy()
        lost, ended = np.zeros((2, len(long)), bool)
        if flag:  # either mark may mean that a person stayed
            marks, onward = pd.factorize(long[flag].where(filled[flag]))[0], np.roll(by_person(acted), -1, 1).ravel()
            still_there = np.bincount(marks[acted & onward & (marks >= 0)], minlength=1).argmax()
            lost = (marks >= 0) & (marks != still_there)
        for name in endings:
            ended |= (cells.flags(long[name], source) == 1) & acted
        there = ~after(lost | ended)
        seen = filled.drop(columns=[*{reward, flag, *endings, *ignored} - {None}]).any(axis=1).to_numpy()

        time = np.tile(np.arange(times), len(long) // times)
        last = np.where(by_person(acted & there), np.arange(times), -1).max(1).repeat(times)
        later = (time > last) & (time <= last.max())
        stray = settled = np.zeros(len(long), bool)
        if reward:
            stray = filled[reward].to_numpy() & (time < last)  # a reward with no action is a slip
            settled = ~for_anyone_with(later & (cells.numbers(long[reward], source) != 0))
        stopped = (time == last) & (last < last.max()) & ~for_anyone_with(lost | ended)
        return cls(there & (seen | stray), time == last, lost, stopped, settled)
