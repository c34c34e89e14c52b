"""Layouts that studies really have: numbering that is off by one, final outcomes, late covariates, and folders."""

import gzip

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import poml

WIDE = {"action": "A", "reward": "Y", "observations": ["W"], "ends": "terminated"}


def wide(*columns):
    """Each reading's cells are its number, and each action's are 0 or 1."""
    cells = {name: [0, 1, 1] if name[0] == "A" else [float(name[-1])] * 3 for name in columns}
    return pd.DataFrame(cells).assign(Y=1.0)


def long(steps=3, episodes=4):
    row = np.arange(steps * episodes)
    return pd.DataFrame(
        {"episode": row // steps, "step": row % steps, "obs_x": row / 7, "action": row % 2, "reward": row / 3}
    )


def readings(log):
    return log.observations.iloc[:, 0][log.episode == 0].tolist()


def test_readings_from_0_go_before_actions_from_1():
    log = poml.read_table(wide("W0", "W1", "A1", "A2"), **WIDE)
    assert (readings(log), "'W0' is taken to be the reading before 'A1'" in " ".join(log.notes)) == ([0, 1], True)
    assert readings(poml.read_table(wide("obs_x0", "obs_x1", "A1", "A2"), **WIDE | {"observations": None})) == [0, 1]


def test_a_reading_that_may_come_before_or_after_its_action_is_refused_until_that_is_settled():
    for columns in (["W0", "W1", "W2", "A1", "A2"], ["W0", "A1", "W1", "A2", "W2"]):
        with pytest.raises(poml.PomlError, match="'W1' may be read before or after 'A1'"):
            poml.read_table(wide(*columns), **WIDE)
        assert readings(poml.read_table(wide(*columns), ignore=["W0"], **WIDE)) == [1, 2]
    in_time_order = poml.read_table(wide("W0", "W1", "A1", "W2", "A2"), **WIDE)
    assert (readings(in_time_order), "'W0': before the first action" in " ".join(in_time_order.notes)) == ([1, 2], True)


def test_an_outcome_with_no_action_ends_the_episode_at_the_action_before():
    table = long().assign(reward=lambda log: (5 + log["episode"]).where(log["step"] == 2))
    table.loc[2, ["action", "obs_x"]] = np.nan
    log = poml.read_table(table)
    assert (log.reward[:5].tolist(), log.terminated[:5].tolist()) == (
        [0, 5, 0, 0, 6],
        [False, True, False, False, False],
    )


@pytest.mark.parametrize("first_reward", [0, 1])
def test_a_last_action_that_may_be_missing_is_still_refused(first_reward):
    """Or with no first reward, each row may hold that of the row before."""
    table = long().assign(
        reward=lambda log: log["step"] + first_reward, action=lambda log: log["action"].where(log["step"] < 2)
    )
    with pytest.raises(poml.PomlError, match="the action is missing"):
        poml.read_table(table.assign(terminated=(table["step"] == 2) & (first_reward == 0)))


@pytest.mark.parametrize(
    ("outcome", "options"), [(0, {}), (1, {"ends": "cut_off"}), (1, {"truncated": "out"})], ids=["0", "ends", "marked"]
)
def test_a_row_that_may_close_a_censored_episode_is_no_outcome(outcome, options):
    table = long().assign(reward=lambda log: 1.0 * (log["step"] == 2), out=lambda log: log.index == 2)
    table.loc[2, ["action", "reward"]] = np.nan, outcome
    with pytest.raises(poml.PomlError, match="the action is missing"):
        poml.read_table(table, **options)


def test_readings_numbered_one_higher_go_by_the_order_of_the_columns():
    assert readings(poml.read_table(wide("W1", "A0", "W2", "A1"), **WIDE)) == [1, 2]


def test_outcomes_numbered_one_lower_are_refused():
    with pytest.raises(poml.PomlError, match="'Y0' may come before or after 'A1'"):
        poml.read_table(wide("W1", "A1", "Y0", "W2", "A2", "Y1").drop(columns="Y"), **WIDE)


def test_an_event_is_blank_beside_a_competing_one():
    table = long().assign(event=0.0, died=lambda log: 1 * (log.index == 2))
    table.loc[2, "event"] = np.nan
    log = poml.read_table(table, reward="event", terminated=["event", "died"])
    assert (log.reward[2], log.terminated[2], log.action[2]) == (0, True, 0)


def test_a_covariate_may_begin_at_a_later_step_but_not_be_missing():
    table = long().assign(cov_response=lambda log: log["obs_x"].where(log["step"] > 0))
    assert poml.read_table(table).covariates["cov_response"].isna().sum() == 4
    assert poml.read_table(wide("W1", "A1", "W2", "L2", "A2"), covariates=["L"], **WIDE).covariates["L"].count() == 3
    with pytest.raises(poml.PomlError, match="the value is missing"):
        poml.read_table(table.assign(cov_response=table["cov_response"].where(table.index != 4)))


def test_lists_of_numpy_numbers_in_a_csv(tmp_path):
    long().assign(obs_x="[np.float32(0.5), np.float64(-1e-05), np.int64(3)]").to_csv(tmp_path / "log.csv")
    assert poml.read_table(tmp_path / "log.csv").observations.iloc[0].tolist() == [0.5, -1e-05, 3]


def test_none_is_refused_among_counts_with_no_zero():
    with pytest.raises(poml.PomlError, match=r"row 1, column 'cov_falls'.*0 or unknown"):
        poml.read_table(long().assign(cov_falls=["none", "1", "2"] * 4), missing="impute")
    log = poml.read_table(long().assign(cov_falls=["None", "0", "2"] * 4), missing="impute")
    assert log.covariates["cov_falls"].count() == 8


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_folder_with_a_file_for_each_episode(tmp_path, kind):
    table = long(episodes=3)
    for episode, rows in table.groupby("episode"):
        getattr(rows.drop(columns="episode"), f"to_{kind}")(tmp_path / f"p{episode}.{kind}", index=False)
    log = poml.read_table(tmp_path)
    assert (log.digest(), log.names[2]) == (poml.read_table(table).digest(), f"p2.{kind}")


def test_an_error_in_a_folder_names_the_file_and_its_own_row(tmp_path):
    for episode, rows in long().astype({"reward": object}).groupby("episode"):
        rows.replace({7 / 3: "oops"}).to_csv(tmp_path / f"p{episode}.csv", index=False)
    with pytest.raises(poml.PomlError, match=r"p2\.csv, row 3, column 'reward'"):
        poml.read_table(tmp_path)
    (tmp_path / "notes.csv").write_text("who,what\na,b\n")
    with pytest.raises(poml.PomlError, match=r"notes\.csv"):
        poml.read_table(tmp_path)


def test_a_folder_reads_every_kind_of_table_and_names_what_it_leaves(tmp_path):
    table = long(episodes=3)
    first, second, third = (rows for _, rows in table.groupby("episode"))
    first.to_csv(tmp_path / "p0.csv", index=False)
    second.to_csv(tmp_path / "p1.txt", index=False, sep=" ")
    third.to_json(tmp_path / "p2.json", orient="records")
    (tmp_path / "README.txt").write_text("Three patients.")
    log = poml.read_table(tmp_path)
    assert log.reward == pytest.approx(table["reward"].to_numpy())
    assert "README.txt" in log.notes[0]
    first.to_parquet(tmp_path / "p3.parquet")
    with pytest.raises(poml.PomlError, match="beside Parquet"):
        poml.read_table(tmp_path)


def test_the_files_of_a_folder_must_agree_on_their_value_labels(tmp_path):
    def save(name, labels, first):
        table = long().assign(episode=lambda log: first + log["episode"])
        table.assign(action=pd.Categorical([labels[-1]] * 12, labels)).to_stata(tmp_path / name, write_index=False)

    save("a.dta", ["drug"], 0)
    save("b.dta", ["drug", "placebo"], 4)
    log = poml.read_table(tmp_path)
    assert [log.actions[action] for action in log.action[[0, -1]]] == ["drug", "placebo"]
    save("c.dta", ["placebo", "drug"], 8)
    with pytest.raises(poml.PomlError, match=r"c\.dta labels the codes of 'action' differently"):
        poml.read_table(tmp_path)


def test_a_damaged_json_line_is_named(tmp_path):
    (tmp_path / "log.jsonl").write_text(long().to_json(orient="records", lines=True)[:-5])
    with pytest.raises(poml.PomlError, match="row 12 is JSON, but damaged"):
        poml.read_table(tmp_path / "log.jsonl")


def test_a_palette_image_is_read_by_its_colours():
    cells = np.empty(12, object)
    for row in range(12):
        cells[row] = Image.new("P", (8, 8), 0)
        cells[row].putpalette([row] * 3)
    assert [image.max() for image in poml.read_table(long().assign(obs_x=cells)).observations["obs_x"]] == [*range(12)]


def test_a_bandit_keeps_its_rows_in_order_and_its_folds_do_not_depend_on_that():
    table = (
        long(1, 60)
        .drop(columns=["episode", "step"])
        .assign(proxy_z=lambda log: np.sin(log.index), w=lambda log: 1 + log.index % 3)
    )
    shuffled = table.sample(frac=1, random_state=0)
    assert poml.read_table(shuffled).reward.tolist() == shuffled["reward"].tolist()
    options = {"solver": "linear", "baselines": False, "weight": "w", "trusted": "proxy_z"}
    first, second = (poml.evaluate(each, poml.policies.Constant(1), **options).estimates for each in (table, shuffled))
    assert first == second


def test_a_gzipped_spss_file(tmp_path):
    pytest.importorskip("pyreadstat").write_sav(long(), str(tmp_path / "log.sav"))
    (tmp_path / "log.sav.gz").write_bytes(gzip.compress((tmp_path / "log.sav").read_bytes()))
    assert poml.read_table(tmp_path / "log.sav.gz").digest() == poml.read_table(long()).digest()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (["W1", "A1", "L2", "W2", "A2"], [np.nan, 2]),
        (["W1", "A1", "L1", "W2", "A2"], [np.nan, 1]),
        (["W0", "A1", "W1", "L1", "A2", "W2", "L2", "A3"], [np.nan, 1, 2]),
        (["W1", "W2", "L_2", "A1", "A2"], [np.nan, 2]),
        (["spo2", "W1", "A1", "W2", "A2"], [2, 2]),
        (["W1", "W2", "spo2", "A1", "A2"], [2, 2]),
        (["site_2", "W1", "W2", "A1", "A2"], [2, 2]),
    ],
)
def test_a_covariate_reaches_no_step_before_its_visit(columns, expected):
    log = poml.read_table(wide(*columns), covariates="rest", **WIDE)
    np.testing.assert_array_equal(log.covariates.iloc[:, 0][log.episode == 0], expected)
    assert ("is taken for a baseline column" in " ".join(log.notes)) == (expected == [2, 2])


