"""Longitudinal studies and RL data sets as people keep them. Each must mean the same as its plain twin."""

import gzip
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import poml
from poml.data.description import describe_log
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.policies import Chosen, Constant, Probabilities
from poml.policies.base import target_matrices

EPISODES, STEPS = 12, 4


def plain():
    rng, (episode, step) = np.random.default_rng(0), np.indices((EPISODES, STEPS)).reshape(2, -1)
    numbers = {name: rng.normal(size=len(step)).round(2) for name in ("reward", "obs_a", "obs_b")}
    ends = 1 * ((step == STEPS - 1) & (episode % 2 == 0))
    return pd.DataFrame(
        {"episode": episode, "step": step, "action": rng.integers(2, size=len(step)), **numbers, "terminated": ends}
    )


def meaning(table, **options):
    log = table if isinstance(table, poml.Episodes) else poml.read_table(table, **options)
    columns = [
        log.episode,
        log.step,
        log.action,
        log.reward,
        log.terminated,
        log.observations,
        *[log.covariates][: log.covariates.shape[1]],
    ]
    return np.column_stack(columns).astype(float).round(4).tolist()


def workbook(table, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="about")
        table.to_excel(book, sheet_name="log", index=False, startrow=2)


def with_margins(table, path):
    header, *rows = table.to_csv(index=False).splitlines()
    path.write_text("\n".join([header, ",day,,points,mmHg,kg,", *rows, "Total,,,12.5,,,6"]))


FILES = {
    "log.dta": partial(pd.DataFrame.to_stata, write_index=False, version=118),
    "old.dta": partial(pd.DataFrame.to_stata, write_index=False, version=114),
    "log.sav": pyreadstat.write_sav,
    "log.xpt": pyreadstat.write_xport,
    "log.xlsx": workbook,
    "log.feather": pd.DataFrame.to_feather,
    "parts.parquet": partial(pd.DataFrame.to_parquet, partition_cols=["action", "terminated"]),
    "r.txt": lambda table, path: table.to_csv(path, sep=" ", index_label=False, quoting=2),
    "r.tsv": partial(pd.DataFrame.to_csv, sep="\t", index_label=False),
    "aligned.txt": lambda table, path: path.write_text(table.to_string(index=False)),
    "margins.csv": with_margins,
}


@pytest.mark.parametrize("name", FILES)
def test_formats_and_their_damaged_files(tmp_path, name):
    path, options = tmp_path / name, {"sheet": "log"} if name.endswith("xlsx") else {}
    FILES[name](plain(), path)
    assert meaning(path, **options) == meaning(plain())
    if path.is_file() and not name.endswith(("txt", "sv")):
        path.write_bytes(path.read_bytes()[:120])
        with pytest.raises(poml.PomlError, match="damaged"):
            poml.read_table(path, **options)


def test_old_sas_transport_files_keep_their_zeros(tmp_path):
    pyreadstat.write_xport(plain().rename(columns={"terminated": "end"}), tmp_path / "log.xpt", file_format_version=5)
    assert meaning(tmp_path / "log.xpt", terminated="end") == meaning(plain())


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("log.JSON", {"orient": "records", "indent": 2}),
        ("log.jsonl", {"orient": "records", "lines": True}),
        ("log.ndjson.gz", {"orient": "records", "lines": True}),
        ("log.txt", {"orient": "records", "lines": True}),
        ("log", {"orient": "records"}),
    ],
)
def test_json_is_read_with_its_labels_as_they_are(tmp_path, name, layout):
    table = plain()
    table["episode"] = "1." + (table["episode"] + 1).astype(str)  # "1.1" and "1.10" are two episodes
    table.to_json(tmp_path / name, **layout)
    assert meaning(tmp_path / name) == meaning(table)


def test_json_by_columns_is_refused_with_the_mend(tmp_path):
    plain().to_json(tmp_path / "log.json")
    with pytest.raises(poml.PomlError, match="orient='records'"):
        poml.read_table(tmp_path / "log.json")


@pytest.mark.parametrize(("name", "lines"), [("log.json", False), ("log.jsonl", True), ("log.txt", True)])
def test_json_that_is_cut_off_is_still_called_json(tmp_path, name, lines):
    (tmp_path / name).write_text(plain().to_json(orient="records", lines=lines)[:-20])
    with pytest.raises(poml.PomlError, match="is JSON"):
        poml.read_table(tmp_path / name)


@pytest.mark.parametrize("title", ["", "[Export 2024]\n", '{"version": 1}\n'])
def test_a_table_converted_from_json_is_read(tmp_path, title):
    (tmp_path / "log.json.csv").write_text(title + plain().to_csv(index=False))
    assert meaning(tmp_path / "log.json.csv") == meaning(plain())


