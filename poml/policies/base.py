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

PROBED_ROWS = 1000


@dataclass(frozen=True, kw_only=True, eq=False)
class Policy(ABC):
    """The base class of target policies. Its fields declare what a policy reads.

    A subclass implements `probabilities`, and for a continuous action it may implement `doses`.
    """

    memory: Lags = 0  # how many past steps of observations and actions it reads
    reads_burn_in: bool = True  # whether that memory reaches into the burn-in rows
    timed: bool = False  # whether it reads the step number
    reads_action: bool = False  # whether it reads what the staff would have chosen
    reads_proxy: bool = False  # whether it reads a bandit's proxy, in place of the observation
    reads_observation: bool | None = None  # None tests a function for it, and assumes that a column does

    def __post_init__(self) -> None:
        if self.memory != "all":
            require_count("A policy's memory", self.memory, 0)
        require(
            not (self.reads_proxy and self.reads_observation),
            "A policy that reads both the observation and the proxy is not identified. Let it read one of them.",
        )

    @property
    def is_computed(self) -> bool:
        """Whether its choices come from what it sees alone, so that it can be asked about other rows."""
        return False

    @property
    def can_vary_with_the_staff(self) -> bool:
        """Whether it can say what it would do under another choice than the logged one."""
        return True

    @abstractmethod
    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        """The policy's probabilities, with a row for each row of the log and a column for each action label."""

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
        """The policy's inputs: observations and covariates, then `<name>_lag<k>` and `action_lag<k>`, then `step`.

        Steps from before the episode's start are missing values.
        """
        signs = log.proxies if self.reads_proxy else log.observations
        now = pd.concat([frame for frame in (signs, log.covariates) if frame.shape[1]], axis=1)
        now = now.drop(columns=list(log.unseen_by_policies))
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
    given, wanted = {}, needed
    for name, policy in policies.items():
        require(
            horizon or not policy.timed,
            f"Policy {name!r} reads the step number, but without a horizon all steps share one pair of bridges. Set "
            "`horizon`, or make the step a covariate and let the policy read that.",
        )
        require(
            not policy.reads_proxy or (horizon == 1 and not burn_in and log.proxies.shape[1]),
            f"Policy {name!r} reads the proxy, which is identified only in a bandit with proxy columns. Over time, let "
            "it remember some steps instead: `memory`.",
        )
        needed = wanted & (log.chosen >= 0) if policy.reads_action else wanted
        problem = f"policy {name!r} reads the staff's choice, and this first row has none. Leave its episode out."
        log.source.refuse(wanted & ~needed & (log.step == burn_in), None, problem)
        if log.dose is None:
            given[name] = checked(policy.probabilities(log, burn_in, horizon), log, needed)
            continue
        doses = policy.doses(log, burn_in, horizon)
        mixture = checked(policy.probabilities(log, burn_in, horizon), log, needed) if doses is None else None
        sees = reads_observation(policy, log, burn_in, horizon)
        given[name], notes = dose_probabilities(
            name, doses, mixture, log, needed, horizon == 1 or policy.reads_action, sees
        )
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
        if action not in log.actions and frame[action][wanted].any()
    ]
    actions = tuple(dict.fromkeys([*log.actions, *taken]))
    matrices = {name: frame.reindex(columns=actions, fill_value=0.0).to_numpy() for name, frame in given.items()}
    for name, pi in matrices.items() if log.allowed is not None else ():
        barred = (pi[:, : len(log.actions)] > 1e-9) & ~log.allowed & (wanted & (log.chosen >= 0))[:, None]  # type: ignore[operator]
        action = log.actions[barred.any(0).argmax()]
        problem = f"policy {name!r} takes {action!r}, which is not allowed here. Say what it does there instead."
        log.source.refuse(barred.sum(1) > 0, None, problem)
    return replace(log, actions=actions), matrices


def reads_observation(policy: Policy, log: Episodes, burn_in: int, horizon: int | None) -> bool:
    """Whether other observations would change its choices. A policy's single column cannot be asked."""
    if policy.reads_proxy or policy.reads_observation is not None:
        return bool(policy.reads_observation)
    if not policy.is_computed:
        return policy.can_vary_with_the_staff or not policy.reads_action

    def choices(own: Episodes) -> Array:
        doses = None if own.dose is None else policy.doses(own, burn_in, horizon)
        return np.asarray(policy.probabilities(own, burn_in, horizon) if doses is None else doses, float)

    for part in (log.take(np.flatnonzero(log.episode <= log.episode[:PROBED_ROWS][-1])), log):  # the first is quick
        shuffled = part.observations.sample(frac=1, random_state=0, ignore_index=True)
        if not np.array_equal(choices(part), choices(replace(part, observations=shuffled)), equal_nan=True):
            return True
    return False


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
