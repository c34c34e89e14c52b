"""Actions that act on later rewards without showing in any reading."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import poml
from poml import envs
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.policies import Constant

PLAIN = {"solver": "linear", "baselines": False}
BOTH = {"all": Constant(1), "none": Constant(0)}


def course(reward, steps=3, episodes=2000, ends=True):
    """`reward` maps the doses so far [episodes, steps], and whether this is the last step, to what a step earns."""
    rng, rows, doses = np.random.default_rng(0), [], []
    hidden = rng.normal(size=episodes)
    for step in range(steps):
        hidden, is_last = rng.normal(0.7 * hidden, 0.7), step == steps - 1
        doses.append(1 * (rng.random(episodes) < expit(hidden)))
        columns = {"obs_sign": rng.normal(hidden, 0.6), "proxy_lab": rng.normal(hidden, 0.6), "action": doses[-1]}
        columns["reward"] = reward(np.column_stack(doses), is_last) + rng.normal(-hidden, 0.5)
        rows.append(pd.DataFrame(columns).assign(episode=range(episodes), step=step, terminated=ends and is_last))
    return pd.concat(rows)


@pytest.mark.parametrize(
    ("reward", "truth"),
    [
        (lambda doses, is_last: is_last * doses.sum(1), 3),
        (lambda doses, is_last: is_last * doses[:, 0], 1),
        (lambda doses, is_last: is_last * 2 * doses.prod(1), 2),
        (lambda doses, is_last: is_last * (doses[:, -1] * (4 * doses[:, 0] - 2)), 2),
    ],
    ids=["every dose", "the first dose", "the whole course", "the first on the last"],
)
def test_with_a_horizon_the_default_gets_a_course_right(reward, truth):
    result = poml.evaluate(course(reward), BOTH, horizon=3, gamma=1, **PLAIN)
    found = result.difference("all", "none")
    assert abs(found.value - truth) < 3 * found.se < 0.9
    assert found.settled
    assert "earlier_actions=0" in str(result)


def test_they_cost_nothing_where_they_do_not_matter():
    log = course(lambda doses, is_last: doses[:, -1])
    auto, none = (poml.evaluate(log, Constant(1), horizon=3, earlier_actions=each, **PLAIN) for each in ("auto", 0))
    assert auto.estimates == none.estimates


def test_without_a_horizon_the_default_reads_as_many_as_act():
    log = course(lambda doses, is_last: doses[:, -3:].sum(1), steps=10, episodes=700, ends=False)
    result = poml.evaluate(log, BOTH, gamma=0.5, **PLAIN)
    found = result.difference("all", "none")
    assert abs(found.value - (1 + 0.5 + 0.25) / 0.5) < 3 * found.se < 0.5
    assert (result.warnings, result[None].diagnostics["roles"]["earlier_actions"]) == ([], 2)


def test_reading_them_by_hand_allows_for_a_lasting_trait_that_they_only_show():
    logs = [envs.collect(envs.FixedTrait(), episodes=400, steps=15, seed=seed) for seed in range(3)]
    results = [poml.evaluate(log, Constant(1), gamma=0.9, earlier_actions="all", **PLAIN) for log in logs]
    low, high = np.array([result.estimates["po_dr"].ci for result in results]).T
    assert low.max() < 10 < high.min()
    assert np.median(high - low) < 12


def test_reading_them_by_hand_costs_no_width_where_they_clearly_act():
    log = course(lambda doses, is_last: doses[:, -3:].sum(1), steps=10, episodes=700, ends=False)
    found = poml.evaluate(log, Constant(1), gamma=0.5, earlier_actions=2, **PLAIN)[None]
    assert found.diagnostics["slack"]["roles"] == {"below": 0, "above": 0}


def test_a_learner_sees_that_an_early_dose_pays_at_the_end():
    log = course(lambda doses, is_last: is_last * 1.5 * doses.sum(1) - doses[:, -1], episodes=1500)
    found = poml.learn(log, "linear", horizon=3, gamma=1, turns=2, **PLAIN)
    assert found.policy.predict(log).mean() > 0.9
    estimate = found.result.estimates["po_dr"]
    assert abs(estimate.value - 1.5) < 3 * estimate.se < 1.2


def test_a_long_past_is_read_as_its_last_actions_and_the_sum_of_the_rest():
    log = poml.read_table(course(lambda doses, is_last: 0, steps=20, episodes=3))
    layout = Transitions.of(Design.of(log), earlier_actions="all").layout
    names, matrix = layout.names()[0], layout.matrices(log)[0]
    assert len(names) == matrix.shape[1]
    assert matrix[39, names.index("action_lag16")] == log.action[23]
    assert matrix[39, names.index("action_total")] == log.action[20:23].sum()
    assert not [name for name in layout.names()[1][: -len(names) + 1] if name.startswith("action")]


def test_a_bad_value_is_refused():
    with pytest.raises(poml.PomlError, match=r"a whole number.*'auto' or 'all'"):
        poml.evaluate(course(lambda doses, is_last: 0, episodes=10), BOTH, earlier_actions=True)
