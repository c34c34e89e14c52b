"""What a target policy is: something that gives each row of a log its action probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import MAX_ACTIONS, Array, Episodes
from poml.data.roles import Lags
from poml.errors import PomlError, require, require_count
from poml.policies.doses import dose_probabilities


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy(ABC):
    memory: Lags = 0  # how many past steps of observations and actions it reads
    reads_burn_in: bool = True  # whether that memory reaches into the burn-in rows
    timed: bool = False  # whether it reads the step number

    def __post_init__(self) -> None:
        if self.memory != "all":
            require_count("A policy's memory", self.memory, 0)

    @abstractmethod
    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        """One row for each row of the log, and one column for each action label."""

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        """For a continuous action, the mean and the spread of each row's normally distributed dose.

        With None, the labels of `probabilities` are read as doses.
        """
        return None

    def own_columns(self, log: Episodes) -> list[str]:
        """The log's columns that hold its choices."""
        return []

    def depth(self, burn_in: int, horizon: int | None) -> int:
        """The number of past steps that it can read."""
        if self.memory != "all":
            return self.memory
        if horizon is None:
            raise PomlError("A policy that remembers all steps needs a horizon. Set one, or give a number of steps.")
        return horizon - 1 + (burn_in if self.reads_burn_in else 0)

    def view(self, log: Episodes, burn_in: int, horizon: int | None) -> pd.DataFrame:
        """What it may read: observations and covariates, then `<name>_lag<k>` and `action_lag<k>`, then `step`.

        Steps from before the episode's start are missing values.
        """
        now = pd.concat([frame for frame in (log.observations, log.covariates) if frame.shape[1]], axis=1)
        parts = [now]
        depth = self.depth(burn_in, horizon)
        if depth:
            gaps = np.flatnonzero((np.diff(log.step) > 1) & (np.diff(log.episode) == 0)) + 1
            if len(gaps):
                raise PomlError(
                    f"{log.source.at(gaps[0])} follows a gap, so what the policy remembers there is unknown. "
                    "Split the episode at the gap, or fill it."
                )
            past = now.assign(**log.taken())
        for lag in range(1, depth + 1):
            earlier = log.earlier(lag, 0 if self.reads_burn_in else burn_in)
            parts.append(past.reindex(earlier).reset_index(drop=True).add_suffix(f"_lag{lag}"))
        view = pd.concat(parts, axis=1)
        return view.assign(step=log.step - burn_in) if self.timed else view


def target_matrices(
    policies: Mapping[str, Policy], log: Episodes, needed: Array, burn_in: int, horizon: int | None
) -> tuple[Episodes, dict[str, Array]]:
    """Each policy's [rows, actions], and the log with any action added that only a policy takes."""
    log = log.without([name for policy in policies.values() for name in policy.own_columns(log)])
    given = {}
    for name, policy in policies.items():
        require(
            horizon or not policy.timed,
            f"Policy {name!r} reads the step number, but without a horizon all steps share one pair of bridges. Set "
            "`horizon`, or make the step a covariate and let the policy read that.",
        )
        if log.dose is None:
            given[name] = checked(policy.probabilities(log, burn_in, horizon), log, needed)
            continue
        doses = policy.doses(log, burn_in, horizon)
        mixture = checked(policy.probabilities(log, burn_in, horizon), log, needed) if doses is None else None
        given[name], notes = dose_probabilities(name, doses, mixture, log, needed, horizon)
        log = replace(log, notes=(*log.notes, *notes))
    for name, frame in given.items():
        for code, action in enumerate(log.actions):
            if action not in frame and (logged := log.action == code).any():
                raise PomlError(
                    f"{log.source.at(int(logged.argmax()), log.column_of('action'))}: the logged action {action!r} "
                    f"is not among those of policy {name!r}, {list(frame)[:20]}. Give it a probability, even of 0."
                )
    taken = [
        action
        for frame in given.values()
        for action in frame.columns
        if action not in log.actions and frame[action][needed].any()
    ]
    actions = tuple(dict.fromkeys([*log.actions, *taken]))
    matrices = {name: frame.reindex(columns=actions, fill_value=0.0).to_numpy() for name, frame in given.items()}
    return replace(log, actions=actions), matrices


def checked(probabilities: pd.DataFrame, log: Episodes, needed: Array) -> pd.DataFrame:
    """Probabilities that sum to exactly 1, or an error that points at the first bad row among `needed`."""
    values = probabilities.to_numpy(float, copy=True)
    values[~needed] = 1 / values.shape[1]
    bad = ~((values >= -1e-9) & (values <= 1 + 1e-6))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        name = probabilities.attrs.get("columns", probabilities.columns)[column]
        problem = f"the target's probability is {values[row, column]:g}. Give a number from 0 to 1"
        if np.isnan(values[row, column]):
            problem = f"the target's choice {probabilities.attrs.get('missing', 'is missing')}. Add it"
        raise PomlError(f"{log.source.at(row, name)}: {problem}.")
    total = values @ np.ones(values.shape[1])
    # Rounding to two decimals moves each entry by up to 0.005.
    wrong = np.abs(total - 1) > min(0.005 * values.shape[1], 0.05) + 1e-9
    if wrong.any():
        row = int(wrong.argmax())
        names = ", ".join(map(str, probabilities.attrs.get("columns", probabilities.columns)))
        raise PomlError(
            f"{log.source.at(row)}: the target's probabilities ({names}) sum to {total[row]:.6g}, not 1. "
            "Give every action its share."
        )
    require(probabilities.columns.is_unique, f"The policy names an action twice: {list(probabilities.columns)}.")
    return pd.DataFrame(values.clip(0) / total[:, None], columns=probabilities.columns)


def certain(choices: "pd.Categorical[Any] | Array", log: Episodes) -> pd.DataFrame:
    """One chosen action a row, as probabilities. A missing choice gives a row of NaN."""
    codes, found = pd.factorize(choices)
    require(
        len(found) <= MAX_ACTIONS,
        f"The policy names {len(found):,} actions, above the limit of {MAX_ACTIONS:,}. If they are doses, set "
        "`action_kind` to continuous.",
    )
    labels = [log.action_label(choice) for choice in found]
    actions = pd.Index(list(dict.fromkeys([*log.actions, *sorted(labels)])))
    table = np.vstack([actions.to_numpy() == np.array(labels, object)[:, None], np.full(len(actions), np.nan)])
    return pd.DataFrame(table[codes], columns=actions, copy=False)


def as_tuples(columns: Iterable[Iterable[object]]) -> Array:
    """One tuple a row, for an action that has several columns; None where a part is missing."""
    parts = pd.DataFrame(dict(enumerate(columns)))
    return pd.Series(list(parts.itertuples(index=False, name=None))).where(parts.notna().all(axis=1), None).to_numpy()


def require_no_spread(spread: float | str, log: Episodes) -> None:
    """On labels it would be ignored, and another policy evaluated."""
    require(
        not spread or log.dose is not None,
        "Only a dose has a spread. Remove it, or set `action_kind` to continuous.",
    )
