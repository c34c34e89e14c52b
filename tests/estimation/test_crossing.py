"""The crossing study's seeded twin, and what must not matter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import poml
from poml.policies import Chosen, Constant
from tests import crossing
from tests.helpers import SMALL, values

PLAIN = {"solver": "linear", "baselines": False, "episode": "id", "burn_in": 1, "gamma": 0.7, "missing": "impute"}
TOGETHER = [
    "sites rows_stop weights missing endings memory policies wide allowed",
    "sites closing_row categories horizon policies doses missing",
    "blank_outcome weights categories endings horizon staff wide allowed",
    "rows_stop categories doses staff endings sites weights",
    "closing_row weights endings memory wide horizon allowed",
    "blank_outcome sites missing memory doses policies wide",
    "rows_stop horizon memory missing policies staff categories",
    "images notes closing_row weights horizon policies wide",
    "earlier_actions competing horizon wide weights closing_row",
    "earlier_actions competing endings doses rows_stop",
]


@pytest.mark.long
@pytest.mark.parametrize(("features", "solver"), [*((each, "linear") for each in TOGETHER), (TOGETHER[0], SMALL)])
def test_features_that_meet_give_a_narrow_interval_around_the_exact_value(features, solver):
    on = features.split()
    result = crossing.run(on, 0, 1500, solver)
    # 1,500 episodes leave a standard error of 1% to 2% of the value. The effects of 30 sites add about 3.5%.
    largest_se = 0.05 if "sites" in on else 0.025
    for name, each in result.policies.items():
        found, truth = each.estimates["po_dr"], crossing.true_value(on, name)
        assert abs(found.value - truth) < 2.5 * found.se
        assert found.se < largest_se * truth
        assert each.warnings == []


def test_the_study_crosses_every_pair():
    assert len(crossing.cells()) == 20 * 19 // 2 - 3


@pytest.mark.long
@pytest.mark.parametrize("features", ["no_overlap staff sites competing", "no_overlap doses horizon weights wide"])
def test_missing_overlap_is_named_among_other_features(features):
    warnings = {each.code: each.message for each in crossing.run(features.split(), 0, 1000).warnings}
    assert "cov_ward is" in warnings["missing_overlap"]


def study(seed, *features):
    return crossing.table(features, 300, seed).assign(advice=lambda t: 1 * (t["obs_o"] > 0.5))


few = settings(max_examples=3, phases=[Phase.generate])
seeds = st.integers(0, 1000)


@pytest.mark.long
@few
@given(seeds)
def test_the_layout_of_a_study_and_of_its_drop_out_does_not_matter(seed):
    closed = study(seed, "closing_row", "endings").drop(columns="advice")
    wide, shuffled = crossing.as_wide(closed), closed.sample(frac=1, random_state=seed)
    expected = poml.evaluate(closed, Constant(1), **PLAIN)
    for table in (wide, shuffled):
        found = poml.evaluate(table, Constant(1), **PLAIN)
        assert [*values(found), found.logged.value] == pytest.approx([*values(expected), expected.logged.value])


def test_rows_that_stop_are_the_same_as_a_closing_row_with_nothing_on_it():
    stopped = study(0, "rows_stop")
    last = stopped.groupby("id").tail(1)
    empty = last.assign(step=last["step"] + 1, obs_o=np.nan, action=np.nan, reward=np.nan)
    padded = crossing.as_wide(pd.concat([stopped, empty.assign(terminated=np.nan)]).drop(columns="advice"))
    assert values(poml.evaluate(padded, Constant(1), **PLAIN)) == pytest.approx(
        values(poml.evaluate(stopped, Constant(1), **PLAIN))
    )


@pytest.mark.long
@few
@given(seeds)
def test_the_names_of_labels_do_not_matter(seed):
    log, names = study(seed, "sites"), {0: "watch", 1: "act"}
    renamed = log.assign(
        action=log["action"].map(names), advice=log["advice"].map(names), cov_site="ward " + log["cov_site"].str[::-1]
    )
    first, second = (poml.evaluate(each, Chosen("advice"), **PLAIN) for each in (log, renamed))
    assert values(second) == pytest.approx(values(first), abs=0.05 * first.estimates["po_dr"].se)


@few
@given(seeds)
def test_a_weight_of_two_is_a_repeated_episode(seed):
    log = study(seed, "endings").assign(w=lambda t: 1 + (t["id"] % 3 == 0))
    repeated = pd.concat([log, log[log["w"] == 2].assign(id=lambda t: t["id"] + 1000)])
    exact = PLAIN | {
        "solver": poml.LinearSolver(features="linear", lam=0, standardize=False),
        "folds": 1,
        "step_decay": 1,
    }
    weighted, copied = (
        poml.evaluate(log, Chosen("advice"), weight="w", **exact),
        poml.evaluate(repeated, Chosen("advice"), **exact),
    )
    assert values(weighted) == pytest.approx(values(copied))
    assert weighted.logged.value == pytest.approx(copied.logged.value)
    assert weighted[None].diagnostics["confounding_scale"] == pytest.approx(
        copied[None].diagnostics["confounding_scale"]
    )


@few
@given(seeds, st.sampled_from(TOGETHER))
@pytest.mark.long
def test_saving_and_loading_changes_nothing(tmp_path_factory, seed, features):
    result, folder = crossing.run(features.split(), seed, 300), tmp_path_factory.mktemp("saved")
    result.save(folder)
    loaded = poml.Result.load(folder)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.by("cov_frail").equals(result.by("cov_frail"))
