import gzip
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import poml
from poml.data.design import Design
from poml.data.transitions import Transitions
from poml.policies import Probabilities
from poml.policies.base import target_matrices

CLEAN = """episode,step,action,reward,terminated,obs_dose,obs_ward,obs_awake,prob_wait,prob_café
1,0,wait,1.5,0,0.25,Süd,1,0.5,0.5
1,1,café,-2.25,1,1234.5,north,0,0.1,0.9
2,0,café,0.5,0,0.75,north,1,1,0
2,1,wait,3,0,-1.5,Süd,1,0.25,0.75
2,2,,,0,2.5,Süd,0,0.5,0.5
"""
HEADER, *ROWS = CLEAN.splitlines()


def lines(*rows, end="\n"):
    return end.join(rows) + end


def meaning(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    log = poml.read_table(path, **options)
    log, targets = target_matrices({"target": Probabilities()}, log, np.ones(len(log), bool), 0, None)
    data = Transitions.of(Design.of(log))
    arrays = (
        data.layout.matrices(log)[0],
        np.nan_to_num(data.layout.matrices(log)[1]),
        data.row,
        log.action[data.row],
        log.reward[data.row],
        data.continues,
        targets["target"],
    )
    return log.actions, [array.tolist() for array in arrays]


def with_cells(changes):
    """Row numbers are the file's."""
    rows = [row.split(",") for row in CLEAN.splitlines()]
    for (row, column), cell in changes.items():
        rows[row - 1][HEADER.split(",").index(column)] = cell
    return lines(*map(",".join, rows))


def timed(*times):
    return with_cells({(row, "step"): time for row, time in enumerate(times, 2)})


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("Süd".encode(), "Süd".encode("cp1252"), 1),
    "decomposed accent": with_cells({(3, "action"): "cafe\u0301"}),
    "full-width digits": with_cells({(2, "reward"): "\uff11\uff0e\uff15"}),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": lines(HEADER, *ROWS, end="\r\n"),
    "cr": lines(HEADER, *ROWS, end="\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": lines("Ward export, June", "", HEADER, *ROWS),
    "blank rows": lines(HEADER, "", *ROWS[:2], ",,,,,,,,,", "  ", *ROWS[2:], ""),
    "spaces": CLEAN.replace(",", " , "),
    "quoted after spaces": lines(*(", ".join(f'"{cell}"' for cell in row.split(",")) for row in (HEADER, *ROWS))),
    "header case": lines(HEADER.upper().replace("_", " "), *ROWS),
    "shuffled": lines(HEADER, *reversed(ROWS)),
    "trailing commas": lines(HEADER, *(row + ",," for row in ROWS)),
    "index column": lines("," + HEADER, *(f"{at},{row}" for at, row in enumerate(ROWS))),
    "words": with_cells(
        {(row, "terminated"): word for row, word in enumerate(["no", "TRUE", "False", "No", ""], 2)}
        | {(row, "obs_awake"): word for row, word in enumerate(["Yes", "no", "yes", "YES", "No"], 2)}
    ),
    "percent and minus": with_cells({(2, "prob_wait"): "50%", (3, "reward"): "\u22122.25"}),
    "r missing": with_cells({(6, "action"): "NA", (6, "reward"): "NA"}),
    "steps from one": timed("1", "2", "1", "2", "3"),
    "hours": timed("0", "4", "8", "12", "16"),
    "iso times": timed(
        "2024-01-31T23:00", "2024-02-01T00:00", "2024-03-01T08:00", "2024-03-01T09:00", "2024-03-01T10:00"
    ),
    "day first": timed("31/01/2024", "01/02/2024", "12/03/2024", "13/03/2024", "14/03/2024"),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(tmp_path, name):
    assert meaning(tmp_path, SAME[name]) == meaning(tmp_path, CLEAN)


def test_the_clean_file_literally(tmp_path):
    actions, (observation, proxy, row, action, reward, continues, pi) = meaning(tmp_path, CLEAN)
    assert (actions, row, action) == (("café", "wait"), [0, 1, 2, 3], [1, 0, 0, 1])
    assert (reward, continues, pi[1]) == ([1.5, -2.25, 0.5, 3], [True, False, True, True], [0.9, 0.1])
    assert observation[0] == [0.25, 0, 1, 1]
    assert [each[:8] for each in proxy[:2]] == [[0, 0, 0, 0, 0, 0, 0, 1], [0.25, 0, 1, 1, 0, 1, 1.5, 0]]


BAD = [
    (with_cells({(3, "obs_dose"): ""}), "row 3, column 'obs_dose': the value is missing"),
    (with_cells({(4, "obs_dose"): "inf"}), "row 4, column 'obs_dose': the value is infinite"),
    (with_cells({(4, "obs_dose"): "<0.1"}), "row 4, column 'obs_dose': '<0.1' is text in a column of numbers"),
    (with_cells({(2, "reward"): "lots"}), "row 2, column 'reward': 'lots' is not a number"),
    (with_cells({(4, "reward"): ""}), "row 4, column 'reward': the reward is missing"),
    (with_cells({(4, "action"): ""}), "row 4, column 'action': the action is missing"),
    (with_cells({(5, "step"): "0"}), "row 5, column 'step': episode '2' has this step in row 4 too"),
    (with_cells({(2, "terminated"): "1"}), "row 3, column 'terminated': this row comes after its episode terminated"),
    (with_cells({(2, "terminated"): "2"}), "row 2, column 'terminated': '2' is not 0/1"),
    (with_cells({(3, "prob_wait"): "0.2"}), "row 3: the target's probabilities (prob_wait, prob_café) sum to 1.1"),
    (with_cells({(3, "prob_wait"): "-0.1"}), "row 3, column 'prob_wait': the target's probability is -0.1"),
    (with_cells({(5, "action"): "cut"}), "row 5, column 'action': the logged action 'cut' is not among"),
    (lines("title", "", HEADER, "", ROWS[0].replace("1.5", "x")), "row 5, column 'reward'"),
    (lines(HEADER, ROWS[0], ROWS[1] + ",7"), "row 3: 11 cells under a header of 10"),
    (timed("01/02/2024", "01/03/2024", "01/02/2024", "01/03/2024", "01/04/2024"), "may be day first or month first"),
    ('action,reward,obs_x\na,"1,234",1\n', "row 2, column 'reward': '1,234' is ambiguous"),
    (CLEAN.replace("reward", "rewards"), "no column 'reward'. Did you mean 'rewards'?"),
    (CLEAN.replace("episode", "patient"), "no column 'episode', though 'step' suggests a sequence"),
    (CLEAN.replace("terminated", "done"), "no column 'terminated', but has 'done'"),
    (CLEAN.replace("obs_awake", "obs_dose"), "2 columns named 'obs_dose'"),
    (lines("action,reward,obs_x", *(f"{at / 7},1,1" for at in range(50))), "look continuous"),
    (lines("action,reward,obs_x", *(f"a,1,id{at}" for at in range(1001))), "1,001 categories"),
    ("", "is empty"),
    (HEADER, "has a header but no rows"),
    (pickle.dumps([1]), "a pickle, which is never loaded"),
]


@pytest.mark.parametrize(("content", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(poml.PomlError, match=r"log\.csv.*" + re.escape(message)):
        meaning(tmp_path, content)


def test_options_mend_what_was_refused(tmp_path):
    clean = meaning(tmp_path, CLEAN)
    renamed = CLEAN.replace("episode", "Patient ID").replace("terminated", "done").replace("obs_", "")
    assert (
        meaning(tmp_path, renamed, episode="patient_id", terminated="done", observations=["dose", "ward", "awake"])
        == clean
    )
    days = timed("01/02/2024", "02/02/2024", "01/03/2024", "02/03/2024", "03/03/2024")
    assert meaning(tmp_path, days, time_format="%d/%m/%Y") == clean
    imputed = meaning(tmp_path, with_cells({(3, "obs_dose"): "n/a"}), missing="impute")[1][0]
    assert [row[1] for row in imputed] == [0, 1, 0, 0, 0], "the flag"
    assert meaning(tmp_path, CLEAN, categorical=["obs_awake"])[1][0][0] == [0.25, 0, 1, 0, 1]


def test_labels_that_look_alike_are_pointed_out(tmp_path):
    (tmp_path / "log.csv").write_text(with_cells({(2, "action"): "WAIT", (3, "obs_ward"): "north."}))
    notes = " ".join(poml.read_table(tmp_path / "log.csv").notes)
    assert "'WAIT' and 'wait' look alike" in notes
    assert "'north' and 'north.' look alike" in notes


def test_labels_stay_the_users_own(tmp_path):
    (tmp_path / "log.csv").write_text(
        "episode,step,action,reward,terminated,obs_x\n07,0,None,1,1,NA\n7,0,1.50,1,1,EU\n7.0,0,2.0,1,1,EU\n"
    )
    log = poml.read_table(tmp_path / "log.csv")
    assert (list(log.names), log.actions) == (["07", "7", "7.0"], ("1.50", "2", "None"))
    assert "'NA' was read as a category" in log.notes[0]


@pytest.mark.parametrize(
    ("times", "options", "steps"),
    [
        ([0, 1, 3, 4], {}, [0, 1, 3, 4]),
        (pd.to_datetime([0, 1, 2, 3, 6], unit="h"), {}, [0, 1, 2, 3, 6]),
        (pd.to_datetime([0, 7, 9, 50, 53], unit="h"), {}, [0, 1, 2, 3, 4]),
        (pd.to_datetime([0, 7, 9, 50, 53], unit="h"), {"max_gap": "1D"}, [0, 1, 2, 4, 5]),
    ],
)
def test_gaps_in_time(times, options, steps):
    table = pd.DataFrame({"episode": 1, "step": times, "action": "a", "reward": 1, "terminated": 0, "obs_x": 1})
    assert poml.read_table(table, **options).step.tolist() == steps
