"""Actions that some rows cannot get. The rule joins the covariates, as it was known and it drove the action."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import NO_ACTION, Array, Episodes, by_index, folded
from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.errors import require

Allowed = str | Sequence[str] | Mapping[Any, str] | Callable[[Any], Any]


def with_allowed(log: Episodes, allowed: Allowed | None) -> Episodes:
    """`allowed` is a prefix of columns, a list of them, a column for each action label, or a function."""
    if allowed is None:
        return log
    require(log.dose is None, "`allowed` is for actions with labels. Limit a dose in the policy itself.")
    if callable(allowed):
        columns = flags_of(allowed, _joined(log.observations, log.covariates), log.actions)
    else:
        table = _joined(log.observations, log.covariates, log.others)
        columns = {action: table[name] for action, name in _named(allowed, log).items()}
    permitted, added = np.ones((len(log), len(log.actions)), bool), {}
    for name, column in columns.items():
        action = log.action_label(name)
        require(
            action in log.actions, f"`allowed` names the action {name!r}, but the log has {list(log.actions)[:20]}."
        )
        flags, at = cells.flags(column, log.source), log.actions.index(action)
        log.source.refuse(
            np.isnan(flags) & (log.chosen != NO_ACTION), column.name, "the value is missing. Give 0 or 1."
        )
        permitted[:, at] = flags != 0
        problem = f"the logged action {action!r} is not allowed here. Correct the action, or the rule."
        log.source.refuse((log.chosen == at) & ~permitted[:, at], column.name, problem)
        if not permitted[:, at].all() and column.name not in log.covariates:
            added[f"allowed {action}"] = permitted[:, at].astype(float)
    log.source.refuse(permitted.sum(1) == 0, None, "no action is allowed. Allow at least one.")
    covariates = log.covariates.assign(**added) if log.covariates.shape[1] else pd.DataFrame(added)
    return replace(log, covariates=covariates, allowed=permitted, unseen_by_policies=tuple(added))


def allowed_columns(log: Episodes, allowed: Allowed | None) -> dict[str, str] | Callable[[Any], Any] | bool:
    """The rule as a policy keeps it: each action's column, or the function."""
    return False if allowed is None else allowed if callable(allowed) else _named(allowed, log)


def _joined(*frames: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([frame for frame in frames if frame.shape[1]], axis=1)
    return table.loc[:, ~table.columns.duplicated()]


def _named(allowed: str | Sequence[str] | Mapping[Any, str], log: Episodes) -> dict[str, str]:
    header = Header(list(dict.fromkeys(map(str, [*log.observations, *log.covariates, *log.others]))), log.source.name)
    if isinstance(allowed, str):
        allowed = {action: name for name, action in header.prefixed(allowed).items()} or [allowed]
    if not isinstance(allowed, Mapping):
        endings = [[each for each in log.actions if folded(name).endswith(f"_{folded(each)}")] for name in allowed]
        named = [max(own, key=len) for own in endings if own]
        require(
            len(named) == len(allowed) or len(allowed) == len(log.actions),
            f"`allowed` does not say which action each of {list(allowed)} is for. Give a mapping from the action to "
            f"its column, as in {{{log.actions[-1]!r}: {allowed[0]!r}}}.",
        )
        allowed = dict(zip(named if len(named) == len(allowed) else log.actions, allowed, strict=True))
    names = {action: header.need(name, "allowed") for action, name in allowed.items()}
    for name in names.values():
        require(
            name not in log.observations, f"{name!r} limits the action, so it is no observation. Make it a covariate."
        )
    return {log.action_label(action): name for action, name in names.items()}


def flags_of(rule: Callable[[Any], Any], seen: pd.DataFrame, actions: Sequence[str]) -> dict[Any, Any]:
    """It gets what a policy sees: as a DataFrame, or as an array if it indexes by position."""
    try:
        found = rule(seen)
    except pd.errors.InvalidIndexError:
        found = rule(seen.to_numpy(float))
    found = (
        {name: by_index(each, len(seen)) for name, each in found.items()}
        if isinstance(found, Mapping)
        else by_index(found, len(seen))
    )
    if not isinstance(found, Mapping | pd.DataFrame):
        flags: Array = np.asarray(found)
        require(
            flags.shape == (len(seen), len(actions)),
            f"`allowed` returned shape {flags.shape}. It must give [rows, actions] for {list(actions)[:20]}, or a "
            "mapping from some actions to a flag for each row.",
        )
        found = dict(zip(actions, flags.T, strict=True))
    return {name: pd.Series(np.broadcast_to(flags, len(seen)), name="allowed") for name, flags in found.items()}
