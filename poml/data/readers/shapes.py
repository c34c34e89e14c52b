"""Tables of other shapes -> one row a step and one value a cell."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from poml.data.episodes import Array, label
from poml.data.readers import cells
from poml.data.readers.columns import Header, TableOptions
from poml.data.readers.file_types.tables import Table
from poml.errors import PomlError, require

TOTALS = r"(grand |sub)?totals?|sums?|summe|gesamt|means?|averages?|all"
VECTOR = r"\s*[\[(][-+\s\d.,eE]*(?:(?:nan|inf)[-+\s\d.,eE]*)*[\])]\s*"


def margins(table: Table, action: str | None) -> dict[int, str]:
    """The places of a row of units below the header, and of a row of totals at the foot."""
    frame, found = table.frame, dict[int, str]()
    if len(frame) < 3:
        return found
    first, second, last = (
        [str(cell).strip() for cell in frame.iloc[at].astype(object).fillna("")] for at in (0, 1, -1)
    )
    if not any(map(cells.is_number, first)) and sum(map(cells.is_number, second)) > 1:
        found[0] = "units"
    heading = next((cell for cell in last if cell), "")
    if re.fullmatch(TOTALS, heading.rstrip(":"), re.IGNORECASE):
        above = frame.iloc[:-1, last.index(heading)].astype(str).str.strip()
        if not (above == heading).any() and (action is None or _is_no_action(frame[action])):
            found[len(frame) - 1] = "totals"
    return found


def unit_in(cell: object) -> str:
    """What a cell of a row of units says, as kg for (kg). It is "" for a blank, a dash or a number."""
    text = label(cell).strip("()[] ")
    return "" if text.lower() in cells.MISSING or cells.is_number(text) else text


def without_margins(table: Table, how: TableOptions) -> tuple[Table, dict[str, str]]:
    """Also returns each column's unit, if a row gives them."""
    frame = table.frame
    dropped = margins(table, Header(list(frame.columns), table.source.name).find(how.actions[0]))
    if not dropped:
        return table, {}
    units = {str(name): unit_in(cell) for name, cell in frame.iloc[0].items()} if 0 in dropped else {}
    kept = np.delete(np.arange(len(frame)), list(dropped))
    notes = [f"Skipped row {table.source.number(at)}, which holds {what}." for at, what in dropped.items()]
    return Table(frame.iloc[kept].reset_index(drop=True), table.source.take(kept), table.notes + notes), units


def _is_no_action(column: cells.Column) -> bool:
    """Whether the last cell is blank, or unlike every other."""
    return not (column.iloc[:-1] == column.iloc[-1]).any() or str(column.iloc[-1]).strip() == ""


def with_an_episode_for_each_file(table: Table, how: TableOptions) -> Table:
    """In a folder whose tables name no episodes, each file is one, if its steps are distinct."""
    source, header = table.source, Header(list(table.frame.columns), table.source.name)
    if not source.parts or how.episode != "episode" or header.find("episode"):
        return table
    part = source.part_of(source.rows)
    step = how.step and header.find(how.step)
    are_cut_anywhere = ".parq" in source.parts[0][0]  # as Spark and Arrow write a table in parts
    if step:
        steps = table.frame[step]
        # A few repeated steps are slips, which are refused later by their place.
        is_each_one = pd.DataFrame({"part": part, "step": steps}).duplicated().mean() < 0.1
        is_each_one &= not (are_cut_anywhere and steps.is_unique)
    else:
        is_each_one = how.step is None and not are_cut_anywhere
        has_end_flags = any(header.find(name) for name in (*how.endings, how.truncated) if name)
        require(
            is_each_one or are_cut_anywhere or has_end_flags or len(source.parts) == 1,
            f"The tables in {source.name} have no column 'episode' or {how.step!r}. If each file is one episode, name "
            "its time column with `step`, or set step=null for the order of its rows. If each row is one decision, "
            "set episode=null.",
        )
    if not is_each_one:
        return table
    names = np.array([str(Path(name).relative_to(source.name)) for name, _ in source.parts])
    note = "There is no episode column, so each file is one episode."
    return replace(table, frame=table.frame.assign(episode=names[part]), notes=[*table.notes, note])


def with_vectors_spread(table: Table) -> tuple[Table, dict[str, list[str]]]:
    """A column `state` with a vector in each cell becomes state_0, state_1, …. Also returns those names."""
    parts, spread = [], {}
    for name, column in table.frame.items():
        matrix = _vectors(column, table)
        if matrix is not None and matrix.shape[1] > 1:
            spread[str(name)] = [f"{name}_{at}" for at in range(matrix.shape[1])]
        parts.append(column if matrix is None else pd.DataFrame(matrix, columns=spread.get(str(name), [name])))
    if all(isinstance(part, pd.Series) for part in parts):
        return table, {}
    return replace(table, frame=pd.concat(parts, axis=1)), spread


def _vectors(column: cells.Column, table: Table) -> Array | None:
    if pd.api.types.is_numeric_dtype(column):
        return None
    head = [_bare(cell) for cell in column.iloc[:20].dropna() if not (isinstance(cell, str) and not cell.strip())]
    written = all(isinstance(cell, str) and re.fullmatch(VECTOR, cell) and _has_two_ends(cell) for cell in head)
    if not head or not (written or all(isinstance(cell, list | tuple | np.ndarray) for cell in head)):
        return None
    rows = []
    for at, cell in enumerate(map(_bare, column)):
        entries = re.findall(r"[^\s,\[\]()]+", cell) if isinstance(cell, str) else cell if np.ndim(cell) else []
        try:
            rows.append(np.hstack([[], *entries], dtype=float, casting="unsafe"))
        except (TypeError, ValueError):
            raise PomlError(f"{table.source.at(at, column.name)}: {cell!r} is not a vector of numbers.") from None
    lengths = np.array([len(row) for row in rows])
    if (odd := (lengths > 0) & (lengths != lengths[lengths > 0][0] if lengths.any() else False)).any():
        raise PomlError(f"{table.source.at(int(odd.argmax()), column.name)}: this vector's length differs. Pad it.")
    return np.array([row if len(row) else np.full(lengths.max(), np.nan) for row in rows]) if lengths.any() else None


def _bare(cell: Any) -> Any:
    """Without the types that NumPy and torch write into a list, as in [np.float32(0.5)] or tensor([0.5])."""
    if not isinstance(cell, str) or not cell.rstrip().endswith(("]", ")")):
        return cell
    cell = re.sub(r"^\s*(?:array|tensor)\((\[[^\]]*\])[^\[]*\)\s*$", r"\1", cell)
    cell = re.sub(r"\b(?:np\.\w+|tensor)\(([^()]*)\)", r"\1", cell)
    return re.sub(r"\b(?:np\.)?(?:(True)|False)_?\b", lambda found: "1" if found[1] else "0", cell)


def _has_two_ends(cell: str) -> bool:
    """Not a bin such as (0, 5], nor a loss in an account such as (12.50)."""
    text = cell.strip()
    return text[0] + text[-1] == "[]" or (text[0] + text[-1] == "()" and ", " in text)
