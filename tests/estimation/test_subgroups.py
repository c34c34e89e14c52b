import numpy as np
import pytest

import poml
from poml.policies import Constant
from scripts.studies import crossing

OPTIONS = {"solver": "linear", "baselines": False, "episode": "id", "burn_in": 1, "gamma": 0.7, "horizon": 1}


@pytest.fixture(scope="module")
def result():
    log = crossing.table(["weights", "sites"], 4000, 0)
    log = log.assign(cov_age=np.random.default_rng(0).normal(size=4000)[log["id"]], cov_day=log["step"], note=1)
    return poml.evaluate(log, {"yes": Constant(1), "no": Constant(0)}, weight="w", by="frail", **OPTIONS)


def test_each_subgroups_effect_is_covered_and_their_mean_is_the_whole(result):
    table = result.by("cov_frail")
    effects = table[(table["policy"] == "yes") & (table["minus"] == "no")]
    # Half are in state 1, and action 1 adds 1 + state − frail.
    assert (abs(effects["value"] - [1.5, 0.5]) < 3 * effects["se"]).all()
    assert effects["settled"].all()
    assert ((effects["joint_low"] < effects["ci_low"]) & (effects["se"] < 0.1)).all()
    shares = np.bincount(result.subgroups.codes["cov_frail"], result.subgroups.mass)
    assert shares @ effects["value"] == pytest.approx(result.difference("yes", "no").value)


def test_the_asked_subgroups_are_in_the_table_and_the_report(result, cli):
    result.save("run")
    assert "By frail" in str(result)
    assert "By frail" in cli("report", "run")[1]


def test_a_column_of_numbers_is_cut_at_its_quartiles(result):
    assert result.by("cov_age").groupby("group")["episodes"].first().tolist() == [1000] * 4


@pytest.mark.parametrize(
    ("column", "why"),
    [
        ("cov_day", "changes within an episode"),
        ("obs_o", "is an observation"),
        ("note", "Make it a covariate"),
        ("cov_agee", "Did you mean 'cov_age'"),
    ],
)
def test_a_column_that_cannot_make_subgroups_is_refused_by_name(result, column, why):
    with pytest.raises(poml.PomlError, match=f"by '{column}'.*{why}"):
        result.by(column)
