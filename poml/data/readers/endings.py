"""Which rows hold a decision, and which decisions end their episode."""

import re
from dataclasses import replace

import numpy as np

from poml.data.episodes import NO_ACTION, Array, Episodes, folded
from poml.data.readers import cells
from poml.data.readers.columns import TableOptions
from poml.errors import PomlError, require

ENDING_WORDS = r"died|dead|death|deceased|expired|mortal|discharge|transplant|churn|compet"
LEAVING_WORDS = r"cens|lost|ltfu|drop|withdr|trunc|time_?out|last|final|done"


def with_endings(log: Episodes, marks: Array | None, cut: Array, single: dict[str, str], how: TableOptions) -> Episodes:
    """`marks` is the terminated column if there is one, and `cut` the truncated. `single` names each role's column."""
    notes = list(log.notes)
    idle, last = log.action == NO_ACTION, np.diff(log.episode, append=log.count) > 0
    final = ~idle & (last | np.append(idle[1:], False))
    reward, early = log.reward, ~idle & ~final
    is_cut_off = cut | np.roll(cut, 1) | (marks is None and how.ends == "cut_off")
    outcomes = _outcome_rows(log, marks) & ~is_cut_off & ("episode" in single)
    decisive = np.roll(outcomes, -1)  # the last actions, which those outcomes follow
    if outcomes.any():
        reward = np.where(decisive, np.nan_to_num(reward) + np.roll(reward, -1), np.where(outcomes, np.nan, reward))
        marks = marks if marks is None else np.where(decisive, 1, marks)
        notes.append(
            f"{outcomes.sum():,} episode(s) end with an outcome and no action. It counts as their last action's."
        )
    if early.any() and np.isnan(reward[early]).all() and not np.isnan(reward[final]).all():
        reward = np.where(early, 0, reward)
        marks = marks if marks is None else np.where(early & np.isnan(marks), 0, marks)
        notes.append(f"Column {single['reward']!r} is blank until an episode's end, so earlier steps earn 0.")
    censored = ~idle & last & np.isnan(reward) & (True if marks is None else marks != 1)
    log = replace(
        log,
        reward=reward,
        action=np.where(censored, NO_ACTION, log.action),
        unrewarded=(np.where(censored, log.action, NO_ACTION) if censored.any() else None),
    )
    if censored.any():
        notes.append(f"{censored.sum():,} row(s) have an action but no outcome, and count as censored.")
    _check_decisions(log, single)
    if "episode" not in single:
        terminated = ~idle
    elif marks is None:
        terminated = _unmarked(log, final & ~censored, decisive, how, notes)
    else:
        terminated = _marked(log, marks, single["terminated"])
    return replace(log, terminated=terminated, notes=tuple(notes))


def _outcome_rows(log: Episodes, marks: Array | None) -> Array:
    """Last rows that hold an episode's final outcome, and no action.

    The outcome must be all that an episode earns, or be marked as an ending. Otherwise the action may be missing, or
    each row may hold the reward of the row before, and `_check_decisions` refuses it.
    """
    idle, last = log.action == NO_ACTION, np.diff(log.episode, append=log.count) > 0
    found = idle & last & ~np.isnan(log.reward) & np.roll(log.has_next & ~idle, 1)
    earned = np.nan_to_num(log.reward) != 0
    # Where last actions have rewards of their own, a 0 after them may only fill a closing row.
    if not earned[~last].any() and (earned[idle].any() or marks is not None):
        return found if marks is None else found & ((marks != 0) | (np.roll(marks, 1) == 1))
    may_be_shifted = not earned[np.roll(last, 1)].any()
    return found & (marks == 1) & (not may_be_shifted)


