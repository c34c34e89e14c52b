"""`poml apply`: a learned policy's actions for new rows."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from poml.data.readers import cells
from poml.data.readers.columns import Header
from poml.errors import require, require_choice
from poml.io.ownership import write_recorded
from poml.io.storage import inert
from poml.learning.inputs import LOT
from poml.learning.policy import load_policy

OPTIONS = ("out", "ids", "encoding", "delimiter", "decimal", "sheet")


def apply(run: str, table: str, *words: str) -> None:
    """One row of advice for each row of the table, in its order. `words` are key=value, or the file to write."""
    options: dict[str, Any] = {}
    for word in words:
        key, _, value = word.partition("=")
        options |= {key: value} if key in OPTIONS else {"out": word}
    require(len(options) == len(words), f"Give a run, a table, and at most one each of {'=, '.join(OPTIONS)}=.")
    path = Path(options.pop("out")).expanduser() if "out" in options else None
    if path:
        require_choice("The ending of the output file", path.suffix, (".csv", ".parquet"))
        require(not path.exists(), f"{path} exists. Choose another name.")

    policy, named_ids = load_policy(run), options.pop("ids", None)
    asked = policy.ask(table, **options)
    advised = policy.labels[policy.decided(asked.seen, asked.allowed)]
    advice = pd.DataFrame(advised.tolist(), columns=[f"advised_{each}" for each in policy.action_columns])
    if policy.draws_lots:
        advice[LOT] = asked.seen[LOT]
    if asked.unmatched.found:
        advice["advice_note"] = asked.unmatched.by_row(len(advice))
    given = asked.rows.table.frame
    header = Header(list(given.columns), asked.rows.source.name)
    ids = asked.rows.ids() if named_ids is None else header.each(list(filter(None, named_ids.split(","))), "ids")
    advice = pd.concat([given[[name for name in ids if name not in advice]], advice], axis=1)
    for line in [*asked.rows.skipped, *asked.unmatched.lines()]:
        print(f"poml: {line}", file=sys.stderr)

    content = advice.to_parquet() if path and path.suffix == ".parquet" else _as_csv(advice)
    if path is None:
        sys.stdout.write(content.decode())
        return
    write_recorded(path.parent, {path.name: content})
    print(f"Wrote the advice for {len(advice):,} rows to {path}.")


def _as_csv(table: pd.DataFrame) -> bytes:
    """A signed number, or a sign alone, is no formula and stays as it is."""

    def safe(cell: object) -> object:
        return cell if isinstance(cell, str) and (cells.is_number(cell) or cell in ("+", "-")) else inert(cell)

    return table.astype(object).map(safe).rename(columns=safe).to_csv(index=False).encode()
