"""Sample splitting: a policy is learned on some episodes, and valued on the others."""

import math
import time
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from poml.bases.training_modes import plain_torch
from poml.data.allowed import with_allowed
from poml.data.design import Design
from poml.data.episodes import FEWEST_PIECES, SHORTEST_PIECE, Episodes
from poml.errors import require
from poml.estimation.fitting.column_encoders import Encoders
from poml.estimation.pipeline import estimate
from poml.estimation.question import as_asked
from poml.estimation.results import saved_results
from poml.estimation.results.result import Result
from poml.estimation.settings import Settings
from poml.io.ownership import POLICY_FILE
from poml.io.summary import as_html, broken_budgets, learning_text
from poml.learning import saved_policy
from poml.learning.facts import budgets_of, departures_of, leaves_of
from poml.learning.learner import LearnerConfig
from poml.learning.policy import LearnedPolicy, load_policy
from poml.learning.setup import learners
from poml.networks import Network
from poml.solvers.monitor import Monitor

LEARNED, NAIVE = "learned", "naive"


@dataclass(frozen=True, eq=False, repr=False)
class Learning:
    """What `learn` found. Print it for the rule, its value, and whether it beats the log.

    `result` has the policies "learned" and "naive", valued on episodes that had no part in learning either.
    """

    policy: LearnedPolicy  # the learned one, with `predict` and `predict_proba`
    result: Result
    naive: LearnedPolicy | None = None  # what the same learner finds if it takes nothing to be hidden

    @property
    def improves(self) -> bool:
        """Whether the log settles that it earns more than the logged policy, with no warning and no broken budget."""
        lead = self.result.difference(LEARNED)
        return lead.settled and lead.value > 0 and not broken_budgets(self.result.data["learning"])

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Writes the policy and its result: both, or neither."""
        folder = Path(folder).expanduser()
        saved_policy.require_free(folder / POLICY_FILE, self.policy, overwrite)
        facts = {"policy": saved_policy.digest(self.policy)} | self.result.data["learning"]
        result = replace(self.result, data=self.result.data | {"learning": facts})
        saved_results.save(folder, result, overwrite, {POLICY_FILE: saved_policy.contents(self.policy)})

    @classmethod
    def load(cls, folder: str | Path, network: Network | None = None, encoders: Encoders | None = None) -> "Learning":
        """From `save`, or from the folder of `poml learn`. Pass your own class or encoders again."""
        policy = load_policy(folder, network, encoders)
        result = Result.load(folder, encoders=encoders)
        facts = result.data.get("learning", {"policy": None})
        if "policy" in facts:
            belongs_to_policy = facts["policy"] == saved_policy.digest(policy)
        else:  # earlier releases kept no hash, and no reading of the log either
            belongs_to_policy = not policy.reader.reading.is_whole
        require(
            belongs_to_policy,
            f"The result in {folder} is not that of the policy beside it: one of them was replaced. Open them apart, "
            "with poml.load_policy and poml.Result.load, or learn again.",
        )
        return cls(policy, result)

    def __repr__(self) -> str:
        return learning_text(self.result.to_dict())

    def _repr_html_(self) -> str:
        return as_html(self.result.to_dict())


@plain_torch()
def learn_and_value(log: Episodes, config: LearnerConfig, settings: Settings, monitor: Monitor) -> Learning:
    """Learns on the training episodes, and evaluates on the held-out ones, so that the value is not optimistic."""
    began = time.perf_counter()
    log, settings = as_asked(log, settings)
    require(
        log.dose is None or settings.horizon == 1,
        "Doses are learned only in a bandit. Over time, compare some Shift policies.",
    )
    log = _after_costs(log, config.cost)
    design = Design.of(with_allowed(log, settings.allowed), settings.horizon, settings.burn_in)
    training, held_out = _split_episodes(log, design, config.held_out, settings)

    names = (LEARNED, NAIVE) if settings.baselines else (LEARNED,)
    learner_of, roles = learners(names, training, log, config, settings, monitor)
    policies = {name: learner() for name, learner in learner_of.items()}
    result = estimate(held_out, policies, settings, monitor, roles=roles)
    facts: dict[str, Any] = {
        "episodes": training.count,
        "held_out": held_out.count,
        "net_of_costs": config.cost is not None,
        "rules": {name: repr(policy) for name, policy in policies.items()},
        "departs": {name: departures_of(policy, held_out, settings) for name, policy in policies.items()},
        "leaves": leaves_of(policies[LEARNED], held_out, settings),
        "budgets": budgets_of(policies[LEARNED], learner_of[LEARNED].population),
        "policy": saved_policy.digest(policies[LEARNED]),
    }
    result = replace(result, data=result.data | {"learning": facts}, seconds={"fit": time.perf_counter() - began})
    return Learning(policies[LEARNED], result, policies.get(NAIVE))


def _split_episodes(log: Episodes, design: Design, share: float, settings: Settings) -> tuple[Episodes, Episodes]:
    """Returns the training episodes, and the `share` that is held out."""
    is_held_out = design.held_out(share, settings.seed)
    is_long = settings.horizon is None and share * len(log) >= FEWEST_PIECES * SHORTEST_PIECE
    if is_long and (design.in_pieces or is_held_out.sum() < 2 * settings.folds):
        return _split_in_time(log, share)
    require(not design.in_pieces, f"{len(log):,} rows are too few to hold out the last {share:.0%}. Raise held_out.")
    require(
        is_held_out.sum() >= 2 * settings.folds and (~is_held_out).sum() >= 2,
        f"{len(is_held_out)} episode(s) are too few to learn from and to value a policy on. "
        "Log more, or raise held_out.",
    )
    row_is_held_out = design.rows_of(is_held_out)
    return log.take(np.flatnonzero(~row_is_held_out)), log.take(np.flatnonzero(row_is_held_out))


def _split_in_time(log: Episodes, share: float) -> tuple[Episodes, Episodes]:
    """Returns the beginning of each episode, and its last `share`, whose steps are counted from 0 again."""
    cut = np.ceil((1 - share) * np.bincount(log.episode))[log.episode]
    place = np.arange(len(log)) - np.searchsorted(log.episode, log.episode)
    late = log.take(np.flatnonzero(place >= cut))
    late = replace(late, step=late.step - late.step[np.searchsorted(late.episode, late.episode)])
    return log.take(np.flatnonzero(place < cut)), late


def _after_costs(log: Episodes, cost: Any) -> Episodes:
    """Subtracts from each reward the cost of its action."""
    if cost is None:
        return log
    if log.dose is not None:
        require(_is_number(cost), f"`cost` is {cost!r}. The cost of a dose is one number: that of a unit.")
        return replace(log, reward=log.reward - cost * log.dose)
    require(hasattr(cost, "items"), "`cost` maps an action to what it costs, as in {'treat': 0.5}.")
    costs = np.zeros(len(log.actions))
    for name, amount in cost.items():
        valid = log.action_label(name) in log.actions and _is_number(amount)
        require(valid, f"`cost` has {name!r}: {amount!r}. Give numbers for some of {list(log.actions)[:20]}.")
        costs[log.actions.index(log.action_label(name))] = amount
    return replace(log, reward=log.reward - costs[log.action])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
