"""Policies that a few numbers state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from poml.data.episodes import Array, Episodes, Source
from poml.data.readers.cells import numbers
from poml.errors import require, require_positive
from poml.policies.base import Policy, certain, require_no_spread


@dataclass(frozen=True, eq=False)
class Constant(Policy):
    """Always takes one action: a label, a tuple for several columns, or a dose with a normal `spread`.

    With no `action`, it takes each allowed action of the log equally often, and doses as often as they were logged.
    """

    action: object = None  # in the log's own labels
    spread: float = 0.0  # the standard deviation of a dose

    @property
    def is_computed(self) -> bool:
        return True

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        if self.action is None:
            return None
        [dose] = numbers(pd.Series([str(self.action)], name="policy.action"), Source("The policy", decimal="."))
        require_positive("A policy's spread", self.spread, or_zero=True)
        return np.full(len(log), dose), np.full(len(log), float(self.spread))

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        require_no_spread(self.spread, log)
        if self.action is not None:
            one = certain(pd.Categorical([log.action_label(self.action)]), log)
            return pd.DataFrame(one.to_numpy().repeat(len(log), 0), columns=one.columns, copy=False)
        if log.allowed is not None:
            return pd.DataFrame(log.allowed / log.allowed.sum(1, keepdims=True), columns=log.actions, copy=False)
        counts = np.bincount(log.action[log.action >= 0], minlength=len(log.actions))
        shares = np.ones(len(counts)) if log.dose is None else counts
        return pd.DataFrame(np.tile(shares / shares.sum(), (len(log), 1)), columns=log.actions, copy=False)


@dataclass(frozen=True, eq=False)
class Sigmoid(Policy):
    """Two actions: the second has probability sigmoid(bias − w·o), for the first observation column o."""

    w: float = 1.0  # the slope
    bias: float = 1.0  # the logit at o = 0

    @property
    def is_computed(self) -> bool:
        return True

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        require(len(log.actions) == 2, f"A sigmoid policy has two actions, but the log has {len(log.actions)}.")
        second = expit(self.bias - self.w * log.observations.iloc[:, 0].to_numpy(float))
        return pd.DataFrame(np.stack([1 - second, second], 1), columns=log.actions)


@dataclass(frozen=True, eq=False)
class Schedule(Policy):
    """One policy for each step; the last goes on to the end."""

    steps: Sequence[Policy]  # the policies of steps 0, 1, …

    def __post_init__(self) -> None:
        require(self.steps, "A schedule needs at least one policy.")
        require(
            all(isinstance(policy, Policy) for policy in self.steps),
            "A schedule lists policies. For a fixed action, give Constant(action).",
        )
        memories = [policy.memory for policy in self.steps]
        object.__setattr__(self, "memory", "all" if "all" in memories else max(memories))
        object.__setattr__(self, "reads_burn_in", any(policy.reads_burn_in for policy in self.steps if policy.memory))
        object.__setattr__(self, "timed", True)
        for name in ("reads_action", "reads_proxy"):
            object.__setattr__(self, name, any(getattr(policy, name) for policy in self.steps))
        require(
            not self.reads_action
            or all(policy.can_vary_with_the_staff or policy.reads_observation is False for policy in self.steps),
            "In a schedule, a single column that reads the staff's choice must say reads_observation=False.",
        )
        require(
            not self.reads_proxy or len(self.steps) == 1,
            "Only a bandit's policy may read the proxy, and it has one step.",
        )

    @property
    def is_computed(self) -> bool:
        return all(policy.is_computed for policy in self.steps)

    def own_columns(self, log: Episodes) -> list[str]:
        return [name for policy in self.steps for name in policy.own_columns(log)]

    def doses(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> tuple[Array, Array] | None:
        parts = [policy.doses(log, burn_in, horizon) for policy in self.steps]
        if not any(parts):
            return None
        require(all(parts), "Some steps of the schedule give doses, and others probabilities. Give doses in all.")
        mean, spread = np.array(parts)[(log.step - burn_in).clip(0, len(parts) - 1), :, np.arange(len(log))].T
        return mean, spread

    def probabilities(self, log: Episodes, burn_in: int = 0, horizon: int | None = None) -> pd.DataFrame:
        turn = (log.step - burn_in).clip(0, len(self.steps) - 1)
        parts = [policy.probabilities(log, burn_in, horizon)[turn == at] for at, policy in enumerate(self.steps)]
        actions = list(dict.fromkeys(action for part in parts for action in part))
        return pd.concat([part.reindex(columns=actions, fill_value=0.0) for part in parts]).sort_index()
