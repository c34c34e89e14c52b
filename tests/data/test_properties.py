import re

import numpy as np
import pandas as pd
from hypothesis import assume, given
from hypothesis import strategies as st

import poml
from poml.data.design import Design
from poml.data.row_status import KEPT, row_status
from poml.data.transitions import Transitions


@st.composite
def tables(draw):
    """Shuffled rows with gaps and all three endings. A row's observation is its own number."""
    rows = [("first", 0, "a", 1.0, False), ("first", 1, "b", 1.0, False), ("first", 2, "a", 1.0, True)]
    for episode in range(draw(st.integers(0, 5))):
        steps = sorted({0} | draw(st.sets(st.integers(1, 7))))
        ending = draw(st.sampled_from(["terminated", "closed", "open"]))
        rows += [(f"e{episode}", step, draw(st.sampled_from("ab")), draw(st.floats(-9, 9)), False) for step in steps]
        last = rows.pop()
        rows.append((*last[:2], None, None, False) if ending == "closed" else (*last[:4], ending == "terminated"))
    table = pd.DataFrame(draw(st.permutations(rows)), columns=["episode", "step", "action", "reward", "terminated"])
    return table.assign(obs_row=np.arange(len(table)))


@given(tables(), st.sampled_from([None, 1, 2]), st.integers(0, 1))
def test_transitions_equal_a_plain_loop_and_every_row_has_a_fate(table, horizon, burn_in):
    assume(burn_in or horizon is None)
    rows = {(row.episode, row.step): row for row in table.itertuples()}
    expected, followed, lost = set(), set(), set()
    for (episode, step), row in rows.items():
        if isinstance(row.action, str) and not row.terminated and (episode, burn_in) in rows:
            (followed if (episode, step + 1) in rows or step - burn_in + 1 == horizon else lost).add(step)
    for (episode, step), row in rows.items():
        final = row.terminated or step - burn_in + 1 == horizon
        inside = burn_in <= step < burn_in + (horizon or 99) and (episode, burn_in) in rows
        inside &= step in followed or step not in lost  # else its endings alone would be counted
        if inside and isinstance(row.action, str) and (final or (episode, step + 1) in rows):
            before = rows[episode, step - 1].obs_row if (episode, step - 1) in rows else -1
            expected.add(
                (before, row.obs_row, row.action, row.reward, -1 if final else rows[episode, step + 1].obs_row)
            )

    log = poml.read_table(table)
    # The loop above takes a step to last 1, where the reader goes by the usual interval.
    assume(not any(re.match("A step lasts|Episodes share a schedule|Times are irregular", note) for note in log.notes))
    data = Transitions.of(Design.of(log, horizon, burn_in))
    seen, past = data.layout.matrices(log)[0][:, 0], np.nan_to_num(data.layout.matrices(log)[1][:, 0], nan=-1)
    found = [
        (past[row], seen[row], log.actions[action], reward, seen[row + 1] if continues else -1)
        for row, action, reward, continues in zip(
            data.row, log.action[data.row], log.reward[data.row], data.continues, strict=True
        )
    ]
    assert sorted(found) == sorted(expected)
    assert (log.source.rows == seen + 1).all(), "each row knows its place in the input"
    assert sorted(seen) == list(range(len(table)))
    assert (row_status(log, horizon, burn_in) == KEPT).sum() == len(expected)


@given(tables(), st.sampled_from([",.", ";,", ";.", "\t,", "|."]), st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]))
def test_a_saved_table_reads_as_the_frame(tmp_path_factory, table, marks, encoding):
    path = tmp_path_factory.getbasetemp() / "property.csv"
    table.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    assert poml.read_table(path).digest() == poml.read_table(table).digest()