def unexplained_stops(log: Episodes) -> Episodes:
    """With a word on each flag that has no role, and that marks where episodes stop early and count as censored.

    One that is named like an ending is a doubt, which becomes a warning. One with an unknown name is a note.
    """
    acted = log.action != NO_ACTION
    last = np.diff(log.episode, append=log.count) > 0
    final = last | (acted & np.append(~acted[1:], False))
    is_open = np.bincount(log.episode, log.terminated, log.count)[log.episode] == 0
    stops_early = final & is_open & (log.step < log.step[acted].max())
    doubts: list[str] = []
    notes: list[str] = []
    for name, column in log.others.items() if stops_early.any() else ():
        is_an_ending = re.search(ENDING_WORDS, folded(name))
        if log.roles.get(str(name)) != "other" or (re.search(LEAVING_WORDS, folded(name)) and not is_an_ending):
            continue
        try:
            cells.flags(column.iloc[:100], log.source)  # quick, and settles most columns
            marked = cells.flags(column, log.source) == 1
        except PomlError:  # it is no flag
            continue
        stopped = np.unique(log.episode[marked & stops_early])
        if len(stopped) and np.mean(final[marked]) > 0.9:
            (doubts if is_an_ending else notes).append(
                f"{len(stopped):,} episode(s) stop where {name!r} is marked, and count as censored: others stand for "
                "what they would have gone on to earn. If nothing follows it, list it under `terminated`, which takes "
                "several columns. If they were only lost from view, name it with `truncated`."
            )
    return replace(log, drop_out_doubts=tuple(doubts), notes=(*log.notes, *notes))


def _check_decisions(log: Episodes, single: dict[str, str]) -> None:
    idle, last = log.action == NO_ACTION, np.diff(log.episode, append=log.count) > 0
    closing = idle & np.isnan(log.reward) & last & ("episode" in single or log.chosen != NO_ACTION)
    log.source.refuse(
        idle & ~closing & last & np.roll(log.has_next & ~idle, 1),
        single["action"],
        "the action is missing, yet this last row has a reward. If that is the episode's final outcome, mark the row "
        "as `terminated`. If the episode was cut off, move the reward to the action that earned it.",
    )
    only = "Only an episode's last row may lack both action and reward."
    label = "If NA or . is an action's name, list the column under `categorical`."
    log.source.refuse(idle & ~closing, single["action"], f"the action is missing. {only} {label}")
    log.source.refuse(
        np.isnan(log.reward) & ~closing,
        single["reward"],
        "the reward is missing. Fill it in, or remove the row to make it a gap.",
    )
    log.source.refuse(np.isinf(log.reward), single["reward"], "the reward is infinite. Correct it.")
    require(not idle.all(), f"{log.source.name} holds no action. Give one row a step, with its action and reward.")


def _unmarked(log: Episodes, final: Array, decisive: Array, how: TableOptions, notes: list[str]) -> Array:
    last = np.diff(log.episode, append=log.count) > 0
    alike = len(np.unique(log.step[last])) == 1 or (log.action[last] == NO_ACTION).any()
    require(
        how.ends or alike or how.truncated,
        f"{log.source.name} has no column 'terminated', and its episodes differ in length. Name that column with "
        "`terminated`, or set `ends` to terminated (nothing more is earned) or cut_off (the log just stops).",
    )
    if how.ends is None and decisive.sum() < log.count:
        which = "the other episodes" if decisive.any() else "episodes"
        notes.append(f"There is no terminated column, so {which} count as cut off. Set `ends` to change that.")
    return final if how.ends == "terminated" else decisive


def _marked(log: Episodes, marks: Array, column: str) -> Array:
    acted, last = log.action != NO_ACTION, np.diff(log.episode, append=log.count) > 0
    log.source.refuse(np.isnan(marks) & acted, column, "the value is missing. Give 0 or 1.")
    ended: Array = (marks == 1) & acted
    after = np.append(False, (ended & ~last)[:-1])
    problem = "this row comes after its episode terminated. Remove it, or start a new episode."
    log.source.refuse(after & acted, column, problem)
    problem = "a row with no action cannot terminate. Move the mark to the step whose action ended the episode."
    log.source.refuse((marks == 1) & ~acted & ~after, column, problem)
    return ended
