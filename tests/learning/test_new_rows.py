"""A learned policy reads new rows as it read its log."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import poml
from poml.encoders import Words
from poml.policies import Constant, Function, Override

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def effects(log):
    gain = (
        log["cov_x"] + 2 * (log["cov_smokes"] == "yes") + 2 * (log["cov_code"] == 7) - 2 * (log["cov_ward"] == "west")
    )
    return {"007": gain - 1, "010": 0}


@pytest.fixture(scope="module")
def log(patients):
    return patients(
        effects,
        cov_smokes=lambda log, rng: rng.choice(["yes", "no"], len(log)),
        cov_code=lambda log, rng: rng.choice([7, 12], len(log)),
        cov_mass=lambda log, rng: [f"{mass:.1f} kg" for mass in rng.normal(70, 10, len(log))],
    )


@pytest.fixture(scope="module")
def policies(log, learn, tmp_path_factory):
    """As they come back from a file."""
    folder = tmp_path_factory.mktemp("policies")
    for kind in ("tree", "linear"):
        learn(log, kind, categorical=["cov_code"], depth=4).policy.save(folder / kind)
    return {kind: poml.load_policy(folder / kind) for kind in ("tree", "linear")}


SPELLINGS = [
    lambda rows: rows.assign(cov_smokes=rows["cov_smokes"] == "yes"),
    lambda rows: rows.assign(cov_ward=" " + rows["cov_ward"].str.upper()),
    lambda rows: rows.assign(cov_code=rows["cov_code"] * 1.0),
    lambda rows: rows.assign(cov_mass=rows["cov_mass"].str.removesuffix(" kg")),
    lambda rows: rows.assign(photo="absent.png", seen_on="31/02/2020", vector="[1, oops]"),
    lambda rows: rows.iloc[:, ::-1].rename(columns={"obs_sign": "Obs Sign"}),
]
WRITERS = {
    "rows.csv": lambda rows, path: rows.to_csv(path, index=False),
    # The share shows which mark is the decimal one. A lone 1,613 does not, and is refused.
    "semicolons.csv": lambda rows, path: rows.assign(share=0.5).to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "rows.parquet": lambda rows, path: rows.to_parquet(path, index=False),
    "rows.xlsx": lambda rows, path: rows.to_excel(path, index=False),
}


@pytest.mark.long
@settings(max_examples=25)
@given(
    st.sampled_from(["tree", "linear"]),
    st.lists(st.integers(0, 1199), min_size=1, max_size=30),
    st.sets(st.sampled_from(range(len(SPELLINGS)))),
    st.sampled_from([None, *WRITERS]),
)
def test_the_same_rows_get_the_same_advice_in_any_format_order_spelling_or_batch(
    log, policies, tmp_path_factory, kind, places, spellings, name
):
    rows = log.iloc[places].drop(columns=["action", "reward"])
    for at in sorted(spellings):
        rows = SPELLINGS[at](rows)
    path = name and tmp_path_factory.mktemp("rows") / name
    if name:
        WRITERS[name](rows, path)
    assert list(policies[kind].predict(path or rows)) == list(policies[kind].predict(log)[places])


def test_a_number_that_reads_two_ways_is_refused_until_its_mark_is_named(patients, learn, tmp_path):
    policy = learn(patients(lambda log: {"treat": 3 - log["cov_x"] * 3, "wait": 0}), reads=["cov_x"], depth=1).policy
    (tmp_path / "new.csv").write_text("id;cov_x\na;-1,613\n")
    with pytest.raises(poml.PomlError, match=r"row 2, column 'cov_x'.*Set decimal"):
        policy.predict(tmp_path / "new.csv")
    assert list(policy.predict(tmp_path / "new.csv", decimal="comma")) == ["treat"]


def test_the_advice_is_right_and_in_the_logs_own_spelling(log, policies):
    best = np.where(effects(log)["007"] > 0, "007", "010")
    assert np.mean(policies["linear"].predict(log) == best) > 0.9


def test_what_is_unlike_the_log_is_counted_and_keeps_its_row(log, policies):
    rows = log[:4].assign(cov_ward=["east", "south", "south", "west"], cov_x=[np.nan, 0, 0, 50])
    with pytest.warns(UserWarning, match="cov_ward") as caught:
        advice = policies["linear"].predict(rows)
    said = str(caught[0].message)
    assert "'cov_ward', 2 row(s) (2-3): the log has no such category ('south')" in said
    assert "'cov_x', 1 row(s) (1): it is missing" in said
    assert "'cov_x', 1 row(s) (4): it lies far outside" in said
    assert len(advice) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov_mass": "150 lb"}, "row 1, column 'cov_mass': the values are in lb, but the log's were in kg"),
        ({"cov_x": "12%"}, "in %, but the log's were plain numbers"),
        ({"cov_x": ["1", "2", "many"]}, "row 3, column 'cov_x'"),
    ],
)
def test_what_cannot_be_read_is_refused_by_row_and_column(log, policies, change, message):
    with pytest.raises(poml.PomlError, match=message):
        policies["linear"].predict(log[:3].assign(**change))


def test_apply_gives_each_row_a_row_with_its_id(patients, learn, cli):
    learn(patients(lambda log: {"treat": log["cov_x"], "wait": 0}), reads=["cov_x"], depth=1).save("run")
    with open("new.csv", "w") as file:
        file.write("Patient ID,cov_x,size\n001,NA,NA\n002,2,1.5\n,,\n004,-2,1.5\n\n\n")
    code, out, err = cli("apply", "run", "new.csv")
    advice = pd.read_csv(io.StringIO(out), dtype=str).fillna("")
    assert (code, list(advice)) == (0, ["Patient ID", "advised_action", "advice_note"])
    assert list(advice["Patient ID"]) == ["001", "002", "", "004"]
    assert list(advice["advised_action"][[1, 3]]) == ["treat", "wait"]
    assert list(advice["advice_note"] != "") == [True, False, True, False]
    assert "2 row(s) (2, 4)" in err


def test_a_file_is_read_with_the_logs_options_unless_it_shows_its_own(patients, learn, tmp_path):
    log = patients(lambda log: {"да": np.where(log["cov_ward"] == "east", 1, -1), "нет": 0})
    log["cov_ward"] = log["cov_ward"].map({"east": "восток", "west": "запад", "north": "север"})
    log.to_csv(tmp_path / "log.csv", index=False, encoding="cp1251", sep=":")
    log.to_csv(tmp_path / "new.csv", index=False)
    policy = learn(tmp_path / "log.csv", depth=1, encoding="cp1251", delimiter=":").policy
    for name in ("log.csv", "new.csv"):
        assert ((policy.predict(tmp_path / name) == "да") == (log["cov_ward"] == "восток")).all()


def test_value_labels_are_read_as_the_logs_were(patients, learn, tmp_path):
    log = patients(lambda log: {1: np.where(log["cov_ward"] == "east", 1, -1), 0: 0})
    names = {1: "east", 2: "west", 3: "north"}
    coded = log.assign(cov_ward=log["cov_ward"].map({name: code for code, name in names.items()}))
    coded.to_stata(tmp_path / "log.dta", write_index=False, value_labels={"cov_ward": names})
    policy = learn(tmp_path / "log.dta", depth=1).policy
    recoded = {"write_index": False, "value_labels": {"cov_ward": {1: "west", 2: "east"}}}
    pd.DataFrame({"cov_ward": [2, 1]}).to_stata(tmp_path / "new.dta", **recoded)
    for rows in (
        tmp_path / "new.dta",
        pd.DataFrame({"cov_ward": [1, 2]}),
        pd.DataFrame({"cov_ward": ["East", "west"]}),
    ):
        assert list(policy.predict(rows)) == [1, 0]


@pytest.fixture(scope="module")
def careful(patients, learn):
    log = patients(
        lambda log: {"treat": 2, "wait": 0},
        may=lambda log: np.column_stack([log["cov_allergy"] == 0, np.ones(len(log), bool)]),
        cov_allergy=lambda log, rng: 1 * (rng.random(len(log)) < 0.3),
    )
    return learn(log, "linear", reads=["cov_x"], allowed=lambda seen: {"treat": seen["cov_allergy"] != 1}).policy


def test_an_allowed_function_gets_numbers_from_a_file_and_bars_what_is_unknown(careful, tmp_path):
    (tmp_path / "new.csv").write_text("cov_x,cov_allergy\n0,1\n0,0\n0,yes\n0,\n")
    with pytest.warns(UserWarning, match="'cov_allergy', 1 row.*counts as barred"):
        assert list(careful.predict(tmp_path / "new.csv")) == ["wait", "treat", "wait", "wait"]
    with pytest.raises(poml.PomlError, match="no column 'cov_allergy'"):
        careful.predict(pd.DataFrame({"cov_x": [0.0]}))


def test_an_allowed_function_of_several_columns_never_guesses(patients, learn, tmp_path):
    def rule(seen):
        return {"treat": ~(seen["cov_x"].between(-0.5, 0.5) & (seen["cov_ward"] == "west"))}

    log = patients(lambda log: {"treat": 2, "wait": 0}, may=lambda log: pd.DataFrame(rule(log)).assign(wait=True))
    learn(log, reads=["obs_sign"], allowed=rule).policy.save(tmp_path)
    rows = pd.DataFrame({"obs_sign": 0.0, "cov_x": [np.nan, 0, 0], "cov_ward": [None, "West", "east"]})
    with pytest.warns(UserWarning, match="counts as barred"):
        assert list(poml.load_policy(tmp_path).predict(rows, allowed=rule)) == ["wait", "wait", "treat"]
    with pytest.raises(poml.PomlError, match="no column 'cov_x'"):
        poml.load_policy(tmp_path).predict(rows.drop(columns="cov_x"), allowed=rule)


def test_allowed_columns_keep_their_labels_and_hold_beside_a_function(patients, learn, tmp_path):
    log = patients(
        lambda log: {"treat": 2, "wait": 0},
        may=lambda log: np.column_stack([log["ok_treat"] == 2, np.ones(len(log), bool)]),
        ok_treat=lambda log, rng: rng.integers(1, 3, len(log)),
    )
    log.to_stata(tmp_path / "log.dta", write_index=False, value_labels={"ok_treat": {1: "no", 2: "yes"}})
    policy = learn(tmp_path / "log.dta", allowed={"treat": "ok_treat"}, depth=1).policy
    rows = log[:3].assign(ok_treat=[1, 2, 2], cov_x=[0, 0, 1])
    assert list(policy.predict(rows, allowed=lambda seen: {"treat": seen["cov_x"] < 1})) == ["wait", "treat", "wait"]


def test_a_row_of_units_is_compared_with_the_logs_and_a_patient_is_not_taken_for_one(patients, learn, tmp_path):
    header, *lines = patients(lambda log: {True: log["cov_x"], False: 0}).to_csv(index=False).splitlines()
    (tmp_path / "log.csv").write_text("\n".join([header, ",,(kg),,,", *lines]))
    policy, new = learn(tmp_path / "log.csv", reads=["cov_x"], depth=1).policy, tmp_path / "new.csv"
    assert list(policy.predict(pd.DataFrame({"cov_x": ["2 kg", "-2 kg"]}))) == [True, False]
    for first, message in ((",lb", "in lb, but the log's were in kg"), ("A,pending", "'pending' is not a number")):
        new.write_text(f"id,cov_x\n{first}\n1,2\n2,-2\n")
        with pytest.raises(poml.PomlError, match=message):
            policy.predict(new)


def test_images_must_be_like_the_logs(patients, learn):
    class Brightness(torch.nn.Module):
        def forward(self, images):
            return images.mean((1, 2))[:, None]

    log = patients(lambda log: {1: log["cov_x"], 0: 0}, rows=600)
    scans = np.tile(100 + 20 * log["cov_x"].to_numpy()[:, None, None], (1, 8, 8))
    policy = learn(log.assign(cov_x=list(scans)), "linear", reads=["cov_x"], encoders={"image": Brightness()}).policy
    assert [each.column for each in policy.rule.inputs] == ["feature 1 of cov_x"], "the others are empty"
    with pytest.raises(poml.PomlError, match=r"shape \(16, 8\).*\(8, 8\)"):
        policy.predict(pd.DataFrame({"cov_x": list(scans.repeat(2, 1))}))
    with pytest.warns(UserWarning, match="Check their scale"):
        policy.predict(pd.DataFrame({"cov_x": list(scans * 257)}))


def test_bridges_read_another_log_as_they_read_their_own(log):
    encoders = {"cov_ward": lambda shape: torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh())}
    options = {"solver": "linear", "baselines": False, "folds": 1}
    bridges = poml.evaluate(log[:300], Constant("007"), encoders=encoders, **options)[None].bridges
    rows = log[:300].query("cov_ward != 'east'")
    whole = bridges.inputs(poml.read_table(log[:300]))[0]
    part = bridges.inputs(poml.read_table(rows.assign(cov_smokes=rows["cov_smokes"].str.title())))[0]
    assert torch.allclose(part, whole[torch.isin(whole[:, 0], part[:, 0])], atol=1e-5)
    with pytest.raises(poml.PomlError, match="in lb, but the log's were in kg"):
        bridges.inputs(poml.read_table(rows.assign(cov_mass=rows["cov_mass"].str.replace("kg", "lb"))))


def test_a_given_words_encoder_keeps_its_weights(log):
    words = Words()
    torch.nn.init.normal_(words.bag.weight)
    options = {"text": ["cov_ward"], "encoders": {"text": words.requires_grad_(False)}, "folds": 1, "baselines": False}
    bridges = poml.evaluate(log[:200], Constant("007"), solver="linear", **options)[None].bridges
    [used] = (part for part in bridges.modules() if isinstance(part, Words))
    assert torch.equal(used.bag.weight, words.bag.weight)


def test_a_users_series_is_matched_by_its_index(log):
    episodes = poml.read_table(log)

    def advice(seen):
        return seen["cov_x"].map(lambda x: "007" if x > 0 else "010")

    for kind in (Override, lambda rule: Function(rule, frame=True)):
        in_order, shuffled = kind(advice), kind(lambda seen: advice(seen.sort_values("cov_x")))
        assert in_order.probabilities(episodes).equals(shuffled.probabilities(episodes))
    only_some = Override(lambda seen: advice(seen.query("cov_x > 0"))).probabilities(episodes)
    assert np.array_equal(only_some["007"], (episodes.covariates["cov_x"] > 0) | (episodes.action == 0))