@pytest.mark.parametrize("odd", ["A_baseline", "A_-3", "A_1.5"])
def test_an_action_at_an_oddly_named_visit_is_not_dropped(odd):
    table = wide("W_1", "A_1", "W_2", "A_2", odd)
    with pytest.raises(poml.PomlError, match=f"'{odd}' looks like a visit of 'A'"):
        poml.read_table(table, **WIDE)
    assert readings(poml.read_table(table, ignore=[odd], **WIDE)) == [1, 2]


def test_a_stem_s_case_may_vary():
    table = wide("W1", "A1", "W2", "A2", "W3", "A3").rename(columns={"W3": "w3", "A3": "a3"})
    assert readings(poml.read_table(table, **WIDE)) == [1, 2, 3]


def test_a_pairing_that_the_order_of_the_columns_puts_in_doubt_is_stated():
    def notes(*columns):
        return " ".join(poml.read_table(wide(*columns), **WIDE).notes)

    assert "'W1' stands after 'A1'" in notes("A1", "W1", "A2", "W2")
    assert "stands" not in notes("W1", "A1", "W2", "A2")
    with pytest.raises(poml.PomlError, match="'W1' may be read before or after 'A0'"):
        poml.read_table(wide("W1", "W2", "A0", "A1"), missing="impute", **WIDE)


