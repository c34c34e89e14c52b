"""Competing events, and wide tables whose visits are not all alike."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import poml
from poml.policies import Constant

PLAIN = {"solver": "linear", "baselines": False, "horizon": 3, "gamma": 1}
ROLES = {"action": "drug", "reward": "event", "observations": ["sign"], "proxies": ["lab"]}
RISK = 0.2 * 0.6 * (1 + 0.48 + 0.48**2)  # under the drug, 40% die at each visit, and 20% of the rest have the event


def cohort(people=3000):
    """Both flags are carried forward, and nobody is lost."""
    rng, columns = np.random.default_rng(0), {}
    hidden, died, event = rng.normal(size=people), np.zeros(people, bool), np.zeros(people, bool)
    for visit in (1, 2, 3):
        there, drug = ~(died | event), rng.random(people) < expit(hidden)
        seen = {"sign": rng.normal(hidden, 0.6), "lab": rng.normal(hidden, 0.6), "drug": drug, "stayed": 1}
        columns |= {f"{name}_{visit}": np.where(there, values, np.nan) for name, values in seen.items()}
        died |= there & (rng.random(people) < 0.1 + 0.3 * drug)
        event |= there & ~died & (rng.random(people) < 0.2)
        columns |= {f"died_{visit}": 1 * died, f"event_{visit}": 1 * event}
    return pd.DataFrame(columns)


def long_cohort():
    table = pd.wide_to_long(
        cohort().assign(episode=range(3000)), ["sign", "lab", "drug", "stayed", "died", "event"], "episode", "step", "_"
    )
    return table.dropna().reset_index()


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (cohort, {"terminated": ["event", "died"]}),
        (long_cohort, {"terminated": ["died", "event"]}),
        (cohort, {"terminated": "event", "censored": "stayed", "ignore": ["died"]}),
    ],
    ids=["wide", "long", "by the flags"],
)
def test_a_competing_event_is_an_ending(table, options):
    result = poml.evaluate(table(), Constant(1), **ROLES, **options, **PLAIN)
    found = result.estimates["po_dr"]
    assert abs(found.value - RISK) < 3 * found.se < 0.05
    assert result.logged.value == pytest.approx(cohort()["event_3"].mean())
    assert result.warnings == []


def unknown_after_death():
    table = cohort()
    return table.assign(event_3=table["event_3"].mask(table["died_2"] == 1))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (unknown_after_death, {"censored": "stayed", "ignore": ["died"]}),
        (cohort, {"ignore": ["died"]}),
        (long_cohort, {}),
    ],
    ids=["uncensored with no outcome", "outcomes with no flags", "a column of deaths"],
)
def test_what_may_be_one_is_not_weighted_away_in_silence(table, options):
    [doubt] = poml.read_table(table(), terminated="event", **ROLES, **options).drop_out_doubts
    assert "list it under `terminated`" in doubt


def test_a_flag_of_unknown_meaning_gets_a_note_unless_it_is_named_as_a_cut():
    table = long_cohort().rename(columns={"died": "moved"})
    unnamed, named = (poml.read_table(table, terminated="event", truncated=each, **ROLES) for each in (None, "moved"))
    assert ["stop where 'moved'" in " ".join(log.notes) for log in (unnamed, named)] == [True, False]


def test_that_doubt_is_a_warning():
    result = poml.evaluate(long_cohort(), Constant(1), terminated="event", **ROLES, **PLAIN)
    assert "unexplained_drop_out" in codes(result)


@pytest.mark.parametrize(("horizon", "gamma"), [(3, 1), (2, 1), (None, 0.5)])
def test_one_treatment_may_have_outcomes_over_time_and_drop_out(horizon, gamma):
    rng, people = np.random.default_rng(0), 6000
    hidden, event, lost = rng.normal(size=people), np.zeros(people, bool), np.zeros(people, bool)
    drug = rng.random(people) < expit(hidden)
    table = pd.DataFrame({"sign": rng.normal(hidden, 0.6), "lab": rng.normal(hidden, 0.6), "drug": 1 * drug})
    for visit in (1, 2, 3):
        lost |= ~event & (rng.random(people) < 0.05 + 0.25 * drug)
        event |= ~lost & (rng.random(people) < 0.1 + 0.2 * drug)
        table[f"stayed_{visit}"], table[f"event_{visit}"] = 1 * ~lost, np.where(lost, np.nan, event)
    options = PLAIN | {"horizon": horizon, "gamma": gamma, "terminated": "event", "censored": "stayed"}
    found = poml.evaluate(table, Constant(1), **ROLES, **options).estimates["po_dr"]
    assert abs(found.value - sum(0.3 * (0.7 * gamma) ** step for step in range(horizon or 3))) < 3 * found.se < 0.06


@pytest.mark.parametrize(("last", "rows"), [(["sign"], 3), (["lab"], 2)])
def test_a_reading_after_the_last_action_closes_an_episode_if_it_is_an_observation(last, rows):
    rng = np.random.default_rng(0)
    names = [f"{stem}_{visit}" for visit in (1, 2) for stem in ("sign", "lab", "drug", "event")]
    table = pd.DataFrame(rng.integers(2, size=(50, 9)), columns=[*names, f"{last[0]}_3"])
    log = poml.read_table(table, **ROLES)
    assert len(log) == 50 * rows
    assert np.array_equal(log.proxies["lab"][log.step == 1], table["lab_2"])