def test_files_that_cannot_be_read_name_the_mend(tmp_path, monkeypatch):
    workbook(plain(), tmp_path / "log.xlsx")
    with pytest.raises(poml.PomlError, match=r"\['about', 'log'\].*`sheet`"):
        poml.read_table(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(poml.PomlError, match=r"poml-ope\[excel\]"):
        poml.read_table(tmp_path / "log.xlsx")
    packed = gzip.compress(plain().to_csv().encode())
    (tmp_path / "log.gz").write_bytes(packed[:12] + b"\xff" * 28 + packed[40:])
    with pytest.raises(poml.PomlError, match="damaged"):
        poml.read_table(tmp_path / "log.gz")


def stepped(*times):
    return lambda table: table.assign(step=np.array(times)[table["step"]])


def flat(table):
    cut = (table["step"] == STEPS - 1) & (table["terminated"] == 0)
    return table.drop(columns=["episode", "step"]).assign(timeouts=cut)


def with_next(table, names):
    return table.assign(**{name: table.groupby("episode")[twin].shift(-1).fillna(9) for name, twin in names.items()})


def wide(table):
    spread = table.pivot(index="episode", columns="step")
    return spread.set_axis([f"{name}_{step + 1}" for name, step in spread], axis=1)


def vectors(table, form):
    cells = [form(row) for row in table[["obs_a", "obs_b"]].to_numpy()]
    return table.drop(columns=["obs_a", "obs_b"]).assign(state=cells)


NEXT = {"obs_next_a": "obs_a", "obs_b_tp1": "obs_b", "NextObsA": "obs_a", "obs_b'": "obs_b", "next action": "action"}
SAME = {
    "arrow": (pa.table, {}),
    "visit schedule": (stepped(0, 1, 3, 12), {}),
    "dates as integers": (stepped(20240130, 20240131, 20240201, 20240202), {}),
    "months as integers": (stepped(202311, 202312, 202401, 202402), {}),
    "past midnight": (stepped("22:00", "23:00", "00:00", "01:00"), {}),
    "past midnight, shuffled": (
        lambda t: stepped("22:00", "23:00", "00:00", "01:00")(t).sample(frac=1, random_state=0),
        {},
    ),
    "a day, shuffled": (lambda t: stepped("06:00", "11:00", "16:00", "21:00")(t).sample(frac=1, random_state=0), {}),
    "sas times": (stepped("31JAN2024:23:00:00", "01FEB2024:00:00:00", "01FEB2024:01:00:00", "01FEB2024:02:00:00"), {}),
    "next columns": (lambda t: with_next(t, NEXT), {"covariates": "rest"}),
    "flags": (flat, {"truncated": "timeouts"}),
    "done covers time-outs": (lambda t: flat(t).assign(terminated=t["step"] == STEPS - 1), {"truncated": "timeouts"}),
    "breaks by next observation": (lambda t: flat(with_next(t, {"next_obs_a": "obs_a"})).drop(columns="timeouts"), {}),
    "wide": (wide, {}),
    "vectors": (partial(vectors, form=list), {"observations": ["state"]}),
    "printed vectors": (partial(vectors, form=str), {"observations": ["state"]}),
    "currency": (lambda t: t.assign(reward=[f"(${-x:.2f})" if x < 0 else f"${x:.2f}" for x in t["reward"]]), {}),
    "units": (lambda t: t.assign(obs_a=t["obs_a"].map("{} mg/dl".format), obs_b=t["obs_b"].map("{}€".format)), {}),
}


@pytest.mark.parametrize("name", SAME)
def test_shapes_and_spellings(name):
    change, options = SAME[name]
    assert meaning(change(plain()), **options) == meaning(plain())


def test_flat_arrays():
    table = flat(plain())
    arrays = {"observations": table[["obs_a", "obs_b"]], "actions": table["action"], "rewards": table["reward"]}
    log = poml.from_arrays(
        **arrays, terminated=table["terminated"], truncated=table["timeouts"], cluster=np.arange(48) // 8
    )
    assert (meaning(log), log.cluster.tolist()) == (meaning(plain()), sorted([*range(6)] * 2))


def test_durations_are_seconds():
    log = poml.read_table(plain().assign(cov_stay=[f"{at}:30:00" for at in range(48)]))
    assert log.covariates["cov_stay"].tolist() == [3600 * at + 1800 for at in range(48)]


def test_an_outcome_at_the_end_of_a_long_or_wide_table_and_a_person_who_left_before_it():
    table = plain().drop(columns="terminated")
    table["reward"] = table["reward"].where((table["step"] == STEPS - 1) & (table["episode"] > 0))
    long = poml.read_table(table, ends="terminated")
    assert (long.action[3], long.terminated.sum(), long.reward[:3].tolist()) == (-1, EPISODES - 1, [0, 0, 0])
    one_row = wide(table.drop(columns="reward")).assign(reward=table.groupby("episode")["reward"].last())
    np.testing.assert_array_equal(meaning(one_row), meaning(long))


def test_one_event_column_is_reward_and_ending():
    table = plain().assign(reward=lambda t: t["terminated"])
    assert meaning(table.drop(columns="terminated"), terminated="reward") == meaning(table)


REFUSED = [
    (lambda t, mark=mark: t.assign(action=t["action"].astype(str).mask(t.index == 5, mark)), {}, "action is missing")
    for mark in ("NA", ".", ".a")
] + [
    (lambda t: t.assign(cov_note=[f"seen by dr {chr(65 + at)}" for at in range(48)]), {}, "48 labels in 48 rows"),
    (lambda t: t.assign(cov_day=[f"2024-01-{at % 25 + 1:02d}" for at in range(48)]), {}, "holds dates"),
    (lambda t: t.assign(cov_mass=[f"{at} {['kg', 'lb'][at % 2]}" for at in range(48)]), {}, "mixes the units kg, lb"),
    (flat, {}, "'timeouts' seems to end episodes too"),
    (lambda t: flat(t).drop(columns="timeouts"), {"terminated": "done"}, "no column 'done'"),
    (lambda t: t, {"cluster": "site"}, "no column 'site'"),
    (lambda t: t, {"cluster": "action", "action": "terminated", "terminated": None}, "rows differ"),
    (lambda t: t.assign(w=0), {"weight": "w"}, "a weight must be above 0"),
    (lambda t: t, {"sheet": "log"}, "is for an Excel workbook"),
    (
        lambda t: t.assign(reward=5.0 * (t["step"] == STEPS - 1)),
        {"terminated": None},
        "100% of the reward sits on last",
    ),
]


@pytest.mark.parametrize(("change", "options", "message"), REFUSED, ids=[each[2] for each in REFUSED])
def test_what_is_ambiguous_is_named(change, options, message):
    with pytest.raises(poml.PomlError, match=message):
        Transitions.of(Design.of(poml.read_table(change(plain()), **options)))


@pytest.mark.parametrize(("logged", "named"), [(["FALSE", "TRUE"], 1), (["no", "yes"], True), ([0, 1], "TRUE")])
def test_true_is_action_1(logged, named):
    log = poml.read_table(plain().assign(action=lambda t: np.array(logged)[t["action"]]))
    assert Constant(named).probabilities(log).to_numpy().tolist() == [[0, 1]] * 48


def test_a_policys_own_columns_are_not_among_the_rest():
    log = poml.read_table(plain().assign(advice=1, a_0=0.5, a_1=0.5, age=range(48)), covariates="rest")
    log, _ = target_matrices({"one": Chosen("advice"), "other": Probabilities("a_")}, log, np.ones(48, bool), 0, None)
    assert list(log.covariates) == ["age"]


def test_check_accounts_for_endings_at_the_last_step():
    text = " ".join(describe_log(poml.read_table(plain()), None, 0).split())
    assert all(count in text for count in ("36 used", "6 last row", "6 an ending at a step"))


@pytest.mark.parametrize("odd", [None, "n/a", "12%"])
def test_long_decimals_are_read_the_same_whether_or_not_a_later_cell_needs_care(tmp_path, odd):
    table = pd.DataFrame({"action": 1, "reward": range(300), "obs_x": np.random.default_rng(0).normal(size=300)})
    table.astype(object).assign(obs_x=[*table["obs_x"][:-1], odd]).to_csv(tmp_path / "log.csv", index=False)
    log = poml.read_table(tmp_path / "log.csv", missing="impute")
    expected = [*table["obs_x"][:-1], 0.12 if odd == "12%" else np.nan]
    np.testing.assert_array_equal(log.observations["obs_x"][np.argsort(log.reward)], expected)


def ltmle(style):
    """Visits 0 to 2 in time order, with outcomes numbered one later. Person 0 is lost, and person 1 has the event."""
    rng, columns = np.random.default_rng(0), {}
    columns |= {f"x{at}": rng.normal(size=EPISODES) for at in (1, 2, 3)}
    for t in range(3):
        there = ~np.isin(np.arange(EPISODES), [0, 1] if t == 2 else [])
        lost, event = (np.arange(EPISODES) == 0) & (t > 0), (np.arange(EPISODES) == 1) & (t > 0)
        columns |= {f"L{t}": np.where(there, rng.normal(size=EPISODES), np.nan)}
        columns |= {f"A{t}": np.where(there, np.arange(EPISODES) % 2, np.nan)}
        columns |= {f"C{t}": np.where(lost, *style), f"Y{t + 1}": np.where(lost, np.nan, event)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("style", [(0, 1), (1, 0), ("censored", "uncensored")])
@pytest.mark.parametrize("roles", [{"covariates": "rest"}, {"covariates": ["x1", "x2", "x3"], "censored": "C"}])
def test_wide_tables_as_ltmle_and_lmtp_lay_them_out(style, roles):
    log = poml.read_table(ltmle(style), action="A", reward="Y", terminated="Y", observations=["L"], **roles)
    assert list(log.covariates) == ["x1", "x2", "x3"]
    assert np.bincount(log.episode).tolist() == [2, 2] + [3] * (EPISODES - 2)
    assert (log.action[:4].tolist(), log.chosen[1], log.terminated.nonzero()[0].tolist()) == ([0, -1, 1, 1], 0, [3])


@pytest.mark.parametrize(
    "names",
    [
        ("Visit 1", "Visit 2", "Visit 3", "Visit 10"),
        ("Screening", "Baseline", "Week 4", "Month 3"),
        ("V9", "V10", "V11", "End of study"),
        ("baseline", "6 months", "12 months", "2 years"),
    ],
)
def test_visits_with_names(names):
    assert meaning(stepped(*names)(plain()).sample(frac=1, random_state=0)) == meaning(plain())


def test_visits_with_no_plain_order_need_an_ordered_category():
    names = ["intake", "home", "clinic", "exit"]
    with pytest.raises(poml.PomlError, match="number them"):
        poml.read_table(stepped(*names)(plain()))
    assert meaning(plain().assign(step=lambda t: pd.Categorical.from_codes(t["step"], names, True))) == meaning(plain())


@pytest.mark.parametrize("short", [1, 2])
def test_one_short_wait_does_not_turn_irregular_days_into_gaps(short):
    wait = short * np.random.default_rng(0).integers(5, 40, EPISODES * STEPS)
    wait[2] = short
    assert meaning(plain().assign(step=lambda t: pd.Series(wait).groupby(t["episode"]).cumsum())) == meaning(plain())


@pytest.mark.parametrize("name", ["log.dta", "log.sav"])
def test_value_labels_name_categories_and_leave_numbers_alone(tmp_path, name):
    table = plain().assign(cov_pain=np.resize([1, 2, 3, 99], 48), cov_area=np.arange(48) % 3)
    table = table.astype({"terminated": "int8", "action": "int8", "cov_pain": "int8", "cov_area": "int8"})
    labels = {"terminated": {0: "alive", 1: "dead"}, "action": {0: "wait", 1: "treat"}}
    labels |= {"cov_pain": {1: "none", 3: "worst", 99: "Don't know"}, "cov_area": {0: "north", 1: "other", 2: "other"}}
    if name.endswith("dta"):
        table.to_stata(tmp_path / name, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(table, tmp_path / name, variable_value_labels=labels)
    log = poml.read_table(tmp_path / name, missing="impute")
    assert (log.actions, log.terminated.sum(), log.covariates["cov_area"].nunique()) == (("treat", "wait"), 6, 3)
    np.testing.assert_array_equal(log.covariates["cov_pain"][:4], [1, 2, 3, 99])
    assert any("99 is Don't know. If one stands for no answer" in note for note in log.notes)


@pytest.mark.parametrize("word", ["Declined", "None", "Unknown"])
def test_the_wording_of_a_label_makes_no_value_missing(tmp_path, word):
    table = plain().assign(reward=np.resize([-1, 0, 1], 48), cov_change=np.resize([-1, 0, 1], 48))
    labels = {"reward": {-1: word, 0: "0", 1: "1"}, "cov_change": {-1: word, 0: "0", 1: "1"}}
    table.to_stata(tmp_path / "log.dta", write_index=False, value_labels=labels)
    log = poml.read_table(tmp_path / "log.dta")
    assert ((log.reward == -1).sum(), (log.covariates["cov_change"] == word).sum()) == (16, 16)


@pytest.mark.parametrize("widened", [False, True])
def test_a_float32_action_keeps_its_name(widened):
    doses = np.where(plain()["action"], 0.1, 2.7).astype("float32")
    assert poml.read_table(plain().assign(action=doses.astype(float) if widened else doses)).actions == ("0.1", "2.7")


def test_numbered_parquet_parts_are_joined_in_their_order(tmp_path):
    for part in range(16):
        flat(plain()).iloc[3 * part : 3 * part + 3].to_parquet(tmp_path / f"part-{part}.parquet", index=False)
    assert meaning(tmp_path, truncated="timeouts") == meaning(plain())
