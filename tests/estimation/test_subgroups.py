import numpy as np
import pytest
from scipy import stats

import poml
from poml.estimation.inference.scores import Scores
from poml.estimation.inference.subgroups import Subgroups
from poml.estimation.results.subgroup_table import PolicyScores, subgroup_table
from poml.policies import Constant
from tests import crossing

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


@pytest.mark.long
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


def test_the_test_that_subgroups_differ_finds_a_difference_and_no_other(result):
    effects = {column: result.by(column).query("policy == 'yes' and minus == 'no'") for column in ("frail", "age")}
    assert effects["frail"]["p_differ"].iloc[0] < 1e-6
    assert effects["age"]["p_differ"].iloc[0] > 0.05


@pytest.mark.parametrize(("groups", "clustered"), [(2, True), (5, True), (40, False)])
def test_that_test_keeps_its_level(groups, clustered):
    rng, p_values = np.random.default_rng(0), []
    site, codes = np.arange(1200) // 40, np.arange(1200) % groups
    subgroups = Subgroups({"g": codes}, {"g": list(map(str, range(groups)))}, {}, np.full(1200, 1 / 1200))
    for _ in range(150 if clustered else 60):
        scores = Scores(rng.normal(rng.normal(size=30)[site] * clustered), site if clustered else None)
        p_values.append(subgroup_table(subgroups, "g", {"one": PolicyScores(scores)}, 0.95)[0]["p_differ"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_subgroup_of_few_clusters_gets_no_interval_and_says_why():
    log = crossing.table([], 900, 0).assign(cov_region=lambda log: np.where(log["site"] < 4, "small", "large"))
    result = poml.evaluate(log, Constant(1), cluster="site", by="region", **OPTIONS)
    values = result.by("region").query("policy == 'target' and minus == ''").set_index("group")
    assert values["se"].isna().to_dict() == {"large": False, "small": True}
    assert values["doubt"]["small"] == "an interval needs 5 clusters; it has 4"
    assert "it has 4" in str(result)
