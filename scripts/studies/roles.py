"""Whether the default chooses valid roles, and covers on a few long episodes."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

import poml
from poml import envs
from poml.policies import Constant
from scripts.studies import common
from tests.levels import level_log, value_of_treating

HEADER = ["Situation", "Logs", "Right roles", "Truth", "Bias", "Width", "Over that by hand", "Covered", "Warned"]
NO_REWARDS = {"fields": ["observation", "action"]}
SHORT = {"gamma": 1, "horizon": 2, "burn_in": 1}
# For each situation: the arguments of `level_log` or a simulator, the task, and the roles that differ from the usual.
SITUATIONS: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    "the reward is the next reading, horizon 2": (("next_reading", 3000, 3), SHORT, NO_REWARDS),
    "the reward is a change score": (("change_score", 500, 12), {"gamma": 0.9}, NO_REWARDS),
    "`sticky`": (envs.Clinic(sticky=0.8), {"gamma": 0.9}, {"skip": 1}),
    "an action costs two steps later": (("late_cost", 500, 12), {"gamma": 0.9}, {"earlier_actions": 2}),
    "`fixed_trait`": (envs.FixedTrait(), {"gamma": 0.9}, {}),
    "one episode of 6,000 steps": (("none", 1, 6000), {"gamma": 0.8}, {}),
}


@cache
def true_value(situation: str) -> float:
    source, task, _ = SITUATIONS[situation]
    if isinstance(source, tuple):
        return value_of_treating(source[0], task["gamma"], task.get("horizon"))
    return envs.true_value(source, source.own_target(), **task).value


@common.kept
def fit(situation: str, seed: int) -> dict[str, Any]:
    source, task, changed = SITUATIONS[situation]
    if isinstance(source, tuple):
        log, policy = level_log(*source, seed), Constant(1)
    else:
        log, policy = envs.collect(source, episodes=500, steps=15, seed=seed), source.own_target()
    options = {"baselines": False, "workers": 1, **task}
    found = poml.evaluate(log, policy, **options)[None]
    estimate, truth = found.estimates["po_dr"], true_value(situation)
    width = np.ptp(estimate.ci) / 2

    right = {"fields": ["observation", "action", "reward"], "skip": 0, "earlier_actions": 0} | changed
    is_right = found.diagnostics["roles"] == right
    width_by_hand = width
    if not is_right or any(found.diagnostics["slack"]["roles"].values()):  # else the two fits are the same
        proxy = poml.Proxy(fields=right["fields"], skip=right["skip"])
        by_hand = poml.evaluate(log, policy, proxy=proxy, earlier_actions=right["earlier_actions"], **options)
        width_by_hand = np.ptp(by_hand.estimates["po_dr"].ci) / 2
    return {
        "right": is_right,
        "error": estimate.value - truth,
        "width": width,
        "by_hand": width_by_hand,
        "covered": common.covers(estimate.ci, truth),
        "warned": bool(found.warnings),
    }


def rows(seeds: range) -> Iterator[common.Row]:
    for situation in SITUATIONS:
        fits = [fit(situation, seed) for seed in seeds]
        column = {key: np.array([each[key] for each in fits]) for key in fits[0]}
        yield [
            situation,
            len(fits),
            column["right"].sum(),
            common.significant(true_value(situation), 3),
            f"{column['error'].mean():+.2f}",
            common.significant(np.median(column["width"])),
            f"{np.mean(column['width'] / column['by_hand']):.2f}",
            column["covered"].sum(),
            column["warned"].sum(),
        ]


if __name__ == "__main__":
    arguments = common.parse(common.parser(__doc__, runs=60))
    common.show_tables(arguments, roles=(HEADER, rows(common.seeds(arguments))))