def test_none_among_a_reward_s_counts_is_not_taken_for_censoring():
    table = pd.DataFrame({"obs_x": range(6), "proxy_z": range(6, 0, -1), "action": [0, 1] * 3})
    with pytest.raises(poml.PomlError, match=r"row 2, column 'reward'.*may mean 0 or unknown"):
        poml.read_table(table.assign(reward=["1", "none", "2"] * 2))
    assert poml.read_table(table.assign(reward=["1", "none", "0"] * 2)).unrewarded.tolist() == [-1, 1, -1, -1, 0, -1]


@pytest.mark.parametrize(
    "written", ["[np.int64({}), np.True_]", "array([{}., 1.], dtype=float32)", "tensor([{}, 1])", "[{}, True]"]
)
def test_other_ways_to_write_a_vector(written):
    log = poml.read_table(long().assign(obs_x=[written.format(row % 3) for row in range(12)]))
    assert log.observations[:3].to_numpy().tolist() == [[0, 1], [1, 1], [2, 1]]


def test_a_folder_with_no_step_column_may_hold_episodes_or_a_bandit(tmp_path):
    for episode, rows in long().groupby("episode"):
        rows.drop(columns=["episode", "step"]).assign(proxy_z=-(rows["obs_x"] ** 2)).to_csv(
            tmp_path / f"{episode}.csv", index=False
        )
    with pytest.raises(poml.PomlError, match="set step=null"):
        poml.read_table(tmp_path)
    assert [poml.read_table(tmp_path, **{option: None}).count for option in ("step", "episode")] == [4, 12]


def test_a_repeated_step_in_one_file_of_a_folder_is_named(tmp_path):
    for episode, rows in long().groupby("episode"):
        kept = [0, 1, 2, 2] if episode == 3 else [0, 1, 2]
        rows.iloc[kept].drop(columns="episode").to_csv(tmp_path / f"{episode}.csv", index=False)
    with pytest.raises(poml.PomlError, match=r"3\.csv, row 5.*Remove the duplicate"):
        poml.read_table(tmp_path)


def test_indented_json_lines_and_a_gzipped_stata_file(tmp_path):
    (tmp_path / "log.jsonl").write_text(long().to_json(orient="records", lines=True).replace("{", " {"))
    long().to_stata(tmp_path / "log.dta.gz", write_index=False)
    for name in ("log.jsonl", "log.dta.gz"):
        assert readings(poml.read_table(tmp_path / name)) == pytest.approx([0, 1 / 7, 2 / 7])
