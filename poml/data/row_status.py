"""What becomes of each row of a log."""

import numpy as np

from poml.data.episodes import NO_ACTION, Array, Episodes

STATUSES = (
    "used as a transition",
    "burn-in: history only",
    "beyond the horizon",
    "closing row: only the next observation of the row before",
    "before a gap in the steps: its next observation is unknown",
    "last row of an episode that was cut off: its next observation is unknown",
    "its episode has no row at the first step after the burn-in",
    "an ending at a step from which no other episode was followed: counting it would over-count endings",
)
KEPT, BURN_IN, BEYOND, CLOSING, BEFORE_GAP, CUT_OFF, UNSTARTED, LONE_ENDING = range(len(STATUSES))
LEFT_OUT = STATUSES[BEFORE_GAP:]  # the log's own doing; the others follow from the layout or from the settings


def row_status(log: Episodes, horizon: int | None = None, burn_in: int = 0, next_action: bool = False) -> Array:
    """An index into STATUSES for each row. With `next_action`, a closing row cannot end a transition."""
    step = log.step - burn_in
    started = np.zeros(log.count, bool)
    started[log.episode[step == 0]] = True
    final = np.inf if horizon is None else horizon - 1
    followed = log.has_next & (np.roll(log.chosen, -1) != NO_ACTION) if next_action else log.has_next
    open_ended = ~followed & ~log.terminated & (step != final)
    more_rows = np.append(np.diff(log.episode) == 0, False)
    reasons = {
        UNSTARTED: ~started[log.episode],
        BURN_IN: step < 0,
        CLOSING: log.action == NO_ACTION,
        BEYOND: step > final,
        BEFORE_GAP: open_ended & more_rows & ~log.has_next,
        CUT_OFF: open_ended,
    }
    status = np.select(list(reasons.values()), [np.int8(each) for each in reasons], np.int8(KEPT))
    lost, at = (status == BEFORE_GAP) | (status == CUT_OFF), step.clip(0)
    if not lost.any():
        return status
    steps = int(at.max()) + 1
    unfollowed = np.bincount(at[lost], minlength=steps) > 0
    unfollowed &= np.bincount(at[(status == KEPT) & ~log.terminated], minlength=steps) == 0
    return np.where((status == KEPT) & unfollowed[at], LONE_ENDING, status)


def rows_needing_a_target(log: Episodes, horizon: int | None, burn_in: int) -> Array:
    """The rows at which an estimator reads the target policy."""
    used = row_status(log, horizon, burn_in) == KEPT
    carries_on = used & ~log.terminated & (True if horizon is None else log.step - burn_in < horizon - 1)
    return used | np.roll(carries_on, 1) | (log.step == burn_in)
